"""The least slopes of a barrier near the boundary. The guard, in JAX, and its certificate share these.

With s = xᵀSx, the safeguard is u = -2k b'(s) R⁻¹BᵀSx. Against another input u₀ it allows
ṡ ≤ u₀ᵀRu₀ / (4k b'(s)), the maximum over BᵀSx.
"""

from typing import Any

Levels = Any  # a number, or an array of NumPy or JAX

# Where a run must go on past the pole, each barrier's slope stops rising this far short of it. Both
# slopes are then large, 2·10⁹ and 10⁶, and a nearer wall would only make the loop stiffer.
WALLS = {"reciprocal": 1e-3, "log": 1e-6}
# The margin in which `least_slope` overtakes the log barrier: far inside what any design would use.
_THIN_LAYER = 1e-4
# `least_held_slope` starts at this s, which is 84% of the way to the boundary. With this factor it stops a
# push of 4% of the set a sample at 90%, and one of 30% at 93%.
_HELD_FROM, _HELD_FACTOR = 0.7, 0.1


def least_slope(s: Levels) -> Levels:
    """b'(s) ≥ 10⁻⁸ s / (1 - s)³, so that the margin shrinks no faster than 1/√t.

    Under b' = 1 / (1 - s) alone it can shrink exponentially, and is soon lost in round-off.
    """
    return _THIN_LAYER**2 * s * (1 / (1 - s)) ** 3


def least_held_slope(s: Levels) -> Levels:
    """Under a zero-order hold of length h, k b'(s) h tr(R⁻¹BᵀSB) ≥ 0.1 ((s - 0.7)₊ / (1 - s))³.

    A weak barrier would let the state ride on the boundary, where any error in the predicted state is a
    violation. This keeps a distance that does not depend on k.
    """
    past = s - _HELD_FROM
    return _HELD_FACTOR * ((past + abs(past)) / (2 * (1 - s))) ** 3


def barrier_slope(barrier: str, s: Levels) -> Levels:
    """b'(s) of a built-in barrier, before `least_slope`."""
    return 1 / (1 - s) if barrier == "log" else 2 * s / (1 - s) ** 3
