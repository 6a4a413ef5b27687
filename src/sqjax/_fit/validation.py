"""How well the fitted plant predicts a log."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError
from sqjax._fit.estimate import PlantEstimate, make_predictor, smooth_starts
from sqjax._fit.samples import Samples

_FEWEST_STEPS, _MOST_STEPS = 5, 50  # a judgement: fewer flatter any model, and more show mostly the noise
_MOST_SIMULATED_ROWS = 500_000  # over all the starts of a prediction


class Prediction(NamedTuple):
    """A log's sensors, and what the model makes of its inputs."""

    horizon: int | None  # in samples; None for a free simulation
    t: Float[np.ndarray, " rows"]
    measured: Float[np.ndarray, "rows p"]
    predicted: Float[np.ndarray, "rows p"]

    @property
    def error(self) -> Float[np.ndarray, " p"]:
        """The mean absolute error. It is not finite if any prediction is not."""
        seen = np.isfinite(self.measured)
        with np.errstate(all="ignore"):
            return np.where(seen, np.abs(self.measured - self.predicted), 0).sum(axis=0) / seen.sum(axis=0)

    def describe(self) -> str:
        return "free simulation" if self.horizon is None else f"prediction {self.horizon} samples ahead"


def default_horizon(found: PlantEstimate) -> int | None:
    """None for a plant that is stable where it was logged; else the time in which an error grows by e."""
    x, u = np.median(found.innovations.after, axis=0), np.median(found.predictor.samples.u, axis=0)
    A = np.nan_to_num(found.predictor.unknowns.linearise(found.values, x, u)[:, : len(x)])
    growth, h = np.real(np.linalg.eigvals(A)).max(), found.scales.sample_time
    # A mode that outlasts the log tenfold is an integrator, which a free simulation would let drift.
    if growth * h * found.predictor.samples.age().max() < -0.1:
        return None
    return int(np.clip(round(1 / max(growth * h, 1e-9)), _FEWEST_STEPS, _MOST_STEPS))


def compare(found: PlantEstimate, samples: Samples, horizon: int | None) -> Prediction:
    unknowns, values, fitted = found.predictor.unknowns, found.values, found.predictor.samples
    if np.array_equal(fitted.step, fitted.stamped_step):
        samples = samples._replace(step=samples.stamped_step)
    predictor = smooth_starts(make_predictor(unknowns, samples, found.scales, values), values)
    unmeasured = samples._replace(y=np.full_like(samples.y, np.nan))
    # Logs follow one another on the time axis.
    ends = np.maximum.reduceat(samples.t, np.flatnonzero(np.diff(samples.log, prepend=-1)))
    t = samples.t + (np.cumsum(ends) - ends)[samples.log - samples.log[0]]
    if horizon is None:
        states = predictor._replace(samples=unmeasured).run(values).before
        return Prediction(None, t, samples.y, states @ unknowns.C.T)
    # The filter needs a few rows to find the states that are not measured.
    last = np.flatnonzero(samples.age() >= horizon + len(found.scales.x))
    if not len(last):
        raise InputError(f"horizon: the log is too short to be predicted {horizon} samples ahead")
    last = last[:: -(-len(last) * (horizon + 1) // _MOST_SIMULATED_ROWS)]
    offsets = np.arange(-horizon, 1)
    windows = unmeasured.take((last[:, None] + offsets).ravel())
    windows = windows._replace(is_first=np.tile(offsets == -horizon, len(last)))
    starts = predictor.run(values).after[last - horizon]
    ahead = predictor._replace(samples=windows, starts=starts).run(values)
    return Prediction(horizon, t[last], samples.y[last], ahead.before[horizon :: horizon + 1] @ unknowns.C.T)
