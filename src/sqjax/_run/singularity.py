"""Which rate of a nonlinear plant stopped a run."""

import numpy as np

from sqjax._run.record import RunData
from sqjax._scenario.geometry import format_point
from sqjax._scenario.linear import input_range, operating_point
from sqjax._scenario.nonlinear import model_of
from sqjax._scenario.schema import parameters_of

# The solver stops just short of the trouble, so it is sought at these shares of each signal's size.
_PERTURBATIONS = (0.0, 1e-9, 1e-6, 1e-3)
# A rate counts as unbounded if it would cross the state's size this many times in a run: a judgement, which
# decides only the wording of a warning.
_UNBOUNDED = 1e6


def singular_rate_warnings(run: RunData) -> list[str]:
    """A warning, if a rate is not finite or not bounded where the run stopped."""
    scenario, summary = run.scenario, run.summary
    model, (x_bar, u_bar), n = model_of(scenario), operating_point(scenario), scenario.n
    if model is None or summary.end_time >= scenario.simulation.duration or not np.isfinite(summary.x).all():
        return []
    # The last input is not recorded. It is close to the gain's, or to the last that was saved.
    inputs = [u_bar + np.clip(-summary.gain @ (summary.x - x_bar), *input_range(scenario))]
    if run.series:
        inputs[:0] = run.series.u[np.isfinite(run.series.u).all(axis=1)][-1:]
    last = np.array([[summary.end_time, *summary.x, *u] for u in inputs if np.isfinite(u).all()] or [np.nan])
    if last.ndim < 2:
        return []
    sizes = np.abs(last[0]) + np.concatenate([[0], np.abs(scenario.plant.x0) + np.abs(x_bar), np.abs(u_bar)])
    sizes = np.where(sizes > 0, sizes, 1.0)
    moves = np.multiply.outer(_PERTURBATIONS, np.vstack([np.diag(sizes), -np.diag(sizes)]))
    points = (last[:, None, None] + moves).swapaxes(0, 1).reshape(-1, len(sizes))
    t, x, u = points[:, 0], points[:, 1 : n + 1], points[:, n + 1 :]
    with np.errstate(all="ignore"):
        rates = model.rate(t, x, u, parameters_of(scenario), np)
    crossings = np.abs(rates[0]) * scenario.simulation.duration / sizes[1 : n + 1]
    if (bad := np.argwhere(~np.isfinite(rates))).size:
        (point, state), fault = bad[0], "is not finite"
    elif crossings.max() > _UNBOUNDED:
        point, state, fault = 0, int(np.argmax(crossings)), "grows without bound"
    else:
        return []
    key = f"{model.key}[{state}]" if scenario.plant.equations else model.key
    return [
        f"{key}: the rate of {run.state_names[state]} {fault} at t = {t[point]:.6g}, x = "
        f"{format_point(x[point])}, u = {format_point(u[point])}, where the run stopped. Keep the state and "
        "the input from there with limits, or guard the rate with max and min"
    ]
