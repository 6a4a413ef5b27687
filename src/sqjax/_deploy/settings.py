"""Reading a scenario for a controller, which may come with no A."""

import warnings
from typing import Any

from sqjax._check import warn_if_uncertified
from sqjax._errors import InputError, SqjaxWarning
from sqjax._scenario import Scenario
from sqjax._scenario.load import read_scenario
from sqjax._scenario.scenario import FOR_CONTROLLER


def load_for_controller(source: Any, *, own_learner: bool) -> Scenario:
    """The checked scenario, with a warning if its set is not certified."""
    scenario = read_scenario(source, context=FOR_CONTROLLER)
    if scenario.simulation.sample_time is None:
        raise InputError("simulation.sample_time: a controller needs the time between its steps")
    if not own_learner and scenario.learner.traits.reads_plant:
        raise InputError(
            f'learner.kind: "{scenario.learner.kind}" is given A, and a controller never is; '
            'use "identify" or "fixed"'
        )
    if scenario.plant.A is None:
        _warn_by_prior(scenario)
    else:
        warn_if_uncertified(scenario)
    return scenario


def _warn_by_prior(scenario: Scenario) -> None:
    """With no plant to check, a bounded prior is all that a certificate can rest on."""
    if scenario.safe_set is None:
        return
    prior, why = scenario.prior, "with no plant.A, that takes a [prior] with A and A_error"
    if prior is not None and prior.A_error is not None:
        try:
            return warn_if_uncertified(scenario.replace({"plant.A": prior.A, "plant.x0": scenario.plant.x0}))
        except InputError as error:
            why = f"with prior.A as the plant, {error}"
    warnings.warn(f"the safe set is not certified: {why}", SqjaxWarning, stacklevel=4)
