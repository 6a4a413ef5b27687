"""A run on disk. `run.npz` holds all of it, and is replaced in one step; the other files are exports."""

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from sqjax._errors import InputError
from sqjax._files.writing import strict_json, write_atomically
from sqjax._run.export import FORMAT_VERSION, columns, mat_bytes, table_bytes
from sqjax._run.record import RunData, as_record
from sqjax._scenario import load_scenario

ARCHIVE = "run.npz"
_EXPORTS = ("run.toml", "run.json", "run.csv", "run.mat")
_FORMAT = "sqjax-run"
_RECORDS = ("summary", "series", "diagnostics", "settings")


def read_run(folder: str | os.PathLike[str]) -> RunData:
    path = Path(folder)
    header, arrays = _read(path / ARCHIVE if path.is_dir() else path)
    try:
        records = {
            record: as_record({name: arrays.get(f"{record}/{name}") for name in header[record]})
            for record in _RECORDS
        }
        return RunData(load_scenario(header["scenario"]), warnings=tuple(header["warnings"]), **records)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None


def save_run(run: RunData, folder: str | os.PathLike[str]) -> None:
    from importlib.metadata import version

    folder = Path(folder)
    check_folder(folder)
    about = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "versions": {package: version(package) for package in ("sqjax", "jax", "diffrax")},
        "warnings": run.warnings,
        **({"own": {role: type(part).__name__ for role, part in run.own.items()}} if run.own else {}),
    }
    header = {**about, "scenario": run.scenario.to_dict()}
    arrays: dict[str, Any] = {}
    for record in _RECORDS:
        values = getattr(run, record)
        header[record] = list(values)
        arrays |= {f"{record}/{name}": value for name, value in values.items() if value is not None}
    archive = io.BytesIO()
    np.savez(archive, allow_pickle=False, header=json.dumps(header), **arrays)
    write_atomically(folder / ARCHIVE, archive.getvalue())

    run.scenario.save(folder / "run.toml")
    summary = strict_json({**run.summary, "settings": run.settings, **about}, indent=2)
    write_atomically(folder / "run.json", f"{summary}\n".encode())
    write_atomically(folder / "run.mat", mat_bytes(run))
    if run.series:
        write_atomically(folder / "run.csv", table_bytes(columns(run)))
    else:
        (folder / "run.csv").unlink(missing_ok=True)


def check_folder(folder: Path, *, source: Path | None = None) -> None:
    """Refuse a folder where saving would replace anything but an earlier run, or the scenario `source`."""
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"{folder} is a file, and a run is stored in a folder; choose another name")
    taken = [folder / name for name in (ARCHIVE, *_EXPORTS) if os.path.exists(folder / name)]
    if source is not None and any(path.samefile(source) for path in taken):
        raise InputError(
            f"storing the run in {folder} would replace its input, {source}; choose another folder"
        )
    if taken:
        try:
            _read(folder / ARCHIVE)
        except InputError as error:
            raise InputError(f"{taken[0]} is in the way ({error}); choose another folder") from None


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    if not os.path.exists(path):
        raise InputError(f"{path} does not exist; `sqjax run FILE --out DIR` stores a run")
    try:
        with np.lib.npyio.NpzFile(path, allow_pickle=False) as archive:  # pyright: ignore[reportArgumentType]
            header = json.loads(archive["header"].item())
            if header["format"] != _FORMAT:
                raise ValueError(header["format"])
            is_newer = header["format_version"] > FORMAT_VERSION
            arrays = {} if is_newer else dict(archive)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is not a stored run, or is damaged") from None
    if is_newer:
        raise InputError(
            f"{path} has format version {header['format_version']}, and this sqjax reads up to "
            f"{FORMAT_VERSION}: upgrade sqjax"
        )
    return header, arrays
