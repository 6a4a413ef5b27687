"""What the commands share: their common options, and strict JSON."""

import json
import math
from collections.abc import Mapping
from pathlib import PurePath
from typing import Annotated, Any

from cyclopts import Parameter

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
    """Print strict JSON: arrays become lists, and a number that is not finite becomes null."""
    print(json.dumps(_plain(content), allow_nan=False))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, PurePath) else value
