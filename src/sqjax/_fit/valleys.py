"""Where the cost has its minima: searches from starts all over the prior's ranges, and from a dead time.

A hidden state or a parameter of equations can give the cost several valleys, as when two lags may change
places. The counts are judgements, between time and the risk of missing one.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from sqjax._errors import InputError
from sqjax._fit.dead_time import LONGEST_SOUGHT, Delays, delay_limits, propose_delays
from sqjax._fit.estimate import WINDOW_ROWS, Report, Search, make_predictor, most_excited_rows
from sqjax._fit.likelihood import SearchBox, Values, cost_of, gradient_and_information, inverse
from sqjax._fit.samples import Samples
from sqjax._fit.scales import SignalScales, measure_scales
from sqjax._fit.unknowns import Unknowns
from sqjax._nonlinear.model import divide_range

# Of so many points of the prior's box the best start searches. They may share a valley, so the first do too.
_SCREENED, _BEST_STARTS, _SPREAD_STARTS = 32, 2, 5
_JUMPS = np.array([-0.4, -0.2, -0.08, 0.08, 0.2, 0.4])  # along the best valley, as shares of the ranges
_WINDOW_ROWS, _MOST_STEPS = 750, 20  # of those searches
# A search goes on if its cost is within this of the best, and so much for each reading.
_PROMISING, _PROMISING_A_READING = 30.0, 0.05
_SAME = 0.01  # two searches that end within this share of every number and its range are in one valley
_MOST_DELAY_MOVES, _CORNER_STEPS = 8, 6
_MOST_LOST = 0.5  # the share of the rows on which the equations may have no value


class Valley(NamedTuple):
    search: Search  # whose box says whether the dead time is fitted
    values: Values
    cost: float


def find_valleys(
    unknowns: Unknowns, samples: Samples, report: Report, delay: Delays | None = None
) -> tuple[list[Valley], SearchBox]:
    """The deepest first, and the box in which the dead time is free as far as the scenario allows.

    With a `delay`, the searches start from that alone.
    """
    scales = measure_scales(unknowns, samples)
    box, guess = _search_box(unknowns, scales, samples)
    few, part = (samples.take(most_excited_rows(samples, scales, n)) for n in (_WINDOW_ROWS, WINDOW_ROWS))
    at, late = make_predictor(unknowns, few, scales, guess).slices.delay, guess.copy()
    late[at] = propose_delays(part, box.lower[at], box.upper[at]) if delay is None else delay
    may_be_prompt = delay is None and (np.isinf(unknowns.delay).any() or not box.is_free[at].any())
    tries = [(box.fixing(at, guess), guess)] * bool(may_be_prompt)
    tries += [(box, late)] * bool(not tries or (late != guess).any())
    report("compiling")
    ends = []
    for own, first in tries:
        search = Search(unknowns, scales, own, report)
        ends += _explore(search, few, _starts(search, few, first))
    if not ends:
        raise InputError(
            "the model gives no finite prediction of the log, at any of the values tried; check the units, "
            "the ranges in [prior], and that no root or logarithm in the equations gets a negative number"
        )
    # The states' sizes and the first states were guesses until now.
    scales = _rescaled(unknowns, scales, part, min(ends, key=_cost).values)
    ends = [end._replace(search=end.search._replace(scales=scales)) for end in ends]
    ends = sorted((_settled(end, part) for end in ends), key=_cost)
    if ends[0].search.box is box:
        ends[0] = _past_corners(ends[0], part)
    if _may_have_several(unknowns):
        further = _explore(ends[0].search, few, _along_the_valley(ends[0], few))
        ends += [_settled(end, part) for end in further if _is_new(end, ends)]
    return sorted(ends, key=_cost), box


def _cost(valley: Valley) -> float:
    return valley.cost


def _may_have_several(unknowns: Unknowns) -> bool:
    """With every state measured and the rates linear in the unknowns, the cost has one valley."""
    is_linear = unknowns.form.model is None and np.linalg.matrix_rank(unknowns.C) == unknowns.C.shape[1]
    return bool(np.isfinite(unknowns.upper).any() and not is_linear)


def _explore(search: Search, samples: Samples, starts: list[Values]) -> list[Valley]:
    """The promising ends of the searches, one for each valley. The dead time is held meanwhile."""
    ends, kept = [], list[Valley]()
    for start in starts:
        predictor = make_predictor(search.unknowns, samples, search.scales, start)
        held = search._replace(box=search.box.fixing(predictor.slices.delay, start))
        end = held.descend("searching", predictor, start, _MOST_STEPS)
        if np.isfinite(end.cost) and predictor.run(end.values).is_lost.mean() < _MOST_LOST:
            ends.append(Valley(search, end.values, end.cost))
    margin = _PROMISING + _PROMISING_A_READING * np.isfinite(samples.y).sum()
    for end in sorted(ends, key=_cost):
        if not kept or (end.cost < kept[0].cost + margin and _is_new(end, kept)):
            kept.append(end)
    return kept


def _is_new(end: Valley, others: list[Valley]) -> bool:
    width, count = end.search.box.width, len(end.search.unknowns.places)
    near = _SAME * np.minimum(width, np.abs(end.values) + _SAME * width)[:count]
    return all((np.abs(end.values - other.values)[:count] > near).any() for other in others)


def _starts(search: Search, samples: Samples, guess: Values) -> list[Values]:
    unknowns, box = search.unknowns, search.box
    if not _may_have_several(unknowns):
        return [guess]
    bounded = np.flatnonzero(np.isfinite(unknowns.upper))
    points = np.tile(guess, (_SCREENED, 1))
    shares = stats.qmc.Sobol(len(bounded), rng=0).random(_SCREENED)
    points[:, bounded] = divide_range(np.stack([box.lower[bounded], box.upper[bounded]]), shares, np)
    costs = [cost_of(make_predictor(unknowns, samples, search.scales, one), box, one) for one in points]
    best = np.argsort(costs)[:_BEST_STARTS]
    others = np.setdiff1d(np.flatnonzero(np.isfinite(costs)), best)
    return [guess, *points[best], *points[others[:_SPREAD_STARTS]]]


def _along_the_valley(valley: Valley, samples: Samples) -> list[Values]:
    """Starts on either side of a minimum, in the direction that the log fixes least.

    Under the process noise with which the other searches start, two near minima are one. A range of one sign
    is taken by ratio, since the log often fixes a product or a quotient.
    """
    search, values = valley.search, valley.values
    box, bounded = search.box, np.flatnonzero(np.isfinite(search.unknowns.upper))
    predictor = make_predictor(search.unknowns, samples, search.scales, values)
    H = gradient_and_information(predictor, box, values)[1]
    if not np.isfinite(H).all():
        return []
    own, low, high = values[bounded], box.lower[bounded], box.upper[bounded]
    by_ratio = low * high > 0
    with np.errstate(all="ignore"):
        span = np.where(by_ratio, own * np.log(high / low), high - low)  # the range, at the present slope
    covariance = inverse(H, np.arange(predictor.slices.plant.stop))[np.ix_(bounded, bounded)]
    direction = np.linalg.eigh(covariance / np.outer(span, span))[1][:, -1]
    steps = np.outer(_JUMPS, span * direction / np.abs(direction).max())
    points = np.tile(values, (len(steps), 1))
    with np.errstate(all="ignore"):
        points[:, bounded] = np.clip(np.where(by_ratio, own * np.exp(steps / own), own + steps), low, high)
    return list(np.unique(points, axis=0))


def _settled(valley: Valley, samples: Samples) -> Valley:
    """From its own first states, so that its cost can be compared with the others'."""
    search, none = valley.search, np.zeros(len(samples.t), bool)
    predictor = search.predictor(samples, valley.values, none)
    return Valley(search, *search.descend("searching", predictor, valley.values, _MOST_STEPS)[:2])


def _past_corners(valley: Valley, samples: Samples) -> Valley:
    """The cost has a corner at each whole sample of dead time, which can hold a search."""
    search, box = valley.search, valley.search.box
    predictor = search.predictor(samples, valley.values, np.zeros(len(samples.t), bool))
    at = predictor.slices.delay
    for delay, direction in itertools.product(range(at.start, at.stop), (-1, 1)):
        for _ in range(_MOST_DELAY_MOVES):
            start = valley.values.copy()
            start[delay] = np.floor(start[delay]) + 0.5 + direction
            if not box.lower[delay] < start[delay] < box.upper[delay]:
                break
            trial = search.descend("searching", predictor, start, _CORNER_STEPS)
            if not trial.cost < valley.cost - 1:
                break
            valley = Valley(search, trial.values, trial.cost)
    return valley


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
