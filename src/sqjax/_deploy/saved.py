"""A controller and its state on disk: strict JSON with a version and a checksum. It holds no code."""

import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sqjax._errors import InputError
from sqjax._files.limits import MAX_BINARY_BYTES, MEGABYTE
from sqjax._files.writing import write_atomically

FORMAT, FORMAT_VERSION = "sqjax-controller", 3


@dataclass(frozen=True, eq=False)
class SavedController:
    numbers: dict[str, np.ndarray]  # by key, with every default and the guard written out
    choices: dict[str, Any]  # named options, and lists of formulas and of names
    own: dict[str, str]  # the class of each part of the user's, by role
    state: dict[str, np.ndarray]  # by name, so that another layout is noticed
    version: int = FORMAT_VERSION


def name_of(path: Any) -> str:
    """These names are part of the file's format: a renamed field needs a migration."""
    return jax.tree_util.keystr(path).lstrip(".")


def named_parts(state: Any) -> dict[str, np.ndarray]:
    return {name_of(path): np.asarray(leaf, float) for path, leaf in jax.tree.leaves_with_path(state)}


def write_controller(path: str | os.PathLike[str], saved: SavedController) -> None:
    content = {
        "choices": saved.choices,
        "own": saved.own,
        "numbers": {key: _spelt(value.tolist()) for key, value in saved.numbers.items()},
        "state": {name: _spelt(value.ravel().tolist()) for name, value in saved.state.items()},
    }
    document = {"format": FORMAT, "format_version": FORMAT_VERSION, "sha256": _checksum(content), **content}
    write_atomically(path, json.dumps(document, allow_nan=False).encode() + b"\n")


def read_controller(path: str | os.PathLike[str]) -> SavedController:
    try:
        with Path(path).open("rb") as file:
            text = file.read(MAX_BINARY_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    if len(text) > MAX_BINARY_BYTES:
        raise InputError(f"{path}: is past the limit of {MAX_BINARY_BYTES // MEGABYTE} MB")
    damaged = InputError(f"{path}: is damaged or was edited; save the controller again")
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        if FORMAT.encode() in text[:100]:
            raise damaged from None
        document = None
    if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
        raise InputError(f"{path}: is not a saved sqjax controller")
    version, checksum = document.pop("format_version", None), document.pop("sha256", None)
    if type(version) is int and version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format {version}, which is newer than this sqjax reads ({FORMAT_VERSION}); "
            "upgrade sqjax"
        )
    if version not in range(1, FORMAT_VERSION + 1) or checksum != _checksum(document):
        raise damaged
    try:
        numbers, state = (
            {name: np.array(value, dtype=float) for name, value in document[part].items()}
            for part in ("numbers", "state")
        )
        return SavedController(numbers, dict(document["choices"]), dict(document["own"]), state, version)
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        raise damaged from None


def _spelt(value: Any) -> Any:
    """JSON has no infinity, so it goes as text. Every finite float survives as it is, to the last bit."""
    if isinstance(value, list):
        return [_spelt(entry) for entry in value]
    return value if np.isfinite(value) else str(value)


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
