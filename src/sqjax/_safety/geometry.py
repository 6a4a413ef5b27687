"""A scenario's safe set and hazards as plain arrays, and their names for messages."""

import numpy as np
from jaxtyping import Float

from sqjax._safety.hazards import Hazards, make_hazards
from sqjax._scenario import Scenario


def own_ellipsoid(scenario: Scenario) -> Float[np.ndarray, "n n"] | None:
    """S of xᵀSx ≤ 1, if the user's set is a ball or an ellipsoid."""
    safe_set = scenario.safe_set
    if safe_set is None:
        return None
    return safe_set.S if safe_set.radius is None else np.eye(scenario.n) / safe_set.radius**2


def own_faces(scenario: Scenario) -> tuple[Float[np.ndarray, "faces n"], list[str]]:
    """F of Fx ≤ 1 for a box or a polytope, and a name for each row. A free side has no row."""
    numbers = scenario.numbers()
    if "safe_set.F" in numbers:
        F = numbers["safe_set.F"] / numbers["safe_set.g"][:, None]
        return F, [f"row {row} of safe_set.F" for row in range(len(F))]
    states = scenario.plant.state_names or [f"x[{index}]" for index in range(scenario.n)]
    sides = [
        (np.eye(scenario.n)[index] / limit, f"{state} {relation} {limit:g}")
        for index, state in enumerate(states)
        for relation, limit in (
            ("≥", numbers["safe_set.lower"][index]),
            ("≤", numbers["safe_set.upper"][index]),
        )
        if np.isfinite(limit)
    ]
    return np.array([row for row, _ in sides]), [name for _, name in sides]


def hazards_of(
    scenario: Scenario, A: Float[np.ndarray, "n n"], error: Float[np.ndarray, "..."] | None = None
) -> Hazards:
    """The scenario's inputs and disturbance, around the given A."""
    pushes, limit = None, scenario.plant.input_limit
    if (disturbance := scenario.disturbance) is not None:
        amplitude = np.broadcast_to(disturbance.amplitude, scenario.n)
        # A step or a sine moves all the states together. Random values are drawn for each.
        pushes = np.diag(amplitude) if disturbance.kind == "random" else amplitude[:, None]
    return make_hazards(
        A,
        scenario.plant.B,
        error=0.0 if error is None else error,
        pushes=pushes,
        input_limit=np.inf if limit is None else limit,
        R=scenario.cost_matrices()[1],
    )


def format_point(x: Float[np.ndarray, " n"]) -> str:
    return "[" + ", ".join(f"{value:.5g}" for value in x) + "]"
