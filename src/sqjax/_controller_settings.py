"""Reading a scenario for a controller, which may come with no A."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sqjax._errors import InputError, SqjaxWarning
from sqjax._safety import warn_if_uncertified
from sqjax._scenario import Scenario, load_scenario
from sqjax._scenario.intake import Intake
from sqjax._scenario.numeric import Numeric
from sqjax._scenario.toml import read_toml


def load_for_controller(source: Any, *, own_learner: bool) -> Scenario:
    """The checked scenario, with a warning if its set is not certified. Its plant.A may be a stand-in."""
    stand_in = _stand_in_for_a(source)
    scenario = load_scenario(source, set=stand_in)
    if scenario.simulation.sample_time is None:
        raise InputError("simulation.sample_time: a controller needs the time between its steps")
    if not own_learner and scenario.learner.kind == "lqr":
        raise InputError(
            'learner.kind: "lqr" is given A, and a controller never is; use "identify" or "fixed"'
        )
    if stand_in:
        _warn_by_prior(scenario)
    else:
        warn_if_uncertified(scenario)
    return scenario


def _stand_in_for_a(source: Any) -> dict[str, np.ndarray]:
    """A stable A of the right size, for a source that gives B alone: a scenario cannot be without one."""
    is_file = isinstance(source, str | os.PathLike)
    tables = read_toml(Path(source)) if is_file else source
    plant = tables.get("plant") if isinstance(tables, Mapping) else None
    if not isinstance(plant, Mapping) or any(plant.get(key) is not None for key in ("A", "file", "system")):
        return {}
    if (B := plant.get("B")) is None:
        raise InputError("plant.B: missing; a controller has to know how its inputs act")
    if isinstance(B, str | os.PathLike):
        B = Intake(Path(source).parent if is_file else Path(), ()).matrix("plant.B", os.fspath(B))
    try:
        return {"plant.A": -np.eye(len(np.atleast_1d(Numeric(("n m",)).parse(B))))}
    except ValueError as error:
        raise InputError(f"plant.B: {error}") from None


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
