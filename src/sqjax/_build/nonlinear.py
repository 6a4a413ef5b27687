"""The numbers that follow from a nonlinear plant: its true linear model, and the prior of its ranges.

They are worked out once, in NumPy, and again inside a trace only if a key that they follow is varied. So a
controller is given plain matrices, and neither equations nor parameters.
"""

from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from sqjax._control.known import Prior
from sqjax._errors import InputError
from sqjax._loop.closed_loop import ClosedLoop
from sqjax._nonlinear.model import AbstractModel
from sqjax._nonlinear.plant import NonlinearPlant
from sqjax._nonlinear.ranges import DerivedPrior, derive_prior
from sqjax._plant.fields import replaced
from sqjax._plant.task import OperatingPoint
from sqjax._scenario import Scenario
from sqjax._scenario.linear import has_plant, operating_point
from sqjax._scenario.nonlinear import derived_prior, linearisation
from sqjax._scenario.plant_keys import PARAMETERS, RANGES
from sqjax._scenario.schema import ranges_of

# The rest of the derived prior. It has a table of its own, as a stated prior.offset is added to it.
DERIVED = "prior.derived."


def model_numbers(scenario: Scenario) -> dict[str, np.ndarray]:
    point = operating_point(scenario)
    numbers = _of_plant(linearisation(scenario, point)) if has_plant(scenario) else {}
    return numbers | (_of_prior(derived_prior(scenario, point)) if ranges_of(scenario) else {})


def follow_changes(
    model: AbstractModel, numbers: Mapping[str, Any], changed: Collection[str]
) -> tuple[dict[str, Array], tuple[int, ...] | None]:
    """What the `changed` keys put out of date, and the prior's `uncertain` if that is among it."""
    moved = [key for key in changed if key.startswith((PARAMETERS, RANGES, "operating_point."))]
    if not moved:
        return {}, None
    parameters, ranges = (_family(numbers, prefix) for prefix in (PARAMETERS, RANGES))
    n, m = numbers["plant.B"].shape
    x, u = (
        jnp.asarray(numbers.get(f"operating_point.{name}", np.zeros(size)), float)
        for name, size in (("x", n), ("u", m))
    )
    fresh = _of_plant(_linearise(model, x, u, parameters, jnp))
    if not ranges or all(key.removeprefix(PARAMETERS) in ranges for key in moved):
        return fresh, None
    prior = _derive(
        model, x, u, {name: parameters[name] for name in parameters if name not in ranges}, ranges, jnp
    )
    return fresh | _of_prior(prior), _uncertain(prior)


def with_prior_worked_out(loop: ClosedLoop) -> ClosedLoop:
    """For a loop made of parts: what follows from the prior's ranges, and its `uncertain` entries."""
    prior, (n, m) = loop.prior, loop.plant.sizes
    if prior is None or prior.uncertain or prior.stated is not None:
        return loop
    if not prior.parameters:
        return replaced(
            loop,
            {"prior": replaced(prior, {"uncertain": uncertain_entries(prior.A_error, prior.B_error, n, m)})},
        )
    if not isinstance(loop.plant, NonlinearPlant):
        raise InputError(
            "prior.parameters: are those of a NonlinearPlant; bound a LinearPlant by prior.A_error"
        )
    if any(getattr(prior, name) is not None for name in ("A", "A_error", "B", "B_error")):
        raise InputError("prior.parameters: give either the ranges or the matrices")
    for name, ends in prior.parameters.items():
        if ends.shape != (2,) or name not in (
            *loop.plant.parameters,
            *vars(loop.plant.function or loop.plant),
        ):
            raise InputError(f"{RANGES}{name}: expected [low, high] for one of plant.parameters")
    return replaced(loop, {"prior": _prior_of_ranges(loop.plant, prior, loop.operating_point)})


@eqx.filter_jit
def _prior_of_ranges(plant: NonlinearPlant, stated: Prior, point: OperatingPoint | None) -> Prior:
    ranges = stated.parameters or {}
    x, u = (
        jnp.zeros(size) if (at := getattr(point, name, None)) is None else at
        for name, size in zip("xu", plant.sizes, strict=True)
    )
    known = {name: value for name, value in plant.parameters.items() if name not in ranges}
    found = derive_prior(plant.model, x, u, known, ranges, jnp)
    return with_derived(replaced(stated, {"uncertain": _uncertain(found)}), _of_prior(found))


def uncertain_entries(A_error: Any, B_error: Any, n: int, m: int) -> tuple[int, ...]:
    """An observer has a state for each, so they are structure. Every entry of a traced bound counts."""
    bounds = [
        0 if bound is None else 1 if isinstance(bound, Tracer) else np.asarray(bound)
        for bound in (A_error, B_error)
    ]
    return tuple(
        np.flatnonzero(np.hstack([np.zeros((n, n)) + bounds[0], np.zeros((n, m)) + bounds[1]])).tolist()
    )


def _uncertain(prior: DerivedPrior) -> tuple[int, ...]:
    width = prior.centre.shape[1] - 1
    places = (divmod(entry, width + 1) for entry in prior.entries)
    return tuple(row * width + at for row, at in places if at < width)


def with_derived(stated: Prior, numbers: Mapping[str, Array]) -> Prior:
    """The prior of the scenario's keys, with the offset and the directions that its ranges give."""
    if f"{DERIVED}offset" not in numbers:
        return stated
    offset, error, directions, remainder = (
        numbers[DERIVED + name] for name in ("offset", "offset_error", "directions", "remainder")
    )
    more = 0.0 if stated.offset_error is None else stated.offset_error
    return Prior(
        *(numbers[f"prior.{name}"] for name in ("A", "A_error", "B", "B_error")),
        offset=offset if stated.offset is None else offset + stated.offset,
        offset_error=error + more,
        directions=directions,
        remainder=jnp.column_stack([remainder[:, :-1], remainder[:, -1] + more]),
        parameters=stated.parameters,
        actuator=stated.actuator,
        stated=Prior(offset=stated.offset, offset_error=stated.offset_error, parameters=stated.parameters),
        uncertain=stated.uncertain,
    )


_derive = eqx.filter_jit(derive_prior)
_linearise = eqx.filter_jit(lambda model, *arguments: model.linearise(*arguments))


def _family(numbers: Mapping[str, Any], prefix: str) -> dict[str, Array]:
    return {
        key.removeprefix(prefix): jnp.asarray(numbers[key], float)
        for key in numbers
        if key.startswith(prefix)
    }


def _of_plant(matrix: Any) -> dict[str, Any]:
    return {"plant.A": matrix[:, : len(matrix)], "plant.B": matrix[:, len(matrix) : -1]}


def _of_prior(prior: DerivedPrior) -> dict[str, Any]:
    n, numbers = len(prior.centre), {}
    for name, columns in (("prior.A", slice(n)), ("prior.B", slice(n, -1)), (f"{DERIVED}offset", -1)):
        numbers |= {name: prior.centre[:, columns], f"{name}_error": prior.error[:, columns]}
    return numbers | {f"{DERIVED}directions": prior.directions, f"{DERIVED}remainder": prior.remainder}
