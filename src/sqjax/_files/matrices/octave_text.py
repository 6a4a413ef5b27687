"""Octave's default text format: each variable has a header of `# key: value` lines, and then its values."""

import math
import re

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError
from sqjax._files.limits import MAX_NESTING, check_count, check_entries, check_unpacked
from sqjax._files.matlab.arithmetic import MatrixArithmetic, whole_numbers
from sqjax._files.variables import EXPORT_OBJECT, Matrix, Unreadable, Variables, as_matrix, with_model_fields

_VARIABLE = re.compile(r"^[#%] name: +(\S+)[ \t]*\n+[#%] type: +(?:global )?(.*)", re.MULTILINE)
_KEY = re.compile(r"^[#%] (\w+): +(.*)", re.MULTILINE)
_NUMERIC = re.compile(
    r"(float |u?int\d+ |null_|double_)?(sparse |diagonal |permutation )?(scalar|matrix|range)"
)
_CONTAINERS = ("scalar struct", "struct", "class", "cell", "function handle")


def is_octave_text(text: str) -> bool:
    return bool(_VARIABLE.search(text))


def read_octave_text(text: str) -> Variables:
    heads = list(_VARIABLE.finditer(text))
    check_count(len(heads))
    variables: Variables = {}
    parents: list[str | None] = []  # one for each member still to come; None if it is not kept
    models, unpacked = [], 0
    for head, end in zip(heads, [*(head.start() for head in heads[1:]), len(text)], strict=True):
        own, kind, body = head[1], head[2].strip(), text[head.end() : end]
        parent = parents.pop() if parents else ""
        name = parent and (parent if own == "<cell-element>" else f"{parent}.{own}")
        name = own if parent == "" else name
        keys = {key: value.strip() for key, value in _KEY.findall(body)}
        try:
            words = re.sub(r"(?m)^[#%].*", "", body).split()
            if kind in _CONTAINERS:
                shape = _shape(keys, words) if kind != "function handle" else [1]
                count = math.prod(shape) if kind == "cell" else int(keys.get("length", 0))
                check_count(len(parents) + count)
                # A struct array or an object keeps each field in a cell.
                is_field = kind == "cell" and bool(parent) and count == 1
                opens = is_field or kind.endswith("struct") or keys.get("classname") in ("ss", "lti")
                opens = opens and name and math.prod(shape) == 1 and name.count(".") < MAX_NESTING
                parents += [name if opens else None] * count
                models += [name] * (keys.get("classname") == "ss" and name is not None)
                value = (
                    None if opens else Unreadable(EXPORT_OBJECT if kind == "class" else f"is a {kind} array")
                )
            else:
                value = _read_value(kind, keys, words) if name else None
        except InputError:
            raise
        except (ValueError, KeyError, IndexError) as error:
            line = text.count("\n", 0, head.start()) + 1
            raise InputError(f"line {line}: {own} is damaged or cut short ({error})") from None
        if name and value is not None:
            variables[name] = value
            check_unpacked(unpacked := unpacked + getattr(value, "nbytes", 0))
    if parents:
        raise InputError("the file is cut short inside a struct or a cell array")
    return with_model_fields(variables, models)


def _shape(keys: dict[str, str], words: list[str]) -> list[int]:
    """The sizes. Under `ndims` they are the first words, which are then removed."""
    if "ndims" in keys:
        sizes = words[: int(keys["ndims"])]
        del words[: len(sizes)]
    else:
        sizes = [keys.get(axis, keys.get("size", "1")) for axis in ("rows", "columns")]
    if not all(size.isdigit() and len(size) < 12 for size in sizes[:32]):
        raise ValueError("a size is not a whole number")
    return [int(size) for size in sizes[:32]]


def _read_value(kind: str, keys: dict[str, str], words: list[str]) -> Matrix | Unreadable:
    if not _NUMERIC.fullmatch(kind):
        return Unreadable(f"is of type {kind[:40]}, not a real matrix")
    shape = _shape(keys, words)
    try:
        check_entries(shape, "is too large: it")
    except InputError as error:
        return Unreadable(str(error))
    numbers = np.array(["nan" if word == "NA" else word for word in words], float)
    if kind.endswith("range"):
        first, last, step = _exactly(3, numbers[:3]).reshape(3, 1, 1)
        try:
            return MatrixArithmetic().colon([first, step, last])
        except InputError as error:
            return Unreadable(f"is a range that is not read: {error}")
    dense = np.zeros(shape)
    if "sparse" in kind:
        rows, columns, values = _exactly(3 * int(keys["nnz"]), numbers).reshape(-1, 3).T
        dense[_from_zero(rows), _from_zero(columns)] = values
    elif "diagonal" in kind:
        np.fill_diagonal(dense, _exactly(min(shape), numbers))
    elif "permutation" in kind:
        dense[np.arange(shape[0]), _from_zero(_exactly(shape[0], numbers))] = 1
        dense = dense.T if keys["orient"] == "c" else dense
    else:
        dense = _exactly(dense.size, numbers).reshape(shape, order="F" if "ndims" in keys else "C")
    return as_matrix(dense)


def _exactly(count: int, numbers: Float[np.ndarray, " count"]) -> Float[np.ndarray, " count"]:
    if len(numbers) != count:
        raise ValueError(f"it has {len(numbers)} numbers, where its header says {count}")
    return numbers


def _from_zero(places: Float[np.ndarray, " count"]) -> list[int]:
    return [place - 1 for place in whole_numbers(places, least=1)]
