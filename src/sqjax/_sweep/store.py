"""A sweep on disk: a Zarr store that is valid at every moment, whenever its writer dies.

The store is built aside and renamed into place with every run marked unfinished. A block's chunks are then
written by rename, `status` last, each with a checksum. Format 2 is used because format 3 has as yet no
standard for consolidated metadata or for fixed-width text.
"""

import contextlib
import dataclasses
import json
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sqjax._axes.axes import Block, blocks
from sqjax._errors import InputError
from sqjax._files.writing import write_atomically
from sqjax._sweep.layout import UNFINISHED, Arrays, Layout, Variable
from sqjax._sweep.lock import locked

if TYPE_CHECKING:
    import xarray

FORMAT = "sqjax-sweep"
FORMAT_VERSION = 2
# What a report counts. Every format has these.
_COUNTED = ("status", "violation_time", "not_learnt")


def open_sweep(path: str | os.PathLike[str]) -> "xarray.Dataset":
    """Open a store lazily, after checking that it is a sweep in a format that this version reads."""
    import xarray

    _read_attributes(Path(path))
    try:
        return xarray.open_zarr(Path(path), chunks=None, consolidated=True, zarr_format=2)  # pyright: ignore[reportArgumentType]
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


@contextlib.contextmanager
def claim(path: Path, check: Callable[[dict[str, Any]], None]) -> Iterator[None]:
    """Hold the sole right to write `path`, which is new, empty, or has attributes that pass `check`."""
    try:
        if (found := _attributes_if_any(path)) is not None:
            check(found)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    with locked(path):
        if (now := _attributes_if_any(path)) is not None and now != found:
            check(now)
        for leftover in path.glob("*/.*.part"):
            with contextlib.suppress(OSError):
                leftover.unlink()
        yield


