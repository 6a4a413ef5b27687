"""Interval arithmetic (Moore, Interval Analysis, 1966). An end that is NaN means that no bound was found.

[a, b] + [c, d] = [a + c, b + d], [a, b]·[c, d] = hull(ac, ad, bc, bd), and f([a, b]) is the hull of f at a,
at b and at the turning points between them.
"""

import functools
from typing import Any

import numpy as np

# Each is monotonic on either side of zero, or has no value there.
_TURN_AT_ZERO = ("abs", "cosh")


class Interval:
    """Every number from `low` to `high`, entry by entry. Ends are not rounded outwards."""

    __array_ufunc__ = None  # NumPy then leaves `array * interval` to this class

    def __init__(self, low: Any, high: Any, xp: Any) -> None:
        self.low, self.high, self.xp = low, high, xp

    def hull(self, *values: Any) -> "Interval":
        low, high = functools.reduce(self.xp.minimum, values), functools.reduce(self.xp.maximum, values)
        return Interval(low, high, self.xp)

    def unless(self, unbounded: Any) -> "Interval":
        low, high = (self.xp.where(unbounded, np.nan, end) for end in (self.low, self.high))
        return Interval(low, high, self.xp)

    def holds(self, value: float, period: float) -> Any:
        """Whether it holds `value` plus some multiple of `period`."""
        return value + period * self.xp.ceil((self.low - value) / period) <= self.high

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low, self.xp)

    def __add__(self, other: Any) -> "Interval":
        if _outranks(other):
            return NotImplemented
        return Interval(self.low + ends(other)[0], self.high + ends(other)[-1], self.xp)

    def __mul__(self, other: Any) -> "Interval":
        if _outranks(other):
            return NotImplemented
        return self.hull(*(own * end for own in ends(self) for end in ends(other)))

    def __pow__(self, exponent: Any) -> "Interval":
        if _outranks(exponent):
            return NotImplemented
        if isinstance(exponent, Interval):
            return apply_to_interval("exp", exponent * apply_to_interval("log", self))
        result = self.hull(*(base**exponent for base in (self.low, self.high, self._nearest_zero())))
        return result.unless(self.xp.isinf(result.high - result.low))

    def __sub__(self, other: Any) -> "Interval":
        return self + -other

    def __truediv__(self, other: Any) -> "Interval":
        return self * (other**-1 if isinstance(other, Interval) else 1 / other)

    def __rsub__(self, other: Any) -> "Interval":
        return -self + other

    def __rtruediv__(self, other: Any) -> "Interval":
        return self**-1 * other

    def __rpow__(self, base: Any) -> "Interval":
        result = self.hull(base**self.low, base**self.high)
        return result.unless((base < 0) & (self.low < self.high))

    __radd__, __rmul__ = __add__, __mul__

    def _nearest_zero(self) -> Any:
        return self.xp.minimum(self.xp.maximum(self.low, 0.0), self.high)


def ends(value: Any) -> tuple[Any, ...]:
    return (value.low, value.high) if isinstance(value, Interval) else (value,)


def apply_to_interval(name: str, *arguments: Any) -> Interval:
    """The range of the function that NumPy calls `name`. At least one argument is an interval."""
    x = next(argument for argument in arguments if isinstance(argument, Interval))
    xp, function = x.xp, getattr(x.xp, name)
    if len(arguments) == 2:
        first, second = map(ends, arguments)
        corners = x.hull(*(function(a, b) for a in first for b in second))
        if name != "arctan2":
            return corners
        at_cut = (first[0] < 0) & (first[-1] >= 0) & (second[0] <= 0)
        at_origin = (first[0] <= 0) & (first[-1] >= 0) & (second[0] <= 0) & (second[-1] >= 0)
        return corners.unless(at_cut | at_origin)
    points = (*ends(x), x._nearest_zero()) if name in _TURN_AT_ZERO else ends(x)
    result = x.hull(*map(function, points))
    if name in ("sin", "cos"):
        peak = np.pi / 2 if name == "sin" else 0.0
        low = xp.where(x.holds(peak + np.pi, 2 * np.pi), -1.0, result.low)
        return Interval(low, xp.where(x.holds(peak, 2 * np.pi), 1.0, result.high), xp)
    return result.unless(x.holds(np.pi / 2, np.pi)) if name == "tan" else result


def _outranks(other: Any) -> bool:
    """A dual number holds intervals, and not the other way round."""
    return hasattr(other, "slopes")
