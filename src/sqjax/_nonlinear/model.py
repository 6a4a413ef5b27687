"""What is asked of a nonlinear plant, however it was given."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

Parameters = Mapping[str, Any]
"""A number, or an array of them, by name."""
Ranges = Mapping[str, Any]
"""[low, high] by name."""


class Enclosure(NamedTuple):
    """Some entries g of [A B offset], over cells that cover the ranges of k parameters.

    Within a cell, g = centre + Σ εⱼ slopesⱼ ± error, for some ε in [-1, 1]ᵏ.
    """

    entries: tuple[int, ...]  # counted row by row; the others depend on no range
    places: Any  # cells × k: where each cell is in each range, from -1 to 1
    centre: Any  # cells × entries
    slopes: Any  # cells × k × entries
    error: Any  # cells × entries
    trend: Any  # k × entries: half the mean change from one end of a range to the other
    low: Any  # the least of each entry over all the cells
    high: Any


class AbstractModel(abc.ABC):
    """dx/dt = rate(t, x, u, parameters), in the plant's own coordinates.

    Models are equal if they compute the same, so one can be the static part of a compiled function. Under
    NumPy every argument of `rate` and `linearise` may have leading axes, which are broadcast.
    """

    key: str  # of the scenario
    is_proven: bool  # whether `enclose` is
    is_code: bool  # whether it calls a user's code, for which a stored trace cannot vouch

    @abc.abstractmethod
    def rate(self, t: Any, x: Any, u: Any, parameters: Parameters, xp: Any) -> Any: ...

    @abc.abstractmethod
    def linearise(self, x: Any, u: Any, parameters: Parameters, xp: Any) -> Any:
        """[A B offset] at t = 0."""

    @abc.abstractmethod
    def enclose(self, x: Any, u: Any, known: Parameters, ranges: Ranges, xp: Any) -> Enclosure:
        """`linearise` over the ranges."""


def divide_range(ends: Any, shares: Any, xp: Any) -> Any:
    """The points at these shares of the way. Ends of one sign are divided by ratio, as suits 1 / mass."""
    low, high = ends[0], ends[1]
    by_ratio = xp.sign(low) * xp.sign(high) > 0
    ratio = xp.where(by_ratio, high, 1.0) / xp.where(by_ratio, low, 1.0)
    points = xp.where(by_ratio, low * ratio**shares, low + (high - low) * shares)
    return xp.where(shares == 1, high, points)


def greatest_row(values: Any, xp: Any) -> Any:
    """The maximum over the first axis, by its place: compiled, the slope of `max` itself can be 0 / 0."""
    return xp.take_along_axis(values, xp.argmax(values, axis=0, keepdims=True), axis=0)[0]


def mean_across(rate: Callable[[Any], Any], point: Any, sizes: Any) -> Any:
    """The mean of the rates just to either side of a point, so that the sign of round-off counts as 0."""
    # No combination of states with simple weights, such as v1 - v2, stays still along this direction.
    direction = np.exp(np.sin(1.0 + np.arange(len(point)))).astype(point.dtype)
    step = float(np.finfo(point.dtype).eps) ** 0.6 * sizes * direction
    return (rate(point + step) + rate(point - step)) / 2


def share_out(count: int, *, least: int, most: int, product: int) -> list[int]:
    """How many pieces each of `count` ranges gets: as many as the bounds allow, evenly."""
    pieces, total = [least] * count, least**count
    for at in range(count * (most - least)):
        if (grown := total // pieces[at % count] * (pieces[at % count] + 1)) > product:
            break
        pieces[at % count], total = pieces[at % count] + 1, grown
    return pieces
