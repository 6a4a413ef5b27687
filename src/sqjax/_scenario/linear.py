"""A scenario's plant and prior as linear models, in deviations from the operating point."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sqjax._scenario import nonlinear
from sqjax._scenario.plant_keys import PARAMETERS, RANGES
from sqjax._scenario.schema import AbstractScenario, model_key, parameters_of, ranges_of


class Linearisation(NamedTuple):
    """ẋ = Ax + Bu + offset."""

    A: Float[np.ndarray, "n n"]
    B: Float[np.ndarray, "n m"]
    offset: Float[np.ndarray, " n"]


class PriorBounds(NamedTuple):
    """All that a controller is told of the plant. Each error bounds its matrix entry by entry."""

    A: Float[np.ndarray, "n n"] | None
    B: Float[np.ndarray, "n m"]
    offset: Float[np.ndarray, " n"]
    A_error: Float[np.ndarray, "n n"] | None  # None if A is only a guess
    B_error: Float[np.ndarray, "n m"] | None  # None if B is only a guess, and zero if it is known
    offset_error: Float[np.ndarray, " n"]  # zero if no offset is stated
    # From ranges, a second account of the errors in [A B offset], as in the controller's `Prior`: a sum of
    # `directions`, each times a number in [-1, 1], and then an entrywise `remainder`. Both accounts hold.
    directions: Float[np.ndarray, "ranges n n+m+1"] | None = None
    remainder: Float[np.ndarray, "n n+m+1"] | None = None


def has_plant(scenario: AbstractScenario) -> bool:
    if model_key(scenario):
        return not nonlinear.unknown_parameters(scenario)
    return scenario.plant.A is not None and scenario.plant.B is not None


def true_plants(scenario: AbstractScenario) -> dict[str, Linearisation]:
    """Each plant that the run meets, by the key that states it. Only for checks and reports."""
    if key := model_key(scenario):
        return {key: _split(nonlinear.linearisation(scenario, operating_point(scenario)))}
    plant, change = scenario.plant, scenario.plant.change
    first = Linearisation(plant.A, plant.B, _or_zeros(plant.offset, scenario.n))
    if change is not None and change.time < scenario.simulation.duration:
        return {"plant.A": first, "plant.change.A": first._replace(A=change.A)}
    return {"plant.A": first}


def prior_bounds(scenario: AbstractScenario) -> PriorBounds:
    n, m, prior = scenario.n, scenario.m, scenario.prior
    if prior is not None and prior.parameters:
        found = nonlinear.derived_prior(scenario, operating_point(scenario))
        centre, error, more = _split(found.centre), _split(found.error), _or_zeros(prior.offset_error, n)
        return PriorBounds(
            *centre._replace(offset=centre.offset + _or_zeros(prior.offset, n)),
            *error._replace(offset=error.offset + more),
            directions=found.directions,
            remainder=found.remainder + np.outer(more, np.eye(n + m + 1)[-1]),
        )
    if prior is None:
        return PriorBounds(
            None, _known_input_matrix(scenario), np.zeros(n), None, np.zeros((n, m)), np.zeros(n)
        )
    is_guess = prior.B is not None and prior.B_error is None
    return PriorBounds(
        A=prior.A,
        B=_known_input_matrix(scenario) if prior.B is None else prior.B,
        offset=_or_zeros(prior.offset, n),
        A_error=None if prior.A_error is None else _or_zeros(prior.A_error, (n, n)),
        B_error=None if is_guess else _or_zeros(prior.B_error, (n, m)),
        offset_error=_or_zeros(prior.offset_error, n),
    )


def model_keys(scenario: AbstractScenario) -> frozenset[str]:
    """The numeric keys that move `prior_bounds` by way of a nonlinear plant."""
    if not model_key(scenario):
        return frozenset()
    ranges, point = ranges_of(scenario), {"operating_point.x", "operating_point.u"}
    if not ranges and scenario.prior is not None and scenario.prior.B is not None:
        return frozenset()
    known = {PARAMETERS + name for name in parameters_of(scenario) if name not in ranges}
    return frozenset(known | point | {RANGES + name for name in ranges})


def operating_point(scenario: AbstractScenario) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " m"]]:
    point = scenario.operating_point
    x, u = (None, None) if point is None else (point.x, point.u)
    return _or_zeros(x, scenario.n), _or_zeros(u, scenario.m)


def start(scenario: AbstractScenario) -> Float[np.ndarray, " n"]:
    return scenario.plant.x0 - operating_point(scenario)[0]


def input_range(scenario: AbstractScenario) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """The least and the greatest deviation of each input; infinite where it has no limit."""
    plant, centre = scenario.plant, operating_point(scenario)[1]
    limit = np.inf if plant.input_limit is None else plant.input_limit
    lower = -limit if plant.input_lower is None else plant.input_lower
    return lower - centre, (limit if plant.input_upper is None else plant.input_upper) - centre


def _known_input_matrix(scenario: AbstractScenario) -> Float[np.ndarray, "n m"]:
    key = model_key(scenario)
    return true_plants(scenario)[key].B if key else scenario.plant.B


def _split(matrix: Float[np.ndarray, "n columns"]) -> Linearisation:
    return Linearisation(matrix[:, : len(matrix)], matrix[:, len(matrix) : -1], matrix[:, -1])


def _or_zeros(value: np.ndarray | None, shape: int | tuple[int, int]) -> np.ndarray:
    return np.zeros(shape) + (0.0 if value is None else value)
