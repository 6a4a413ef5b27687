"""A scenario's formulas: the constraints of its set, and the basis of its learner."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError
from sqjax._nonlinear.formulas import ParsedFormulas, read_formulas
from sqjax._scenario.plant_keys import PARAMETERS
from sqjax._scenario.schema import AbstractScenario, parameters_of, ranges_of

CONSTRAINTS, BASIS = "safe_set.h", "learner.basis"


def formula_texts(scenario: AbstractScenario) -> dict[str, tuple[str, ...]]:
    """By key."""
    given = {CONSTRAINTS: scenario.safe_set and scenario.safe_set.h, BASIS: scenario.learner.basis}
    return {key: texts for key, texts in given.items() if texts}


def formulas_of(scenario: AbstractScenario) -> dict[str, ParsedFormulas]:
    names = (
        scenario._state_names,
        scenario._input_names,
        tuple(parameters_of(scenario)),
        tuple(ranges_of(scenario)),
    )
    return {key: read_formulas(key, texts, *names) for key, texts in formula_texts(scenario).items()}


def has_constraints(scenario: AbstractScenario) -> bool:
    return CONSTRAINTS in formula_texts(scenario)


def constraints_at(
    scenario: AbstractScenario,
    t: float | np.ndarray,
    x: Float[np.ndarray, "... n"],
    parameters: Mapping[str, np.ndarray] | None = None,
) -> Float[np.ndarray, "... constraints"]:
    """Each h, in the plant's own coordinates. The `parameters` are by default the scenario's."""
    with np.errstate(all="ignore"):
        given = parameters or {name: np.float64(value) for name, value in parameters_of(scenario).items()}
        return formulas_of(scenario)[CONSTRAINTS](np.asarray(t, float), x, given, np)


def check_start(scenario: AbstractScenario, batch: Mapping[str, np.ndarray]) -> None:
    """Refuse a batch in which a member does not start strictly inside its constraints."""
    if not has_constraints(scenario):
        return
    starts, parameters = (
        batch["plant.x0"],
        {name: batch[PARAMETERS + name] for name in parameters_of(scenario)},
    )
    values = constraints_at(scenario, 0.0, starts, parameters)
    for member, at in np.argwhere(~(values > 0)):
        start = ", ".join(f"{value:.6g}" for value in starts[member % len(starts)])
        place = "is not strictly inside the safe set" if values[member, at] <= 0 else "has no margin"
        raise InputError(
            f"plant.x0: [{start}] {place}: there {CONSTRAINTS}[{at}] is {values[member, at]:.6g}, and "
            "it must be positive"
        )