class DiskStore:
    """Creates the store, or reopens it with the variables that it has. To write, hold the `claim`."""

    def __init__(self, path: Path, layout: Layout) -> None:
        from numcodecs import Zstd

        self.path, self.layout = path, layout
        self._codec = Zstd(level=1, checksum=True)
        if _is_vacant(path):
            self._create()
        else:
            self._reopen()

    def read(self, block: Block) -> Arrays | None:
        """The block's results, or None unless every one of its chunks is there and intact."""
        within = tuple(slice(size) for size in block.shape)
        arrays = {}
        for name in sorted(self.layout.variables, key=lambda name: name != "status"):
            variable = self.layout.variables[name]
            try:
                content = self._codec.decode(self._file(self.path, name, block).read_bytes())
                chunk = np.frombuffer(content, variable.dtype).reshape(*self.layout.chunks, *variable.shape)
            except (OSError, RuntimeError, ValueError, MemoryError):
                return None
            arrays[name] = chunk[within]
            if name == "status" and (arrays[name] == UNFINISHED).any():
                return None
        return arrays

    def write(self, block: Block, arrays: Arrays) -> None:
        within = tuple(slice(size) for size in block.shape)
        try:
            for name in sorted(self.layout.variables, key=lambda name: name == "status"):
                chunk = self.layout.blank(name, self.layout.chunks)
                chunk[within] = arrays[name]
                write_atomically(self._file(self.path, name, block), self._codec.encode(chunk))
        except InputError as error:
            raise InputError(f"{error}. The finished runs are kept, and the same command resumes") from None

    def dataset(self) -> "xarray.Dataset":
        return open_sweep(self.path)

    def _file(self, root: Path, name: str, block: Block) -> Path:
        position = (*block.position, *(0 for _ in self.layout.variables[name].dims))
        return root / name / ".".join(map(str, position))

    def _create(self) -> None:
        # The name is fixed and ours under the lock, so the draft of a killed process does not stay for ever.
        draft = self.path.with_name(f".{self.path.name}.sqjax-draft")
        try:
            shutil.rmtree(draft, ignore_errors=True)
            for key, content in self._metadata().items():
                write_atomically(draft / key, content)
            # xarray would turn a Zarr fill value into NaN, so the word itself is stored.
            unfinished = self._codec.encode(self.layout.blank("status", self.layout.chunks))
            for block in blocks(self.layout.shape, self.layout.chunks):
                self._file(draft, "status", block).write_bytes(unfinished)
            if self.path.exists():
                self.path.rmdir()
            draft.rename(self.path)
        except OSError as error:
            raise InputError(f"cannot write {self.path}: {error.strerror or error}") from None
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def _metadata(self) -> dict[str, bytes]:
        """The files of the empty store, coordinates included, as Zarr lays them out."""
        import zarr
        import zarr.storage

        layout, files = self.layout, {}
        memory = zarr.storage.MemoryStore(files)
        attributes = {**layout.attributes, "chunks": list(layout.chunks)}
        if named := [name for name, (dims, _) in layout.coordinates.items() if dims != (name,)]:
            attributes["coordinates"] = " ".join(named)
        group = zarr.create_group(memory, zarr_format=2, attributes=attributes)
        for name, variable in layout.variables.items():
            group.create_array(
                name,
                shape=(*layout.shape, *variable.shape),
                chunks=(*layout.chunks, *variable.shape),
                dtype=variable.dtype,
                fill_value=np.nan if variable.dtype.kind == "f" else None,
                compressors=self._codec,
                attributes={"_ARRAY_DIMENSIONS": [*layout.axes, *variable.dims]},
            )
        for name, (dims, values) in layout.coordinates.items():
            group.create_array(
                name,
                data=values,
                fill_value=None,
                compressors=self._codec,
                attributes={"_ARRAY_DIMENSIONS": list(dims)},
                config={"write_empty_chunks": True},
            )
        zarr.consolidate_metadata(memory, zarr_format=2)
        return {key: buffer.to_bytes() for key, buffer in files.items()}

    def _reopen(self) -> None:
        attributes, axes, variables = _read_attributes(self.path), list(self.layout.axes), {}
        try:
            # Blocks keep their first shape, since a run's last digits depend on the others in its batch.
            chunks = tuple(attributes["chunks"])
            files = json.loads((self.path / ".zmetadata").read_bytes())["metadata"]
            coordinates = {*axes, *self.layout.coordinates}
            for name in (key.removesuffix("/.zarray") for key in files if key.endswith("/.zarray")):
                array, dims = files[f"{name}/.zarray"], files[f"{name}/.zattrs"]["_ARRAY_DIMENSIONS"]
                if name not in coordinates and dims[: len(axes)] == axes and _is_plain(name):
                    own = dict(list(zip(dims, array["shape"], strict=True))[len(axes) :])
                    variables[name] = Variable(own, np.dtype(array["dtype"]))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.path} is damaged, so it cannot be resumed: {error!r}") from None
        needed = dict.fromkeys([*_COUNTED, *variables])
        if missing := [n for n in needed if n not in variables or not (self.path / n / ".zarray").is_file()]:
            raise InputError(f"{self.path} has no {', '.join(missing)}, so it cannot be resumed")
        self.layout = dataclasses.replace(self.layout, variables=variables, chunks=chunks)


def _is_plain(name: str) -> bool:
    """Whether it names a folder directly inside the store."""
    return Path(name).name == name and not name.startswith(".")


def _is_vacant(path: Path) -> bool:
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def _attributes_if_any(path: Path) -> dict[str, Any] | None:
    try:
        return None if _is_vacant(path) else _read_attributes(path)
    except InputError as error:
        raise InputError(f"{error}; it is left as it is, so choose another --out") from None


def _read_attributes(path: Path) -> dict[str, Any]:
    if not path.exists():
        raise InputError(f"{path} does not exist")
    try:
        attributes = json.loads((path / ".zattrs").read_bytes())
    except (OSError, ValueError):
        attributes = None
    if not isinstance(attributes, dict) or attributes.get("format") != FORMAT:
        raise InputError(f"{path} is not a sqjax sweep")
    version = attributes.get("format_version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this sqjax reads up to {FORMAT_VERSION}: upgrade sqjax"
        )
    return attributes
