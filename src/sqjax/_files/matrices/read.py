"""Opening a file of matrices. Its content tells its format, because names often mislead."""

import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path

from sqjax._errors import InputError
from sqjax._files.limits import MAX_BINARY_BYTES, MAX_TEXT_BYTES, MEGABYTE, check_entries
from sqjax._files.matlab.script import parse_literal, read_script
from sqjax._files.matrices.delimited import read_delimited
from sqjax._files.matrices.mat import read_mat
from sqjax._files.matrices.mat_hdf5 import read_mat_hdf5
from sqjax._files.matrices.npy import read_npy, read_npz
from sqjax._files.matrices.octave_text import is_octave_text, read_octave_text
from sqjax._files.text import decode, read_bytes, without_typography
from sqjax._files.variables import Variables, as_matrix

_HDF5 = b"\x89HDF\r\n\x1a\n"
_EXPORT_FROM_PYTHON = "Save plain arrays: numpy.savez('plant.npz', A=A, B=B)"
_EXPORT_FROM_SIMULINK = "In MATLAB, export the linear model with save('plant.mat', 'A', 'B')"
_REFUSED = {
    (".pkl", ".pickle", ".joblib", ".pt"): f"it is a pickle, which is never loaded. {_EXPORT_FROM_PYTHON}",
    (".py", ".ipynb"): f"it is a program, which is never run. {_EXPORT_FROM_PYTHON}",
    (".xls", ".xlsx", ".xlsm", ".ods"): "it is a spreadsheet; save each matrix as a CSV file",
    (".slx", ".mdl", ".mlx"): f"it is a Simulink model or a live script. {_EXPORT_FROM_SIMULINK}",
    (".gz", ".bz2", ".xz"): "it is compressed; unpack it first",
}


class FileReader:
    """Reads the files of one plant, and remembers what one file says about the notation of the next."""

    def __init__(self) -> None:
        self.after_semicolons = False

    def read(self, path: Path, *, rows: int | None = None) -> Variables:
        """The file's variables. The matrix of a file that holds just one, with no name, is named ""."""
        try:
            content = read_bytes(path, MAX_BINARY_BYTES)
            for suffixes, reason in _REFUSED.items():
                if path.suffix.lower() in suffixes:
                    raise InputError(reason)
            reader = binary_reader(content, path)
            return read_binary(reader, content) if reader else self._read_text(content, path, rows)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def _read_data(self, path: Path) -> Variables:
        """The variables of a file that a script loads, which cannot be a script in turn."""
        content = read_bytes(path, MAX_BINARY_BYTES)
        if reader := binary_reader(content, path):
            return read_binary(reader, content)
        if len(content) > MAX_TEXT_BYTES or not is_octave_text(text := decode(content)[0]):
            raise InputError("it is no MAT file")
        return read_octave_text(text)

    def _read_text(self, content: bytes, path: Path, rows: int | None) -> Variables:
        if len(content) > MAX_TEXT_BYTES:
            raise InputError(f"the file is larger than the limit of {MAX_TEXT_BYTES // MEGABYTE} MB for text")
        text, _ = decode(content)
        if is_octave_text(text):
            return read_octave_text(without_typography(text))
        if path.suffix.lower() == ".m" or re.search(
            r"^[ \t]*[A-Za-z][\w.]*[ \t]*=[ \t]*\[", text, re.MULTILINE
        ):
            return read_script(text, path, self._read_data)
        if re.match(r"\s*\[[\s\[]*[-+.\d]", text):
            # Python's [[1, 2], [3, 4]] would be one row to MATLAB.
            return {
                "": parse_literal(
                    re.sub(r"\]\s*+,?\s*+\[", "];[", text) if re.match(r"\s*\[\s*\[", text) else text
                )
            }
        matrix, separator = read_delimited(text, rows=rows, after_semicolons=self.after_semicolons)
        check_entries(matrix.shape, "it")
        self.after_semicolons |= separator == ";" and matrix.shape[1] > 1
        return {"": matrix}


def binary_reader(content: bytes, path: Path) -> Callable[[bytes], Variables] | None:
    if content.startswith(b"\x93NUMPY"):
        return read_npy
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz
    if content[512:520] == _HDF5:
        return read_mat_hdf5
    if content[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return read_mat
    if content.startswith((b"Octave-1-L", b"Octave-1-B")):
        raise InputError("it is in Octave's binary format; save it with save('-v7', 'plant.mat', 'A', 'B')")
    if content.startswith(_HDF5):
        raise InputError(
            f"it is plain HDF5, which does not say if rows or columns come first. {_EXPORT_FROM_PYTHON}"
        )
    if path.suffix.lower() == ".mat" and content[:4].count(0) >= 2 and content[4:20].count(0) > 8:
        return _read_mat_v4
    return None


def read_binary(reader: Callable[[bytes], Variables], content: bytes) -> Variables:
    try:
        with warnings.catch_warnings(action="ignore"):
            return reader(content)
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"reading it needs a package that is not installed: {error.name}") from None
    # zipfile, zlib, NumPy and h5py each fail in ways of their own on damaged bytes.
    except Exception as error:
        raise InputError(f"the file is damaged or cut short ({str(error) or 'a part is missing'})") from None


def _read_mat_v4(content: bytes) -> Variables:
    from scipy.io import loadmat

    variables: Variables = {}
    for name, array in loadmat(io.BytesIO(content)).items():
        check_entries(array.shape, name)
        variables[name] = as_matrix(array.toarray() if hasattr(array, "toarray") else array)
    return variables
