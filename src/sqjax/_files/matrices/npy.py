"""NumPy's .npy and .npz files. Each header is read first, so nothing huge or pickled is ever loaded."""

import io
import zipfile
from typing import IO

from numpy.lib import format as npy_format

from sqjax._errors import InputError
from sqjax._files.limits import check_count, check_entries, check_unpacked
from sqjax._files.variables import Matrix, Unreadable, Variables, as_matrix


def read_npy(content: bytes) -> Variables:
    return {"": _read_array(io.BytesIO(content))}


def read_npz(content: bytes) -> Variables:
    variables: Variables = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(
                "it is a zip archive with no NumPy array in it; from a spreadsheet, save each matrix as CSV"
            )
        check_count(len(members))
        check_unpacked(sum(member.file_size for member in members))
        for member in members:
            # The other methods are unpacked without a bound, and NumPy never writes them.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(
                    "it is compressed in a way that NumPy does not use; save it with numpy.savez"
                )
            with archive.open(member) as file:
                variables[member.filename.removesuffix(".npy")] = _read_array(file)
    return variables


def _read_array(file: IO[bytes] | io.BufferedIOBase) -> Matrix | Unreadable:
    first_version = npy_format.read_magic(file) == (1, 0)
    read_header = npy_format.read_array_header_1_0 if first_version else npy_format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return Unreadable(
            "holds pickled Python objects, which are never loaded. Save plain arrays: "
            "numpy.savez('plant.npz', A=A, B=B)"
        )
    if dtype.kind not in "iufc":
        return Unreadable(f"does not hold numbers (its type is {dtype})")
    try:
        check_entries(shape, "is too large: it")
    except InputError as error:
        return Unreadable(str(error))
    file.seek(0)
    return as_matrix(npy_format.read_array(file, allow_pickle=False))
