"""What the commands share: their common options, lists of values, and JSON."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from sqjax._errors import InputError
from sqjax._files.writing import strict_json

PICTURES = (".png", ".pdf", ".svg")
SetOption = Annotated[
    list[str] | None,
    Parameter(
        name="--set",
        help="Override a key of the scenario, as `key=value`. May be repeated.",
        json_list=False,
        show_default=False,
    ),
]
FlagOption = Annotated[bool, Parameter(show_default=False)]
JsonOption = Annotated[FlagOption, Parameter(name="--json", help="Print one JSON object, and nothing else.")]


def print_json(content: Any) -> None:
    print(strict_json(content))


def split_list(flag: str, text: str) -> list[str]:
    """Split at commas, except those within the brackets of an entry such as `plant.A[1,0]`."""
    items = [item.strip() for item in re.split(r",(?![^\[]*\])", text)]
    if not all(items):
        raise InputError(f"{flag}: expected values separated by commas, got {text!r}")
    return items


def check_target(flag: str, path: Path, suffixes: Sequence[str], sources: Sequence[Path], role: str) -> None:
    """Refuse now what could not be written after a search, or is among `sources`, which have this `role`."""
    if path.suffix.lower() not in suffixes or os.path.isdir(path):
        raise InputError(f"{flag}: expected a file that ends in {' or '.join(suffixes)}, got {path}")
    folder = next(parent for parent in path.absolute().parents if os.path.exists(parent))
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise InputError(f"{flag}: cannot write {path}, for {folder} is not a folder that may be written to")
    if os.path.exists(path) and any(os.path.exists(source) and path.samefile(source) for source in sources):
        raise InputError(f"{flag}: {path} is {role}; choose another name")
