"""The controller's first step from a given start, which is what `check` certifies a predictive filter by."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from sqjax._build.blueprint import Blueprint, make_blueprint
from sqjax._control.filters.predictive.filter import Predictive, last_plan
from sqjax._control.sampled import SampledLaw
from sqjax._loop.knowledge import policy_of
from sqjax._scenario import Scenario
from sqjax._xla.compilation import arrays_of, compiled


class FirstPlan(NamedTuple):
    """u = `first` for a sample, then aims[k] - Kx at the start of hold k, and the last row for ever after."""

    cause: np.ndarray  # why it has no proof, as a `Cause`
    first: Float[np.ndarray, " m"]
    aims: Float[np.ndarray, "holds m"]
    K: Float[np.ndarray, "m n"]
    hold: np.ndarray

    @property
    def is_proven(self) -> bool:
        return not self.cause


def make_planner(scenario: Scenario) -> Callable[[np.ndarray, np.ndarray], FirstPlan]:
    """A function of a start and of the first measurement's error."""
    blueprint = make_blueprint(scenario)

    def plan(x0: Float[np.ndarray, " n"], error: Float[np.ndarray, " p"]) -> FirstPlan:
        with jax.enable_x64(True):
            step = compiled(_first_step, blueprint, x0, error, keep=True)
            return FirstPlan(**jax.device_get(step(*arrays_of(blueprint, x0, error))))

    return plan


def _first_step(blueprint: Blueprint, x0: Float[Array, " n"], error: Float[Array, " p"]) -> dict[str, Array]:
    loop = blueprint.with_values({"plant.x0": x0}).build()
    assert loop.simulation.sample_time is not None
    law = SampledLaw(policy_of(loop), loop.simulation.sample_time)
    x = x0 if loop.operating_point is None else x0 - loop.operating_point.x
    C = law.policy.known.rig.C
    state = law.step(law.init(), (x if C is None else C @ x) + error)[1]
    assert isinstance(law.policy.safety, Predictive)
    plan, hold = last_plan(law.policy.safety, law.policy.known, state.stages["safety"])
    return {
        "cause": state.stages["safety"].cause,
        "first": plan.first,
        "aims": plan.aims,
        "K": plan.K,
        "hold": hold,
    }
