"""Whether any held input at all keeps a known plant within its limits, by linear programming."""

import numpy as np
from jaxtyping import Float

from sqjax._invariance.algebra import discretise, reciprocal
from sqjax._invariance.sdp import status_of
from sqjax._invariance.ties import TIE

# A programme has at most this many holds, and looks at the limits at this many points in each.
_HOLDS, _POINTS = 300, 4
# What the limits may be passed by between those points, and within the solver's tolerance.
_BETWEEN, _TOLERANCE = 1e-3, 1e-6
# An unstable plant that is lost has a peak past the range of a float, so none above this is looked for.
_CAP = 2.0
_MOST_GROWTH = 1 / _TOLERANCE  # in one hold. More would magnify the solver's error to the size of the set


def can_be_saved(
    model: Float[np.ndarray, "n columns"],
    F: Float[np.ndarray, "faces n"],
    inputs: tuple[Float[np.ndarray, " m"], Float[np.ndarray, " m"]],
    x0: Float[np.ndarray, " n"],
    *,
    sample_time: float,
    duration: float,
) -> bool | None:
    """Whether inputs within their limits can keep Fx ≤ 1 for ẋ = model (x, u, 1); None if not settled.

    No, if the first samples cannot be got through. Yes, if the whole duration can, or if the plant can be
    brought to rest, perhaps with longer holds.
    """
    samples = int(np.ceil(duration / sample_time * (1 - TIE)))
    first = _least_peak(model, F, inputs, x0, sample_time, min(samples, _HOLDS), to_rest=False)
    if first is None or first > 1 - _BETWEEN:
        return False if first is not None and first > 1 + _TOLERANCE else None
    if samples <= _HOLDS:
        return True
    for stride in np.unique(np.geomspace(1, np.ceil(samples / _HOLDS), 3).round()):
        peak = _least_peak(model, F, inputs, x0, stride * sample_time, _HOLDS, to_rest=True)
        if peak is not None and peak <= 1 - _BETWEEN:
            return True
    return None


def _least_peak(
    model: np.ndarray,
    F: np.ndarray,
    inputs: tuple[np.ndarray, np.ndarray],
    x0: np.ndarray,
    hold: float,
    count: int,
    *,
    to_rest: bool,
) -> float | None:
    """min p over the uₖ, with xₖ₊₁ = Φ(h)zₖ and FΦ(jh/4)zₖ ≤ p for j = 1…4; inf if that is over `_CAP`.

    Here zₖ = (xₖ, uₖ, 1), and Φ is the exact hold of `model`. With `to_rest`, the last z has model·z = 0.
    By an interior point method: for an unstable plant, the simplex method's bases are all but singular.
    """
    import cvxpy as cp

    # The solver's tolerances are absolute, so it is given states and inputs of about unit size.
    n, widths = len(x0), np.abs(F).max(axis=0)
    states = np.where(widths > 0, reciprocal(widths), np.maximum(np.abs(x0), 1))
    effects = hold * np.abs(model[:, n:-1] / states[:, None]).max(axis=0)
    units = np.minimum(1 / np.maximum(effects, 1e-100), np.maximum(-inputs[0], inputs[1]))
    rates = model * np.r_[states, units, 1] / states[:, None]
    with np.errstate(all="ignore"):
        times = hold * np.arange(1, _POINTS + 1) / _POINTS
        flows = np.array([discretise(rates[:, :n], rates[:, n:], time) for time in times])
    if not np.abs(flows).max() < _MOST_GROWTH:
        return None

    x, u, peak = cp.Variable((n, count + 1)), cp.Variable((len(units), count + 1)), cp.Variable(nonneg=True)
    z = cp.vstack([x, u, np.ones((1, count + 1))])
    constraints = [x[:, 0] == x0 / states, x[:, 1:] == flows[-1] @ z[:, :-1], peak <= _CAP]
    constraints += [np.vstack(F * states @ flows) @ z[:, :-1] <= peak]
    constraints += [hold * rates @ z[:, -1] == 0] * to_rest
    for sign, limits in zip((-1, 1), inputs, strict=True):
        constraints += [
            sign * u[j] <= sign * limits[j] / units[j] for j in np.flatnonzero(np.isfinite(limits))
        ]
    status = status_of(cp.Problem(cp.Minimize(peak), constraints))
    return (
        float(np.asarray(peak.value)) if status == cp.OPTIMAL else np.inf if status == cp.INFEASIBLE else None
    )
