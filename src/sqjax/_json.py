"""JSON that every parser reads."""

import json
import math
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any


def strict_json(content: Any, *, indent: int | None = None) -> str:
    """Arrays become lists, and a number that is not finite becomes null."""
    return json.dumps(_plain(content), allow_nan=False, indent=indent)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, PurePath) else value
