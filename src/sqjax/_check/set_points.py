"""Whether each set point has a steady state, and whether that is within the limits."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from sqjax._invariance.algebra import reciprocal
from sqjax._invariance.ties import exceeds, first_largest
from sqjax._nonlinear.model import mean_across
from sqjax._scenario import Scenario
from sqjax._scenario.formulas import CONSTRAINTS, constraints_at, has_constraints
from sqjax._scenario.geometry import format_point, has_faces, own_ellipsoid, own_faces
from sqjax._scenario.linear import Linearisation, input_range, operating_point, true_plants
from sqjax._scenario.nonlinear import model_of
from sqjax._scenario.schema import parameters_of

_NEWTON_STEPS = 40  # far more than convergence takes, as a step that leaves the model's domain is halved
# Shares of the largest singular value, and of an equation's terms, below which there is only round-off.
_RANK_TOLERANCE, _RESIDUAL = 1e-10, 1e-7

Point = Float[np.ndarray, " size"]
"""[x; u], from the operating point."""
Rates = Callable[[Point, Point], tuple[np.ndarray, np.ndarray]]
"""The rates at a point whose entries have these sizes, and their Jacobian."""


def judge_set_points(scenario: Scenario) -> list[str]:
    """A warning for each set point that the true plant cannot rest at."""
    if (reference := scenario.reference) is None:
        return []
    found, plants, H = [], true_plants(scenario), reference.output
    change, ends = scenario.plant.change, [*reference.times[1:], np.inf]
    for step, (t, r) in enumerate(zip(reference.times, reference.values, strict=True)):
        if t >= scenario.simulation.duration:
            break
        # The plant that is there when the set point ends.
        plant = list(plants.values())[-1 if change is not None and change.time < ends[step] else 0]
        point = _steady_state(scenario, _rates(scenario, plant, t), H, r - H @ operating_point(scenario)[0])
        name = f"reference.values[{step}] = {format_point(r)}"
        if point is None:
            found.append(
                f"{name} cannot be held: no steady state of the plant was found with that output. Choose "
                "other values, or outputs that the inputs can hold still, and no more of them than inputs."
            )
        elif broken := _broken_limit(scenario, point, t):
            found.append(f"{name} cannot be reached within the limits: its steady state {broken}.")
    return found


def _rates(scenario: Scenario, plant: Linearisation, t: float) -> Rates:
    model, centre, n = model_of(scenario), np.concatenate(operating_point(scenario)), scenario.n

    def rates(point: Point, sizes: Point) -> tuple[np.ndarray, np.ndarray]:
        if model is None:
            return np.hstack(plant[:2]) @ point + plant.offset, np.hstack(plant[:2])
        at, parameters, rate = centre + point, parameters_of(scenario), model.rate
        with np.errstate(all="ignore"):
            mean = mean_across(lambda at: rate(t, at[:n], at[n:], parameters, np), at, sizes)
            return mean, model.linearise(at[:n], at[n:], parameters, np)[:, :-1]

    return rates


def _steady_state(scenario: Scenario, rates: Rates, H: np.ndarray, r: np.ndarray) -> Point | None:
    """The one of least cost with Hx = r, by Newton's method from the operating point."""
    from scipy.linalg import block_diag, null_space

    point, weight = np.zeros(scenario.n + scenario.m), block_diag(*scenario.cost_matrices())
    last = sizes = point
    for _ in range(_NEWTON_STEPS):
        rate, jacobian = rates(point, sizes)
        if not (np.isfinite(rate).all() and np.isfinite(jacobian).all()):
            point = (point + last) / 2
            continue
        rows = np.vstack([jacobian, np.hstack([H, np.zeros((len(H), scenario.m))])])
        wanted = np.concatenate([jacobian @ point - rate, r])
        # Columns, and then rows, of unit size take the units out of the rank.
        units = reciprocal(np.abs(rows).max(axis=0), of_zero=1.0)
        per_row = reciprocal(np.abs(rows * units).max(axis=1), of_zero=1.0)
        rows, wanted = rows * units * per_row[:, None], wanted * per_row
        scaled = np.linalg.lstsq(rows, wanted, rcond=_RANK_TOLERANCE)[0]
        is_met = np.abs(rows @ scaled - wanted).max() <= _RESIDUAL * np.abs(wanted).max()
        free, better = null_space(rows, rcond=_RANK_TOLERANCE) * units[:, None], scaled * units
        better -= free @ np.linalg.lstsq(free.T @ weight @ free, free.T @ weight @ better)[0]
        if np.abs((better - point) / units).max() <= _RESIDUAL * np.abs(better / units).max():
            return better if is_met else None
        last, point, sizes = point, better, units * np.abs(better / units).max()
    return None


def _broken_limit(scenario: Scenario, point: Point, t: float) -> str | None:
    (x, u), (lower, upper) = np.split(point, [scenario.n]), input_range(scenario)
    x_bar, u_bar = operating_point(scenario)
    for at in np.flatnonzero(~exceeds(np.where(u < 0, -lower, upper), np.abs(u))):
        limit = (lower if u[at] < 0 else upper)[at] + u_bar[at]
        return f"needs {scenario._input_names[at]} = {u[at] + u_bar[at]:.5g}, and the limit is {limit:.5g}"
    state = format_point(np.where(np.abs(x) > _RANK_TOLERANCE * np.abs(x).max(), x, 0.0) + x_bar)
    if has_faces(scenario):
        F, names = own_faces(scenario)
        passed = names[first_largest(np.maximum(F @ x, 0))]
        return None if exceeds(1, (F @ x).max()) else f"x = {state} is not strictly within {passed}"
    if has_constraints(scenario):
        values = constraints_at(scenario, t, x + x_bar)
        return (
            None
            if values.min() > 0
            else f"x = {state} is not strictly within {CONSTRAINTS}[{values.argmin()}]"
        )
    S = own_ellipsoid(scenario)
    return None if S is None or exceeds(1, x @ S @ x) else f"x = {state} is not inside the safe set"
