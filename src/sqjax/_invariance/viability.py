"""Whether any held input at all keeps a known plant within its limits, by linear programming."""

from typing import Any

import numpy as np
from jaxtyping import Float

from sqjax._invariance.algebra import discretise, reciprocal
from sqjax._invariance.sdp import SETTINGS
from sqjax._invariance.ties import TIE

# Holds in a programme, and points in each at which the limits count. Judgements: more settle more, slowly.
_HOLDS, _POINTS = 300, 4
# What the limits are assumed to be passed by between those points, and within the solver's tolerance.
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
    """
    from scipy import sparse

    # The solver's tolerances are absolute, so it is given states and inputs of about unit size.
    n, widths = len(x0), np.abs(F).max(axis=0)
    # A free state has the size at which it would carry another across its own within the programme.
    states = reciprocal(widths)
    for _ in range(n):
        reach = count * hold * np.abs(model[:, :n] * reciprocal(states)[:, None]).max(axis=0)
        states = np.where(
            states > 0, states, np.where(reach > 0, np.maximum(reciprocal(reach), np.abs(x0)), 0)
        )
    # One that moves none of them does not matter.
    matters = states > 0
    model, F, x0 = (
        model[matters][:, np.r_[matters, np.ones(model.shape[1] - n, bool)]],
        F[:, matters],
        x0[matters],
    )
    n, states = len(x0), states[matters]
    effects = hold * np.abs(model[:, n:-1] / states[:, None]).max(axis=0)
    units = np.r_[states, np.minimum(1 / np.maximum(effects, 1e-100), np.maximum(-inputs[0], inputs[1])), 1]
    rates = model * units / states[:, None]
    with np.errstate(all="ignore"):
        times = hold * np.arange(1, _POINTS + 1) / _POINTS
        flows = np.array([discretise(rates[:, :n], rates[:, n:], time) for time in times])
    if not np.abs(flows).max() < _MOST_GROWTH:
        return None

    # The variables are (x, u, 1) for each hold and for the end, and then the peak.
    holds, following = sparse.eye(count, count + 1), sparse.eye(count, count + 1, k=1)
    equal = [sparse.kron(holds, flows[-1]) - sparse.kron(following, np.eye(n, len(units)))]
    equal += [sparse.kron(sparse.eye(1, count + 1, k=count), hold * rates)] * to_rest
    equal, faces = sparse.vstack(equal), sparse.kron(holds, (F * states @ flows).reshape(-1, len(units)))
    free = np.full(n, np.inf)
    sides = np.column_stack([np.r_[-free, inputs[0], 1], np.r_[free, inputs[1], 1]]) / units[:, None]
    bounds = np.vstack([np.tile(sides, (count + 1, 1)), [0, _CAP]])
    bounds[:n] = (x0 / states)[:, None]

    return _least_last(
        sparse.hstack([equal, np.zeros((n * (count + to_rest), 1))]),
        sparse.hstack([faces, -np.ones((len(F) * _POINTS * count, 1))]),
        *bounds.T,
    )


def _least_last(equal: Any, at_most: Any, lower: np.ndarray, upper: np.ndarray) -> float | None:
    """The least z[-1] with equal z = 0, at_most z ≤ 0 and lower ≤ z ≤ upper; inf if there is no such z.

    By an interior point method: for an unstable plant, the simplex method's bases are all but singular.
    """
    import clarabel
    from scipy import sparse

    each, is_fixed = sparse.csr_matrix(sparse.eye(len(lower))), lower == upper
    above, below = np.isfinite(upper) & ~is_fixed, np.isfinite(lower) & ~is_fixed
    zeros = np.append(np.zeros(equal.shape[0]), lower[is_fixed])
    room = np.concatenate([np.zeros(at_most.shape[0]), upper[above], -lower[below]])
    rows = sparse.vstack([equal, each[is_fixed], at_most, each[above], -each[below]], format="csc")
    cost = sparse.csc_matrix((len(lower), len(lower))), np.eye(1, len(lower), len(lower) - 1)[0]
    solver: Any = clarabel
    cones = [solver.ZeroConeT(len(zeros)), solver.NonnegativeConeT(len(room))]
    for changes in SETTINGS:
        settings = solver.DefaultSettings()
        for name, value in (changes | {"verbose": False}).items():
            setattr(settings, name, value)
        found = solver.DefaultSolver(*cost, rows, np.append(zeros, room), cones, settings).solve()
        if (status := str(found.status)) in ("Solved", "PrimalInfeasible"):
            return found.obj_val if status == "Solved" else np.inf
    return None
