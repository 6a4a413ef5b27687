"""A plant whose rates are text."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sqjax._errors import InputError
from sqjax._files.matlab.equations import Expression, evaluate_equation, names_in, parse_equation
from sqjax._nonlinear.duals import BY_PARAMETERS, BY_POINT, Dual, Library, split
from sqjax._nonlinear.intervals import Interval, ends
from sqjax._nonlinear.model import (
    AbstractModel,
    Enclosure,
    Parameters,
    Ranges,
    divide_range,
    greatest_row,
    share_out,
)

TIME = "t"
# The excess of a bound falls as the square of a cell's width. So many cells take milliseconds.
_MOST_CELLS, _MOST_A_RANGE = 1024, 64


@dataclass(frozen=True)
class Equations(AbstractModel):
    texts: tuple[str, ...]
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    trees: tuple[Expression, ...] = field(compare=False, repr=False)

    key, is_proven, is_code = "plant.equations", True, False

    def names(self) -> frozenset[str]:
        """Those that some equation uses."""
        return frozenset().union(*map(names_in, self.trees))

    def rate(self, t: Any, x: Any, u: Any, parameters: Parameters, xp: Any) -> Any:
        values = {**parameters, TIME: t, **self._point(x, u)}
        return stack_values([evaluate_equation(tree, values, Library(xp)) for tree in self.trees], x, xp)

    def linearise(self, x: Any, u: Any, parameters: Parameters, xp: Any) -> Any:
        flat = stack_values(self._entries(x, u, parameters, xp), x, xp)
        return flat.reshape(*flat.shape[:-1], len(self.states), -1)

    def enclose(self, x: Any, u: Any, known: Parameters, ranges: Ranges, xp: Any) -> Enclosure:
        """By the mean value theorem in each cell, g(p) ∈ g(c) + g'(cell)(p - c), with g' from interval
        arithmetic. Where that is the looser, as at a jump, by interval arithmetic on g itself.
        """
        counts = share_out(len(ranges), least=1, most=_MOST_A_RANGE, product=_MOST_CELLS)
        cells = np.stack(np.meshgrid(*map(np.arange, counts), indexing="ij"), axis=-1).reshape(
            -1, len(counts)
        )
        like, library = xp.zeros(len(cells)), Library(xp)
        boxes, middles, radii = {}, {}, []
        for at, (name, both) in enumerate(ranges.items()):
            low, high = (divide_range(both, (cells[:, at] + side) / counts[at], xp) for side in (0, 1))
            boxes[name] = Dual(Interval(low, high, xp), {at: 1.0}, BY_PARAMETERS, library)
            middles[name] = (low + high) / 2
            radii.append((high - low) / 2)
        over_cells = [split(entry, BY_PARAMETERS) for entry in self._entries(x, u, {**known, **boxes}, xp)]
        entries = tuple(at for at, (value, _) in enumerate(over_cells) if isinstance(value, Interval))
        at_middles = self._entries(x, u, {**known, **middles}, xp)

        def columns(values: Sequence[Any]) -> Any:
            return xp.stack([like + value for value in values], axis=-1) if values else like[:, None][:, :0]

        def bounds(values: Sequence[Any]) -> tuple[Any, Any]:
            return columns([ends(one)[0] for one in values]), columns([ends(one)[-1] for one in values])

        centre = columns([at_middles[at] for at in entries])
        low, high = bounds([over_cells[at][0] for at in entries])
        by_range = [bounds([over_cells[at][1].get(j, 0.0) for at in entries]) for j in range(len(ranges))]
        least, most = (
            xp.stack(side, axis=1) * xp.stack(radii, axis=1)[..., None]
            for side in zip(*by_range, strict=True)
        )
        error = xp.sum(most - least, axis=1) / 2
        is_tighter = error < (high - low) / 2
        slopes = xp.where(is_tighter[:, None], (least + most) / 2, 0.0)
        centre, error = (
            xp.where(is_tighter, centre, (low + high) / 2),
            xp.where(is_tighter, error, (high - low) / 2),
        )
        reach = xp.sum(xp.abs(slopes), axis=1) + error
        return Enclosure(
            entries=entries,
            places=(2 * cells + 1) / np.array(counts) - 1,
            centre=centre,
            slopes=slopes,
            error=error,
            trend=xp.mean(slopes, axis=0) * np.array(counts, float)[:, None],
            low=-greatest_row(-xp.maximum(low, centre - reach), xp),
            high=greatest_row(xp.minimum(high, centre + reach), xp),
        )

    def _point(self, x: Any, u: Any) -> dict[str, Any]:
        states = {name: x[..., at] for at, name in enumerate(self.states)}
        return states | {name: u[..., at] for at, name in enumerate(self.inputs)}

    def _entries(self, x: Any, u: Any, parameters: Parameters, xp: Any) -> list[Any]:
        """[A B offset], row by row."""
        library, point = Library(xp), self._point(x, u)
        values = {name: Dual(point[name], {at: 1.0}, BY_POINT, library) for at, name in enumerate(point)}
        values |= {name: library.as_array(value) for name, value in {**parameters, TIME: 0.0}.items()}
        rows = [split(evaluate_equation(tree, values, library), BY_POINT) for tree in self.trees]
        return [
            entry
            for rate, slopes in rows
            for entry in (*(slopes.get(at, 0.0) for at in range(len(point))), rate)
        ]


def numbered(letter: str, count: int) -> tuple[str, ...]:
    """The names of signals that have none."""
    return tuple(f"{letter}{at + 1}" for at in range(count))


def count_inputs(texts: Sequence[str]) -> int:
    """Of equations that call them u1, u2, ..."""
    return max(map(int, re.findall(r"(?<![\w.])u([1-9]\d{0,3})\b", " ".join(texts))), default=1)


@functools.lru_cache(maxsize=64)
def read_equations(
    texts: tuple[str, ...], states: tuple[str, ...], inputs: tuple[str, ...], parameters: tuple[str, ...]
) -> Equations:
    trees = []
    for at, text in enumerate(texts):
        try:
            trees.append(parse_equation(text, (*states, *inputs, *parameters, TIME)))
        except InputError as error:
            raise InputError(f"plant.equations[{at}], the rate of {states[at]}: {error}") from None
    return Equations(texts, states, inputs, tuple(trees))


def stack_values(values: Sequence[Any], x: Any, xp: Any) -> Any:
    """On the last axis, in the precision of x, though some may be constants."""
    shape = np.broadcast_shapes(x.shape[:-1], *map(np.shape, values))
    return xp.stack([xp.broadcast_to(xp.asarray(value, x.dtype), shape) for value in values], axis=-1)
