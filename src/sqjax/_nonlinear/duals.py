"""Forward differentiation of equations, on arrays, on intervals, or on other dual numbers."""

import functools
import math
from collections.abc import Callable
from typing import Any

from sqjax._nonlinear.intervals import Interval, apply_to_interval

# What a dual number's slopes are taken by. Those by the point may hold those by the parameters.
BY_PARAMETERS, BY_POINT = 1, 2


class Dual:
    """A value and its `slopes` by variable. A slope that is zero by the form of the equation is left out."""

    __array_ufunc__ = None  # NumPy then leaves `array * dual` to this class

    def __init__(self, value: Any, slopes: dict[int, Any], level: int, library: "Library") -> None:
        self.value, self.slopes, self.level, self.library = value, slopes, level, library

    def __neg__(self) -> "Dual":
        return Dual(-self.value, {at: -slope for at, slope in self.slopes.items()}, self.level, self.library)

    def __add__(self, other: Any) -> "Dual":
        return _chain(lambda a, b: a + b, (self, other), (lambda a, b, _: 1.0, lambda a, b, _: 1.0))

    def __mul__(self, other: Any) -> "Dual":
        return _chain(lambda a, b: a * b, (self, other), (lambda a, b, _: b, lambda a, b, _: a))

    def __sub__(self, other: Any) -> "Dual":
        return self + -other

    def __rsub__(self, other: Any) -> "Dual":
        return -self + other

    def __truediv__(self, other: Any) -> "Dual":
        return self._quotient(self, other)

    def __rtruediv__(self, other: Any) -> "Dual":
        return self._quotient(other, self)

    def __pow__(self, exponent: Any) -> Any:
        if isinstance(exponent, int) and exponent in (0, 1):
            return self if exponent else 1.0
        return self._power(self, exponent)

    def __rpow__(self, base: Any) -> "Dual":
        return self._power(base, self)

    __radd__, __rmul__ = __add__, __mul__

    def _quotient(self, *arguments: Any) -> "Dual":
        arguments = tuple(map(self.library.as_array, arguments))
        return _chain(lambda a, b: a / b, arguments, (lambda a, b, _: 1 / b, lambda a, b, y: -y / b))

    def _power(self, base: Any, exponent: Any) -> "Dual":
        partials = (lambda a, b, _: b * a ** (b - 1), lambda a, b, y: y * self.library.log(a))
        return _chain(lambda a, b: a**b, (self.library.as_array(base), exponent), partials)


def split(number: Any, level: int) -> tuple[Any, dict[int, Any]]:
    """The value and the slopes. At any other level a number is a constant."""
    return (number.value, number.slopes) if _level(number) == level else (number, {})


def _level(number: Any) -> int:
    return number.level if isinstance(number, Dual) else 0


def _chain(
    function: Callable[..., Any], arguments: tuple[Any, ...], partials: tuple[Callable[..., Any], ...]
) -> Dual:
    """The chain rule. Each of `partials` takes the arguments' values, and then the function's."""
    top = max(arguments, key=_level)
    values, inner = zip(*(split(argument, top.level) for argument in arguments), strict=True)
    value, slopes = function(*values), {}
    for partial, own in zip(partials, inner, strict=True):
        factor = partial(*values, value) if own else None
        for at, slope in own.items():
            term = slope if _is_one(factor) else factor if _is_one(slope) else factor * slope
            slopes[at] = slopes[at] + term if at in slopes else term
    return Dual(value, slopes, top.level, top.library)


def _is_one(number: Any) -> bool:
    return type(number) is float and number == 1


class Library:
    """The functions of an equation, by NumPy's names, for any mixture of arrays, intervals and duals.

    At a corner, as of abs, min and max, the slope is the mean of those on either side.
    """

    def __init__(self, xp: Any) -> None:
        self.xp = xp

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return functools.partial(self._apply, name)

    def as_array(self, number: Any) -> Any:
        """Python's own numbers raise where IEEE's give inf or NaN."""
        return self.xp.asarray(float(number)) if type(number) in (int, float) else number

    def _apply(self, name: str, *arguments: Any) -> Any:
        if any(isinstance(argument, Dual) for argument in arguments):
            return self._differentiate(name, arguments)
        if any(isinstance(argument, Interval) for argument in arguments):
            return apply_to_interval(name, *arguments)
        x, xp = arguments[0], self.xp
        # Written so that JAX's own slopes at zero are those of `_differentiate`.
        if name == "abs":
            return x * xp.sign(x)
        if name == "sqrt":
            return xp.where(x == 0, 0.0, xp.sqrt(xp.where(x == 0, 1.0, x)))
        return getattr(xp, name)(*arguments)

    def _differentiate(self, name: str, arguments: tuple[Any, ...]) -> Any:
        x, function = arguments[0], getattr(self, name)
        if name == "sign" and (x.level == BY_POINT or not isinstance(x.value, Interval)):
            return function(x.value)
        result = _chain(function, arguments, self._partials(name))
        if name == "sqrt" and not isinstance(x.value, Interval | Dual):
            # The speed in a drag v*sqrt(v^2 + w^2) has a corner at rest, and the drag has a slope.
            result.slopes = {
                at: self.xp.where(x.slopes[at] == 0, 0.0, slope) for at, slope in result.slopes.items()
            }
        return result

    def _partials(self, name: str) -> tuple[Callable[..., Any], ...]:
        if name == "arctan2":
            return lambda y, x, _: x / (x**2 + y**2), lambda y, x, _: -y / (x**2 + y**2)
        if name in ("minimum", "maximum"):
            half = 0.5 if name == "maximum" else -0.5
            return (
                lambda a, b, _: 0.5 + half * self.sign(a - b),
                lambda a, b, _: 0.5 - half * self.sign(a - b),
            )
        slopes = {
            "sin": lambda x, _: self.cos(x),
            "cos": lambda x, _: -self.sin(x),
            "tan": lambda _, y: 1 + y**2,
            "sinh": lambda x, _: self.cosh(x),
            "cosh": lambda x, _: self.sinh(x),
            "tanh": lambda _, y: 1 - y**2,
            "exp": lambda _, y: y,
            "log": lambda x, _: 1 / x,
            "log2": lambda x, _: 1 / (math.log(2) * x),
            "log10": lambda x, _: 1 / (math.log(10) * x),
            "arcsin": lambda x, _: (1 - x**2) ** -0.5,
            "arccos": lambda x, _: -((1 - x**2) ** -0.5),
            "arctan": lambda x, _: 1 / (1 + x**2),
            "arcsinh": lambda x, _: (1 + x**2) ** -0.5,
            "arccosh": lambda x, _: (x**2 - 1) ** -0.5,
            "arctanh": lambda x, _: 1 / (1 - x**2),
            "sqrt": lambda _, y: 0.5 / y,
            "abs": lambda x, _: self.sign(x),
            # No slope bounds a jump.
            "sign": lambda _, y: (0.0 * y).unless(y.low < y.high),
        }
        return (slopes[name],)
