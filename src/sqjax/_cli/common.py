"""What the commands share: their common options, lists of values, and JSON."""

import re
from typing import Annotated, Any

from cyclopts import Parameter

from sqjax._errors import InputError
from sqjax._files.writing import strict_json

SetOption = Annotated[
    list[str] | None,
    Parameter(
        name="--set",
        help="Override a key of the scenario, as `key=value`. May be repeated.",
        json_list=False,
        show_default=False,
    ),
]
JsonOption = Annotated[
    bool,
    Parameter(name="--json", help="Print one JSON object, and nothing else.", show_default=False),
]


def print_json(content: Any) -> None:
    print(strict_json(content))


def split_list(flag: str, text: str) -> list[str]:
    """Split at commas, except those within the brackets of an entry such as `plant.A[1,0]`."""
    items = [item.strip() for item in re.split(r",(?![^\[]*\])", text)]
    if not all(items):
        raise InputError(f"{flag}: expected values separated by commas, got {text!r}")
    return items
