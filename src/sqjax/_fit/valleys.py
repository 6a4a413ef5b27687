"""Where the cost has its minima: searches from starts all over the prior's ranges, and from a dead time.

A hidden state or a parameter of equations can give the cost several valleys, as when two lags may change
places. The counts are judgements, between time and the risk of missing one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from sqjax._errors import InputError
from sqjax._fit.dead_time import LONGEST_SOUGHT, delay_limits, propose_delays
from sqjax._fit.estimate import WINDOW_ROWS, Report, Search, make_predictor, most_excited_rows
from sqjax._fit.likelihood import SearchBox, Values, cost_of
from sqjax._fit.predictor import Slices
from sqjax._fit.samples import Samples
from sqjax._fit.scales import SignalScales, measure_scales
from sqjax._fit.unknowns import Unknowns
from sqjax._nonlinear.model import divide_range

# Of so many points of the prior's box the best start searches. They may share a valley, so the first do too.
_SCREENED, _BEST_STARTS, _SPREAD_STARTS = 32, 3, 8
_WINDOW_ROWS, _MOST_STEPS = 750, 20  # of those searches
# A search goes on if its cost is within this of the best, and so much for each reading.
_PROMISING, _PROMISING_A_READING = 30.0, 0.05
_SAME = 0.01  # two searches that end within this share of every number and its range are in one valley
_MOST_DELAY_MOVES = 8
_MOST_LOST = 0.5  # the share of the rows on which the equations may have no value


class Valley(NamedTuple):
    search: Search  # whose box says whether the dead time is fitted
    values: Values
    cost: float


def find_valleys(unknowns: Unknowns, samples: Samples, report: Report) -> tuple[list[Valley], SearchBox]:
    """The deepest first, and the box in which the dead time is free as far as the scenario allows."""
    scales = measure_scales(unknowns, samples)
    box, guess = _search_box(unknowns, scales, samples)
    few, part = (
        samples.take(most_excited_rows(samples, scales, rows)) for rows in (_WINDOW_ROWS, WINDOW_ROWS)
    )
    at, late = make_predictor(unknowns, few, scales, guess).slices, guess.copy()
    late[at.delay] = propose_delays(part, box.lower[at.delay], box.upper[at.delay])
    is_open, has_range = np.isinf(unknowns.delay).any(), box.is_free[at.delay].any()
    tries = [(box.fixing(at.delay, guess), guess)] if is_open or not has_range else []
    if not tries or (late != guess).any():
        tries.append((box, late))
    report("compiling")
    ends = [
        end for own, start in tries for end in _explore(Search(unknowns, scales, own, report), few, start)
    ]
    if not ends:
        raise InputError(
            "the model gives no finite prediction of the log, at any of the values tried; check the units, "
            "the ranges in [prior], and that no root or logarithm in the equations gets a negative number"
        )
    # The states' sizes and the first states were guesses until now.
    scales = _rescaled(unknowns, scales, part, min(ends, key=_cost).values)
    ends = [end._replace(search=end.search._replace(scales=scales)) for end in ends]
    if len(ends) > 1 or ends[0].search.box is box:
        ends = [_settled(end, part, at) for end in ends]
    return sorted(ends, key=_cost), box


def _cost(valley: Valley) -> float:
    return valley.cost


def _explore(search: Search, samples: Samples, guess: Values) -> list[Valley]:
    """The promising ends of the searches, one for each valley. The dead time is held meanwhile."""
    unknowns, ends = search.unknowns, []
    for start in _starts(search, samples, guess):
        predictor = make_predictor(unknowns, samples, search.scales, start)
        held = search._replace(box=search.box.fixing(predictor.slices.delay, start))
        end = held.descend("searching", predictor, start, _MOST_STEPS)
        if np.isfinite(end.cost) and predictor.run(end.values).is_lost.mean() < _MOST_LOST:
            ends.append(Valley(search, end.values, end.cost))
    ends.sort(key=_cost)
    worst = min(map(_cost, ends), default=0.0) + _PROMISING + _PROMISING_A_READING * np.isfinite(samples.y).sum()
    count, kept = len(unknowns.places), list[Valley]()
    for end in ends:
        near = _SAME * np.minimum(search.box.width, np.abs(end.values) + _SAME * search.box.width)[:count]
        if end.cost < worst and all((np.abs(end.values - one.values)[:count] > near).any() for one in kept):
            kept.append(end)
    return kept


def _starts(search: Search, samples: Samples, guess: Values) -> list[Values]:
    """With every state measured and the rates linear in the unknowns, the cost has one valley."""
    unknowns, box = search.unknowns, search.box
    bounded = np.flatnonzero(np.isfinite(unknowns.upper))
    is_unimodal = unknowns.form.model is None and np.linalg.matrix_rank(unknowns.C) == unknowns.C.shape[1]
    if not len(bounded) or is_unimodal:
        return [guess]
    points = np.tile(guess, (_SCREENED, 1))
    shares = stats.qmc.Sobol(len(bounded), rng=0).random(_SCREENED)
    points[:, bounded] = divide_range(np.stack([box.lower[bounded], box.upper[bounded]]), shares, np)
    costs = [cost_of(make_predictor(unknowns, samples, search.scales, one), box, one) for one in points]
    best = np.argsort(costs)[:_BEST_STARTS]
    others = np.setdiff1d(np.flatnonzero(np.isfinite(costs)), best)
    return [guess, *points[best], *points[others[:_SPREAD_STARTS]]]


def _settled(valley: Valley, samples: Samples, at: Slices) -> Valley:
    """From its own first states. The cost has a corner at each whole sample of dead time, which can hold a
    search, so the samples on either side are tried.
    """
    search = valley.search
    predictor = search.predictor(samples, valley.values, np.zeros(len(samples.t), bool))
    best = search.descend("searching", predictor, valley.values)
    for delay in np.arange(len(best.values))[at.delay][search.box.is_free[at.delay]]:
        for direction in (-1, 1):
            for _ in range(_MOST_DELAY_MOVES):
                start = best.values.copy()
                start[delay] = np.floor(start[delay]) + 0.5 + direction
                if not search.box.lower[delay] < start[delay] < search.box.upper[delay]:
                    break
                if (
                    not (trial := search.descend("searching", predictor, start, _MOST_STEPS)).cost
                    < best.cost - 1
                ):
                    break
                best = trial
    return Valley(search, best.values, best.cost)


def _search_box(unknowns: Unknowns, scales: SignalScales, samples: Samples) -> tuple[SearchBox, Values]:
    """The search starts with much process noise: the filter then follows the sensors, whatever the plant."""
    guess, h = unknowns.coefficients[unknowns.places], scales.sample_time
    width = (unknowns.upper - unknowns.lower) / 2
    if unknowns.form.model is None:
        width = np.where(np.isfinite(width), width, _natural_widths(unknowns, scales))
    process = np.log(0.3 * scales.x / np.sqrt(scales.time * h))
    filled_range = 5.0 * samples.history.variance.any()
    least, most = delay_limits(unknowns, samples, h)
    values = np.concatenate([guess, least, process, np.log(scales.noise), [0]])
    lower = np.concatenate([unknowns.lower, least, process - 20, np.log(scales.least_noise), [-filled_range]])
    upper = np.concatenate([unknowns.upper, most, process + 10, np.log(10 * scales.y), [filled_range]])
    width = np.concatenate([width, np.full(len(least), LONGEST_SOUGHT)])
    width = np.pad(width, (0, len(values) - len(width)), constant_values=np.inf)
    return SearchBox(lower, upper, values, width), values


def _natural_widths(unknowns: Unknowns, scales: SignalScales) -> Float[np.ndarray, " unknowns"]:
    """For an entry with no bound, what would move its state by its whole size within a sample.

    For an offset, what the other terms of its row can amount to.
    """
    sizes, n = np.concatenate([scales.x, scales.u]), len(scales.x)
    widths = np.outer(scales.x / scales.sample_time, np.append(1 / sizes, 0))
    most = np.abs(unknowns.coefficients)
    most[unknowns.places] = np.maximum(np.abs(unknowns.lower), np.abs(unknowns.upper))
    terms = np.where(np.isfinite(most), most, widths.ravel()).reshape(n, -1)[:, :-1]
    widths[:, -1] = terms @ (sizes + np.abs(scales.centre - unknowns.point))
    return widths.ravel()[unknowns.places]


def _rescaled(unknowns: Unknowns, scales: SignalScales, samples: Samples, values: Values) -> SignalScales:
    is_late = samples.age() >= min(len(values), len(samples.t) // 4)
    states = make_predictor(unknowns, samples, scales, values).run(values).after[is_late]
    spread = states.std(axis=0) if len(states) else scales.x
    is_measured = unknowns.C.any(axis=0)
    return scales._replace(x=np.where(is_measured, scales.x, np.fmax(spread, 0.03 * scales.x)))
