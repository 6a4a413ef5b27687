"""`SQJAX_PLAIN=1`: no hint, XLA option or cache of ours. It is read once, as it is first needed."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

IS_PLAIN = os.environ.get("SQJAX_PLAIN", "").strip().lower() not in ("", "0", "false", "no", "off")


def faster_than(plain: Callable[..., Any]) -> Callable[[F], F]:
    """Marks a function that computes what `plain` does, to round-off, and gives way to it in plain mode."""
    return lambda tuned: cast(F, plain) if IS_PLAIN else tuned
