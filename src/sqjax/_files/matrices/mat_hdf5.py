"""MAT files of version 7.3, which are HDF5 files with each array's axes reversed."""

import io
import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from jaxtyping import Shaped

from sqjax._errors import InputError
from sqjax._files.limits import check_entries, check_unpacked, most_unpacked
from sqjax._files.matrices.mat import densify
from sqjax._files.matrices.mat_objects import closed_objects, open_objects
from sqjax._files.matrices.mat_reach import MOST_LETTERS, Reach, element_names
from sqjax._files.variables import EXPORT_OBJECT, OPENED, Matrix, Text, Unreadable, Variables, as_matrix

_NUMERIC_CLASSES = ("double", "single", "int", "uint")
_PLAIN_CLASSES = ("char", "cell", "logical", "string", "function_handle", "table")


def read_mat_hdf5(content: bytes, *, as_log: bool = False) -> Variables:
    import h5py

    variables: Variables = {}
    reach, unpacked = Reach(as_log), 0
    with h5py.File(io.BytesIO(content), "r") as file:
        containers: list[Iterator[tuple[str, Any]]] = [_fields("", file)]
        for members in containers:
            for name, node in members:
                reach.count(name)
                kind = node.attrs.get("MATLAB_class", "struct" if isinstance(node, h5py.Group) else "double")
                kind = kind.decode() if isinstance(kind, bytes) else str(kind)
                if kind == "struct" and isinstance(node, h5py.Group) and not _is_struct_array(node):
                    containers += [_fields(f"{name}.", node)] * reach.opens(name, (), len(node))
                elif kind in ("struct", "cell") and (elements := _elements(name, node, reach)):
                    containers.append(elements)
                    variables |= {name: OPENED} if kind == "cell" else {}
                elif kind == "struct":
                    variables |= {name: reach.closed_structs()} if isinstance(node, h5py.Group) else {}
                else:
                    value = variables[name] = _read_variable(node, kind, reach)
                    unpacked += 0 if isinstance(value, Unreadable) else value.nbytes
                    check_unpacked(unpacked)
        if not (closed_objects(variables) and _is_small_and_whole(file)):
            return variables
    return open_objects(content, variables)


def _fields(prefix: str, group: Any) -> Iterator[tuple[str, Any]]:
    import h5py

    for name in group:
        # Other links can lead to other files.
        if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield prefix + name, group[name]


def _is_references(node: Any) -> bool:
    import h5py

    is_here = isinstance(node, h5py.Dataset) and not node.external and not node.is_virtual
    return is_here and h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _is_struct_array(group: Any) -> bool:
    """Such an array keeps each field as references, which unlike a cell array's have no class."""
    return any(
        _is_references(node) and "MATLAB_class" not in node.attrs for _, node in islice(_fields("", group), 1)
    )


def _elements(name: str, node: Any, reach: Reach) -> Iterator[tuple[str, Any]] | None:
    """The members of an array of structs or cells, if it is to be opened."""
    is_cell = not hasattr(node, "keys")
    fields = {"": node} if is_cell else dict(_fields(".", node))
    if not reach.as_log or not all(map(_is_references, fields.values())):
        return None
    size = max(references.size for references in fields.values())
    if not reach.opens(name, (size,), None if is_cell else len(fields)):
        return None
    names = [f"{name}{{{at}}}" for at in range(1, size + 1)] if is_cell else element_names(name, size)
    for references in fields.values():
        check_unpacked(math.prod(references.chunks or ()) * references.dtype.itemsize)
    targets = {field: references[()].ravel() for field, references in fields.items()}
    return (
        (element + field, node.file[references[at]])
        for at, element in enumerate(names)
        for field, references in targets.items()
    )


def _is_small_and_whole(file: Any) -> bool:
    """Whether all of the file is within the limit and in this file. An object may refer to any part of it."""
    import h5py

    size = 0

    def is_refused(name: str, link: Any) -> bool | None:
        nonlocal size
        if not isinstance(link, h5py.HardLink):
            return True
        if not isinstance(node := file[name], h5py.Dataset):
            return None
        size += max(node.size or 0, math.prod(node.chunks or ())) * node.dtype.itemsize
        return bool(node.external or node.is_virtual or size > most_unpacked()) or None

    return not file.visititems_links(is_refused)


def _read_variable(node: Any, kind: str, reach: Reach) -> Matrix | Unreadable:
    if not kind.startswith(_NUMERIC_CLASSES + ("logical", "char", "canonical empty") * reach.as_log):
        other = Unreadable(f"is of class {kind}, not a matrix" if kind in _PLAIN_CLASSES else EXPORT_OBJECT)
        return other if kind == "cell" else reach.closed_object(kind, other)
    if node.attrs.get("MATLAB_empty", 0):
        return np.zeros((0, 0))
    try:
        if kind == "char":
            is_label = node.size == node.shape[0] <= MOST_LETTERS
            letters = _read_dataset(node).astype("<u2").tobytes() if is_label else b""
            return Text(text=letters.decode("utf-16-le", errors="replace"))
        if "MATLAB_sparse" not in node.attrs:
            return as_matrix(_read_dataset(node).T, reach.most_axes)
        starts = _read_member(node, "jc")
        shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
        check_entries(shape, "is too large: it")
        if "data" not in node:
            return np.zeros(shape)
        return as_matrix(densify(shape, _read_member(node, "ir"), starts, _read_member(node, "data")))
    except InputError as error:
        return Unreadable(str(error))


def _read_member(group: Any, name: str) -> Shaped[np.ndarray, "..."]:
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise InputError("keeps its values outside this file")
    return _read_dataset(group[name])


def _read_dataset(dataset: Any) -> Shaped[np.ndarray, "..."]:
    check_entries(dataset.shape[::-1], "is too large: it")
    check_unpacked(math.prod(dataset.chunks or ()) * dataset.dtype.itemsize)
    if dataset.external or dataset.is_virtual:
        raise InputError("keeps its values outside this file")
    if dataset.dtype.names == ("real", "imag") and dataset.dtype.itemsize <= 16:
        pairs = np.asarray(dataset[()])
        return pairs["real"] + 1j * (pairs["imag"] != 0)
    if dataset.dtype.kind not in "iufc":
        raise InputError("does not hold numbers")
    return np.asarray(dataset[()])
