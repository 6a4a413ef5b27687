"""The numbers that follow from a nonlinear plant: its true linear model, and the prior of its ranges.

They are worked out once, in NumPy, and again inside a trace only if a key that they follow is varied. So a
controller is given plain matrices, and neither equations nor parameters.
"""

from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sqjax._control.known import Prior
from sqjax._nonlinear.model import AbstractModel
from sqjax._nonlinear.ranges import DerivedPrior, derive_prior
from sqjax._scenario import Scenario
from sqjax._scenario.linear import has_plant, operating_point
from sqjax._scenario.nonlinear import derived_prior, linearisation
from sqjax._scenario.schema import ranges_of
from sqjax._scenario.plant_keys import PARAMETERS, RANGES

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
    known = {name: value for name, value in parameters.items() if name not in ranges}
    prior = _derive(model, x, u, known, ranges, jnp)
    places = (divmod(entry, n + m + 1) for entry in prior.entries)
    return fresh | _of_prior(prior), tuple(row * (n + m) + at for row, at in places if at < n + m)


def with_derived(stated: Prior, numbers: Mapping[str, Array]) -> Prior:
    """The prior of the scenario's keys, with the offset and the directions that its ranges give."""
    if f"{DERIVED}offset" not in numbers:
        return stated
    offset, error, directions, remainder = (
        numbers[DERIVED + name] for name in ("offset", "offset_error", "directions", "remainder")
    )
    more = 0.0 if stated.offset_error is None else stated.offset_error
    return Prior(
        stated.A,
        stated.A_error,
        stated.B,
        stated.B_error,
        offset=offset if stated.offset is None else offset + stated.offset,
        offset_error=error + more,
        directions=directions,
        remainder=jnp.column_stack([remainder[:, :-1], remainder[:, -1] + more]),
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
