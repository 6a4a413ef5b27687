"""The prior that ranges of the parameters give."""

from typing import Any, NamedTuple

import numpy as np

from sqjax._nonlinear.model import AbstractModel, Enclosure, Parameters, Ranges, greatest_row

# The pull of each δ towards its own parameter's place in its range. With none, two parameters that act
# almost alike would get large and opposite δ; with much, the curvature of 1 / mass would go to the remainder.
_PULL = 0.05  # a judgement between the two
# Each bound is widened by this many roundings of its entry, as intervals are not rounded outwards.
_ROUNDINGS = 64


class DerivedPrior(NamedTuple):
    """For all parameters in their ranges, [A B offset] is within `error` of `centre`, entry by entry.

    It is also `centre` + Σ δⱼ `directions`ⱼ, to within `remainder`, for some δ in [-1, 1]ᵏ.
    """

    centre: Any
    error: Any
    directions: Any
    remainder: Any
    entries: tuple[int, ...]  # counted row by row, whose error need not be zero


def derive_prior(
    model: AbstractModel, x: Any, u: Any, known: Parameters, ranges: Ranges, xp: Any
) -> DerivedPrior:
    """`known` holds only the parameters that have no range. An entry that has no bound is not finite."""
    found = model.enclose(x, u, known, ranges, xp)
    middles = {name: (ends[0] + ends[1]) / 2 for name, ends in ranges.items()}
    exact = model.linearise(x, u, {**known, **middles}, xp)
    centre, error = (found.low + found.high) / 2, (found.high - found.low) / 2
    rounding = xp.where(error > 0, _ROUNDINGS * np.finfo(exact.dtype).eps * (xp.abs(centre) + error), 0.0)
    directions, remainder = _move_together(found, centre, error, xp)

    slots = np.full(exact.size, len(found.entries))
    slots[list(found.entries)] = np.arange(len(found.entries))
    slots = slots.reshape(exact.shape)

    def place(values: Any) -> Any:
        return xp.concatenate([values, xp.zeros((*values.shape[:-1], 1), values.dtype)], axis=-1)[..., slots]

    centre, error = xp.where(slots < len(found.entries), place(centre), exact), place(error + rounding)
    remainder = place(remainder + rounding)
    for trim in _trims(centre, error, xp):
        moved = xp.abs(model.linearise(x, u + trim, {**known, **middles}, xp) - exact)
        is_slope = (error > 0) & (np.arange(exact.shape[1]) < exact.shape[1] - 1)
        remainder = xp.where(is_slope & (moved > remainder) & xp.isfinite(moved), moved, remainder)
    return DerivedPrior(centre, error, place(directions), remainder, found.entries)


def _trims(centre: Any, error: Any, xp: Any) -> list[Any]:
    """The changes of input that best cancel the least and the greatest offset.

    The plant will rest at such an input, where its slopes are not those of the operating point: a quadrotor's
    sideways acceleration per radian is g at any mass. The remainder leaves a learner room for that.
    """
    B = centre[:, len(centre) : -1]
    gram = B.T @ B
    sizes = xp.diag(gram)
    gram = gram + xp.diag(xp.where(sizes > 0, np.finfo(B.dtype).eps ** 0.5 * sizes, 1.0))
    gram = xp.where(xp.all(xp.isfinite(gram)), gram, xp.eye(len(gram)))
    return [-xp.linalg.solve(gram, B.T @ (centre[:, -1] + side * error[:, -1])) for side in (-1, 1)]


def _move_together(found: Enclosure, centre: Any, error: Any, xp: Any) -> tuple[Any, Any]:
    """The directions and the remainder.

    With each entry in units of its error, and D the trends, δ minimises |g - Dᵀδ|² + pull |δ - place|². So
    within a cell both δ and g - Dᵀδ are affine in g, and the enclosure of g bounds them.
    """
    per_error = xp.where(error > 0, 1 / xp.where(error > 0, error, 1.0), 0.0)
    D, k = found.trend * per_error, len(found.trend)
    g, slopes, slack = (part * per_error for part in (found.centre - centre, found.slopes, found.error))
    inverse = xp.linalg.inv(D @ D.T + _PULL * xp.eye(k))
    to_delta, pulled = D.T @ inverse, _PULL * found.places @ inverse

    def largest(matrix: Any, shift: Any) -> Any:
        spread = xp.sum(xp.abs(slopes @ matrix), axis=1) + slack @ xp.abs(matrix)
        return greatest_row(xp.abs(g @ matrix + shift) + spread, xp)

    reach, remainder = largest(to_delta, pulled), largest(xp.eye(len(error)) - to_delta @ D, -pulled @ D)
    # An entry that the directions do not explain is better left to its own bound.
    explained = remainder < 1
    return xp.where(explained, reach[:, None] * D * error, 0.0), xp.where(explained, remainder, 1.0) * error
