"""MAT files of version 5 to 7, after MathWorks' "MAT-File Format".

SciPy's reader unpacks without a bound and trusts the sizes and type codes that it meets, so a damaged
file can exhaust the memory or end the process. Numeric arrays and structs need little code of their own.
"""

import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np
from jaxtyping import Real, Shaped

from sqjax._errors import InputError
from sqjax._files.limits import check_count, check_entries, check_unpacked, most_unpacked
from sqjax._files.matrices.mat_objects import open_objects
from sqjax._files.matrices.mat_reach import MOST_LETTERS, Reach, element_names
from sqjax._files.variables import (
    EXPORT_OBJECT,
    OPENED,
    Text,
    Unreadable,
    Variables,
    as_matrix,
    with_model_fields,
)

Element = tuple[int, memoryview]

_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_ARRAY, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX, _LOGICAL = 0x800, 0x200
_ENCODINGS = {4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}


def read_mat(content: bytes, *, as_log: bool = False) -> Variables:
    reader = _Reader("<" if content[126:128] == b"IM" else ">", Reach(as_log))
    unpacked = 0
    for count, (kind, data) in enumerate(reader.elements(memoryview(content)[128:])):
        check_count(count)
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            inner = stream.decompress(data, most_unpacked() - unpacked + 1)
            unpacked += len(inner)
            check_unpacked(unpacked)
            if not stream.eof:
                raise ValueError("a compressed variable ends early")
            kind, data = next(reader.elements(memoryview(inner)))
        if kind != _ARRAY:
            raise ValueError("an element is not an array")
        reader.read_array(data, None)
    variables = with_model_fields(reader.variables, reader.struct_models)
    return open_objects(content, variables) if reader.has_object_store else variables


class _Reader:
    def __init__(self, byte_order: str, reach: Reach) -> None:
        self.order, self.reach = byte_order, reach
        self.variables: Variables = {}
        self.struct_models: list[str] = []
        self.has_object_store = False

    def elements(self, data: memoryview) -> Iterator[Element]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self.order}II", data, at)
            if kind >> 16:  # up to four bytes share the tag
                yield kind & 0xFFFF, data[at + 4 : at + 8][: kind >> 16]
                at += 8
                continue
            if at + 8 + size > len(data):
                raise ValueError("it ends early")
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def numbers(self, element: Element) -> Real[np.ndarray, " count"]:
        return np.frombuffer(element[1], self.order + _NUMBER_TYPES[element[0]])

    def read_array(self, data: memoryview, field: str | None) -> None:
        self.reach.count(field or "")
        if not data:
            return
        parts = self.elements(data)
        flags = int(self.numbers(next(parts))[0])
        kind = flags & 0xFF
        shape = () if kind == _OPAQUE else tuple(map(int, self.numbers(next(parts))[:32]))
        own_name = _text(next(parts)[1])
        name = field or own_name
        if not name:  # MATLAB's own store for the insides of objects
            self.has_object_store = True
            return
        if kind == _OPAQUE:
            _, owner = next(parts), _text(next(parts)[1])
            other = f"is a MATLAB {owner} object; save plain matrices"
            unopened = Unreadable(EXPORT_OBJECT if owner in ("tf", "zpk", "idss") else other)
            self.variables[name] = self.reach.closed_object(owner, unopened)
        elif kind == _OBJECT:
            owner = _text(next(parts)[1])
            self.struct_models += [name] * (owner == "ss")
            if owner not in ("ss", "lti"):
                self.variables[name] = self.reach.closed_object(owner, Unreadable(EXPORT_OBJECT))
            if owner in ("ss", "lti") or self.reach.as_log:
                self.read_struct(name, shape, parts)
        elif kind == _FUNCTION:
            self.variables[name] = Unreadable("is a function handle, not a matrix")
        elif kind == _TEXT:
            is_label = self.reach.as_log and shape[:1] == (1,)
            self.variables[name] = Text(text=self.read_label(next(parts, None)) if is_label else "")
        elif kind == _CELL:
            self.read_cells(name, shape, parts)
        elif flags & _LOGICAL and not (self.reach.as_log and kind != _SPARSE):
            self.variables[name] = Unreadable("is logical, not numeric; convert it with double()")
        elif kind == _STRUCT:
            self.read_struct(name, shape, parts)
        else:
            try:
                check_entries(shape, "is too large: it")
            except InputError as error:
                self.variables[name] = Unreadable(str(error))
            else:
                self.variables[name] = as_matrix(self.read_values(flags, shape, parts), self.reach.most_axes)

    def read_struct(self, name: str, shape: tuple[int, ...], parts: Iterator[Element]) -> None:
        width = max(int(self.numbers(next(parts))[0]), 1)
        fields = next(parts)[1]
        starts = range(0, len(fields), width)
        if not self.reach.opens(name, shape, len(starts)):
            self.variables[name] = self.reach.closed_structs()
            return
        if (size := math.prod(shape)) != 1:
            self.variables[name] = OPENED
        for element in element_names(name, size):
            for at in starts:
                self.read_array(next(parts)[1], f"{element}.{_text(fields[at : at + width])}")

    def read_cells(self, name: str, shape: tuple[int, ...], parts: Iterator[Element]) -> None:
        if not self.reach.opens(name, shape, None):
            self.variables[name] = Unreadable("is a cell array; save its matrices as variables of their own")
            return
        self.variables[name] = OPENED
        for at in range(1, math.prod(shape) + 1):
            self.read_array(next(parts)[1], f"{name}{{{at}}}")

    def read_label(self, element: Element | None) -> str:
        kind, data = element or (0, b"")
        encoding = _ENCODINGS.get(kind, "latin-1")
        order = ("-le" if self.order == "<" else "-be") * (encoding in ("utf-16", "utf-32"))
        return bytes(data[: 4 * MOST_LETTERS]).decode(encoding + order, errors="replace")

    def read_values(
        self, flags: int, shape: tuple[int, ...], parts: Iterator[Element]
    ) -> Shaped[np.ndarray, "..."]:
        sparse = flags & 0xFF == _SPARSE
        places = [self.numbers(next(parts)) for _ in range(2 * sparse)]
        values = self.numbers(next(parts))
        if flags & _COMPLEX:
            values = values + 1j * (self.numbers(next(parts)) != 0)
        return densify(shape, places[0], places[1], values) if sparse else values.reshape(shape, order="F")


def densify(
    shape: tuple[int, ...],
    rows: Real[np.ndarray, " _"],
    column_starts: Real[np.ndarray, " _"],
    values: Shaped[np.ndarray, " _"],
) -> Shaped[np.ndarray, "rows columns"]:
    """A matrix from MATLAB's compressed sparse columns."""
    count = int(column_starts[-1])
    if not 0 <= count <= len(values) or (rows[:count] < 0).any():
        raise ValueError("a sparse matrix is inconsistent")
    dense = np.zeros(shape, values.dtype)
    columns = np.searchsorted(column_starts, np.arange(count), side="right") - 1
    dense[rows[:count], columns] = values[:count]
    return dense


def _text(data: memoryview) -> str:
    return bytes(data[:256]).partition(b"\0")[0].decode("latin-1")
