"""Comparisons that round-off does not decide, though round numbers often meet a threshold exactly."""

from typing import Any

import numpy as np
from jaxtyping import Float

# Sizes within this share are equal: far above round-off, and far below any difference that a user types.
TIE = 1e-9


def exceeds(value: Any, bound: Any) -> Any:
    """value > bound ≥ 0, by more than a tie."""
    return value > bound * (1 + TIE)


def first_largest(sizes: Float[np.ndarray, " k"]) -> int:
    """The first entry that ties with the largest, which must not be negative."""
    return int(np.argmin(exceeds(sizes.max(), sizes)))
