"""MAT files of version 7.3, which are HDF5 files with each array's axes reversed."""

import io
import math
from typing import Any

import numpy as np
from jaxtyping import Shaped

from sqjax._errors import InputError
from sqjax._files.limits import MAX_BINARY_BYTES, MAX_NESTING, check_count, check_entries, check_unpacked
from sqjax._files.matrices.mat import densify
from sqjax._files.matrices.mat_objects import closed_models, open_models
from sqjax._files.variables import CLOSED_MODEL, EXPORT_OBJECT, Matrix, Unreadable, Variables, as_matrix

_NUMERIC_CLASSES = ("double", "single", "int", "uint")
_PLAIN_CLASSES = ("char", "cell", "logical", "string", "function_handle", "table")


def read_mat_hdf5(content: bytes) -> Variables:
    import h5py

    variables: Variables = {}
    unpacked = 0
    with h5py.File(io.BytesIO(content), "r") as file:
        groups: list[tuple[str, Any]] = [("", file)]
        for prefix, group in groups:
            for name in group:
                check_count(len(variables) + len(groups))
                # Other links can lead to other files.
                if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                    continue
                node = group[name]
                kind = node.attrs.get("MATLAB_class", "struct" if isinstance(node, h5py.Group) else "double")
                kind = kind.decode() if isinstance(kind, bytes) else str(kind)
                if kind == "struct":
                    if isinstance(node, h5py.Group) and prefix.count(".") < MAX_NESTING:
                        groups.append((f"{prefix}{name}.", node))
                    continue
                value = variables[prefix + name] = _read_variable(node, kind)
                unpacked += 0 if isinstance(value, Unreadable) else value.nbytes
                check_unpacked(unpacked)
        if not (closed_models(variables) and _is_small_and_whole(file)):
            return variables
    return open_models(content, variables)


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
        return bool(node.external or node.is_virtual or size > MAX_BINARY_BYTES) or None

    return not file.visititems_links(is_refused)


def _read_variable(node: Any, kind: str) -> Matrix | Unreadable:
    if kind == "ss":
        return CLOSED_MODEL
    if not kind.startswith(_NUMERIC_CLASSES):
        return Unreadable(f"is of class {kind}, not a matrix" if kind in _PLAIN_CLASSES else EXPORT_OBJECT)
    if node.attrs.get("MATLAB_empty", 0):
        return np.zeros((0, 0))
    try:
        if "MATLAB_sparse" not in node.attrs:
            return as_matrix(_read_dataset(node).T)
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
