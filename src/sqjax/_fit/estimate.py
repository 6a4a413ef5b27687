"""The prediction-error fit: the plant, noise and first states that minimise ½ Σ (e²/s + log s).

The innovations e and their variances s are the Kalman predictor's. This follows one valley of the cost
to its minimum, with outliers set aside. The thresholds are judgements, between lost rows and a biased fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage, stats

from sqjax._fit.likelihood import Descent, SearchBox, Values, cost_of, descend
from sqjax._fit.predictor import Innovations, Predictor
from sqjax._fit.samples import Samples
from sqjax._fit.scales import SignalScales, resting_states
from sqjax._fit.unknowns import Unknowns, Vector

# Before its sensors are read, a first state is known to within this many times the state's size.
_START_SPREAD = 5.0
# A long log is first fitted on its most excited windows, and all of it then takes few steps.
_WINDOWS, WINDOW_ROWS = 4, 3000
_SHORT_STEPS, _MOST_STEPS = 8, 80
# A Runge-Kutta step spans at most this share of the fastest time constant: an error of 1e-5 of the change.
_STEP_SHARE, _MOST_SUBSTEPS = 0.2, 200
# A first state is estimated from at most this many rows after it, by differences of this share of its spread.
_SMOOTHED_ROWS, _DIFFERENCE = 3000, 1e-4
# The log's own times replace a regular clock if they raise the log-likelihood by this much.
_CLEARLY_BETTER = 3.0
# Rows are set aside within this many of an innovation past so many standard deviations, which chance gives in
# this share of logs. If that would be more than a small share of the log, it is the model that is at fault.
_OUTLIER_MARGIN, _OUTLYING, _FALSE_ALARMS = 4, 5.0, 0.01
_MOST_SET_ASIDE, _OUTLIER_ROUNDS = 0.05, 4
# A start-up has biased the fit if the other rows gain this much, and one for each fitted number, without it.
_START_UP_GAIN, _LONGEST_START_UP = 10.0, 500

Report = Callable[[str], None]  # is told the stage, after each pass over the log


class PlantEstimate(NamedTuple):
    predictor: Predictor  # whose starts are the estimated first states
    box: SearchBox
    scales: SignalScales
    values: Values
    converged: bool
    innovations: Innovations
    set_aside: Bool[np.ndarray, " rows"]

    @property
    def plant(self) -> Vector:
        return self.values[self.predictor.slices.plant]

    @property
    def delay(self) -> Float[np.ndarray, " m"]:
        """In samples."""
        return self.values[self.predictor.slices.delay]

    @property
    def cost(self) -> float:
        return float(self.innovations.costs.sum()) + self.box.penalty(self.values)


class Search(NamedTuple):
    unknowns: Unknowns
    scales: SignalScales
    box: SearchBox
    report: Report

    def descend(self, stage: str, predictor: Predictor, values: Values, steps: int = _MOST_STEPS) -> Descent:
        return descend(predictor, self.box, values, steps=steps, on_step=lambda: self.report(stage))

    def estimate(self, samples: Samples, values: Values) -> PlantEstimate:
        """The minimum that these values lead to, with its own outliers and its own choice of clock."""
        rows = most_excited_rows(samples, self.scales, WINDOW_ROWS)
        part, opening = samples.take(rows), _opening(samples)
        predictor, best, set_aside = self.without_outliers("fitting", part, values, np.zeros(len(rows), bool))

        # Rows that are large enough drag the fit to themselves, and then do not stand out. A start-up is the
        # usual case, so the other rows are asked whether they would prefer another plant.
        trimmed = self.predictor(part, best.values, set_aside | opening[rows])
        candidate = self.descend("checking the start", trimmed, best.values)
        is_biased = cost_of(trimmed, self.box, best.values) - candidate.cost > _START_UP_GAIN + len(values)
        if is_biased and (start_up := self.start_up(part, candidate.values, opening[rows])).any():
            predictor, best, set_aside = self.without_outliers("fitting", part, candidate.values, start_up)

        is_stamped = False
        if np.abs(part.stamped_step / part.step - 1).max() > 1e-4:
            stamped = predictor._replace(samples=predictor.samples._replace(step=part.stamped_step))
            candidate = self.descend("trying the log's own times", stamped, best.values, _SHORT_STEPS)
            if is_stamped := candidate.cost < best.cost - _CLEARLY_BETTER:
                best = candidate
        if is_stamped or len(part.t) < len(samples.t):
            samples = samples._replace(step=samples.stamped_step) if is_stamped else samples
            start_up = self.start_up(samples, best.values, opening)
            predictor, best, set_aside = self.without_outliers(
                "fitting all rows", samples, best.values, start_up
            )
        return self._ending(predictor, best, set_aside)

    def beside(self, found: PlantEstimate, values: Values) -> PlantEstimate:
        """Another minimum, on the same rows and clock, so that the two costs can be compared."""
        predictor = self.predictor(found.predictor.samples, values, found.set_aside)
        return self._ending(predictor, self.descend("trying other fits", predictor, values), found.set_aside)

    def _ending(self, predictor: Predictor, best: Descent, set_aside: np.ndarray) -> PlantEstimate:
        predictor = smooth_starts(predictor, best.values)
        innovations = predictor.run(best.values)
        return PlantEstimate(
            predictor, self.box, self.scales, best.values, best.converged, innovations, set_aside
        )

    def predictor(self, samples: Samples, values: Values, set_aside: np.ndarray) -> Predictor:
        """A row that is set aside starts a record of its own, so it tells nothing."""
        marked = samples._replace(is_first=samples.is_first | set_aside)
        return smooth_starts(make_predictor(self.unknowns, marked, self.scales, values), values)

    def without_outliers(
        self, stage: str, samples: Samples, values: Values, set_aside: np.ndarray
    ) -> tuple[Predictor, Descent, np.ndarray]:
        """A hand on the rig, or a drive that is not yet on, spoils a fit in a few rows."""
        margin, rounds = _OUTLIER_MARGIN + len(self.scales.x), 0
        while True:
            predictor = self.predictor(samples, values, set_aside)
            values = (best := self.descend(stage, predictor, values)).values
            more = set_aside | _outliers(predictor.run(values).z, margin)
            is_few = more.sum() <= _MOST_SET_ASIDE * len(more) + 2 * margin + 1
            if (more == set_aside).all() or not is_few or (rounds := rounds + 1) == _OUTLIER_ROUNDS:
                return predictor, best, set_aside
            set_aside = more

    def start_up(self, samples: Samples, values: Values, opening: np.ndarray) -> Bool[np.ndarray, " rows"]:
        z = make_predictor(self.unknowns, samples, self.scales, values).run(values).z
        return opening & _outliers(z, _OUTLIER_MARGIN + len(self.scales.x))


def _opening(samples: Samples) -> Bool[np.ndarray, " rows"]:
    """The first rows of each log, as many as may be set aside."""
    lengths = np.bincount(samples.log)
    place = np.arange(len(samples.log)) - (np.cumsum(lengths) - lengths)[samples.log]
    return place < np.minimum(_MOST_SET_ASIDE * lengths, _LONGEST_START_UP)[samples.log]


def _outliers(z: Float[np.ndarray, "rows p"], margin: int) -> Bool[np.ndarray, " rows"]:
    """The rows around each innovation that neither the model's noise nor the log's other rows can explain."""
    sizes = np.abs(z).max(axis=1)
    by_chance = max(_OUTLYING, stats.norm.isf(_FALSE_ALARMS / 2 / z.size))
    limit = max(by_chance, 2 * np.quantile(sizes, 1 - _MOST_SET_ASIDE))
    return ndimage.maximum_filter1d(sizes > limit, 2 * margin + 1)


def make_predictor(unknowns: Unknowns, samples: Samples, scales: SignalScales, values: Values) -> Predictor:
    firsts = np.flatnonzero(samples.is_first)
    readings = np.empty((len(firsts), len(scales.y)))
    for sensor, signal in enumerate(samples.y.T):
        known = np.flatnonzero(np.isfinite(signal))
        typical = unknowns.C[sensor] @ scales.centre[: len(scales.x)]
        readings[:, sensor] = np.interp(firsts, known, signal[known]) if len(known) else typical
    starts = resting_states(unknowns, values, readings, samples.u[firsts])
    predictor = Predictor(unknowns, samples, starts, _START_SPREAD * scales.x, scales.sample_time)
    return _with_substeps(predictor, values, starts[:8], samples.u[firsts[:8]])


def smooth_starts(predictor: Predictor, values: Values) -> Predictor:
    """With each start m moved to its mean given the rows that follow. With J = ∂z/∂m, that is m − P₀Jᵀz.

    The extended filter's first gains depend on m as well, so there Gauss-Newton steps follow, on a filter
    that is nearly sure of its start.
    """
    samples, spread = predictor.samples, predictor.start_spread
    early = predictor._replace(samples=samples.take(np.flatnonzero(samples.age() < _SMOOTHED_ROWS)))
    firsts, starts = np.flatnonzero(early.samples.is_first), predictor.starts
    states = starts
    for share in (1.0,) if predictor.unknowns.form.is_affine else (1.0, 0.03, 0.003):
        early = early._replace(starts=starts, start_spread=share * spread)
        base, differences = early.run(values), np.diag(_DIFFERENCE * spread)
        with np.errstate(all="ignore"):
            moved = [early._replace(starts=starts + difference).run(values).e for difference in differences]
            J = np.stack([(e - base.e) / np.sqrt(base.s) / _DIFFERENCE for e in moved], axis=-1)
            gradient = np.add.reduceat(np.einsum("kpi,kp->ki", J, base.z), firsts)
            curvature = np.add.reduceat(np.einsum("kpi,kpj->kij", J, J), firsts) if share < 1 else 0.0
            covariance = np.linalg.pinv(np.eye(len(spread)) + np.nan_to_num(curvature))
            shifts = -(covariance @ gradient[..., None])[..., 0]
            # The formula may fail, by round-off or by a nonlinearity.
            tried = early._replace(starts=starts + shifts * spread).run(values)
            loss = np.add.reduceat(tried.costs - base.costs, firsts)
        is_better = (loss < 1) & (np.abs(shifts) < 10).all(axis=1)
        starts = starts + np.where(is_better[:, None], shifts * spread, 0.0)
        states = base.after
    rows = np.linspace(0, len(states) - 1, 30).astype(int)
    return _with_substeps(predictor._replace(starts=starts), values, states[rows], early.samples.u[rows])


def _with_substeps(predictor: Predictor, values: Values, x: np.ndarray, u: np.ndarray) -> Predictor:
    if predictor.unknowns.form.is_affine:
        return predictor
    slopes = [
        predictor.unknowns.linearise(values, *point)[:, : x.shape[1]] for point in zip(x, u, strict=True)
    ]
    fastest = max((np.abs(np.linalg.eigvals(A)).max() for A in slopes if np.isfinite(A).all()), default=0.0)
    count = np.ceil(fastest * predictor.samples.step.max() / _STEP_SHARE)
    return predictor._replace(substeps=int(np.clip(count, 1, _MOST_SUBSTEPS)))


def most_excited_rows(samples: Samples, scales: SignalScales, window: int) -> Int[np.ndarray, " rows"]:
    count = len(samples.t) // window
    if count <= _WINDOWS:
        return np.arange(len(samples.t))
    windows = np.arange(count * window).reshape(count, -1)
    signals = np.hstack([samples.y / scales.y, samples.u / scales.u])
    motion = np.ma.masked_invalid(signals[windows]).std(axis=1).filled(0).sum(axis=1)
    # The best of each part of the log, which may have been excited in different ways.
    chosen = [group[motion[group].argmax()] for group in np.array_split(np.arange(count), _WINDOWS)]
    return windows[chosen].ravel()
