"""A scenario's safe set and hazards as plain arrays, and their names for messages."""

import functools

import numpy as np
from jaxtyping import Float

from sqjax._invariance.authority import inverse_sizes
from sqjax._invariance.hazards import Hazards, make_hazards
from sqjax._scenario.kinds import SETS
from sqjax._scenario.linear import Linearisation, input_range, operating_point, prior_bounds
from sqjax._scenario.rules import centred
from sqjax._scenario.schema import AbstractScenario


def own_ellipsoid(scenario: AbstractScenario) -> Float[np.ndarray, "n n"] | None:
    """S of xᵀSx ≤ 1, if the user's set is a ball or an ellipsoid."""
    if scenario.safe_set is None or (quadric := (kind := SETS[scenario.safe_set.kind]).quadric) is None:
        return None
    return quadric(scenario.n, *(getattr(scenario.safe_set, name) for name in kind.keys))


def has_faces(scenario: AbstractScenario) -> bool:
    return scenario.safe_set is not None and SETS[scenario.safe_set.kind].faces is not None


def own_faces(scenario: AbstractScenario) -> tuple[Float[np.ndarray, "faces n"], list[str]]:
    """F of Fx ≤ 1 for a box or a polytope, and a name for each row. A free side has no row."""
    safe_set = scenario.safe_set
    assert safe_set is not None
    kind = SETS[safe_set.kind]
    assert kind.faces is not None
    numbers = centred(scenario.numbers())
    F = kind.faces(*(numbers[f"safe_set.{name}"] for name in kind.keys))
    names = [f"row {row} of safe_set.F" for row in range(len(F))]
    if safe_set.lower is not None and safe_set.upper is not None:
        states = scenario.plant.state_names or [f"x[{index}]" for index in range(scenario.n)]
        sides = zip(states, safe_set.lower, safe_set.upper, strict=True)
        names = [name for x, low, high in sides for name in (f"{x} ≥ {low:g}", f"{x} ≤ {high:g}")]
    rows = np.flatnonzero(F.any(axis=1))
    return F[rows], [names[row] for row in rows]


def per_size_of(scenario: AbstractScenario) -> Float[np.ndarray, " n"]:
    """The scale against which the guard of a box or a polytope judges authority."""
    return inverse_sizes(own_faces(scenario)[0], scenario.cost_matrices()[0])


def input_limits(scenario: AbstractScenario) -> Float[np.ndarray, " m"]:
    """How far each input can go either way from the operating point."""
    lower, upper = input_range(scenario)
    return np.minimum(-lower, upper)


def hazards_of(
    scenario: AbstractScenario, plant: Linearisation | None = None, *, A: np.ndarray | None = None
) -> Hazards:
    """Of one true plant, or else of all that the prior allows, with `A` for its own if that is given.

    The guard steers them all through the prior's B.
    """
    prior, pushes = prior_bounds(scenario), None
    if (disturbance := scenario.disturbance) is not None:
        amplitude = np.broadcast_to(disturbance.amplitude, scenario.n)
        # A step or a sine moves all the states together. Random values are drawn for each.
        pushes = np.diag(amplitude) if disturbance.kind == "random" else amplitude[:, None]
    (lower, upper), R = input_range(scenario), scenario.cost_matrices()[1]
    make = functools.partial(
        make_hazards, B=prior.B, pushes=pushes, input_lower=lower, input_upper=upper, R=R
    )
    if plant is not None:
        return make(plant.A, B_error=np.abs(plant.B - prior.B), offset=plant.offset)
    A = prior.A if A is None else A
    assert A is not None
    return make(
        A,
        error=0.0 if prior.A_error is None else prior.A_error,
        B_error=0.0 if prior.B_error is None else prior.B_error,
        offset=prior.offset,
        offset_error=prior.offset_error,
    )


def format_state(scenario: AbstractScenario, deviation: Float[np.ndarray, " n"]) -> str:
    return format_point(deviation + operating_point(scenario)[0])


def format_point(x: Float[np.ndarray, " n"]) -> str:
    return "[" + ", ".join(f"{value:.5g}" for value in x) + "]"
