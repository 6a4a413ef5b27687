"""The controller's first step from a given start, which is what `check` certifies a predictive filter by."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sqjax._build.blueprint import Blueprint, make_blueprint
from sqjax._control.sampled import SampledLaw
from sqjax._loop.knowledge import policy_of
from sqjax._scenario import Scenario
from sqjax._xla.compilation import arrays_of, compiled


def make_prover(scenario: Scenario) -> Callable[[np.ndarray, np.ndarray], bool]:
    """A function of a start and of the first measurement's error: whether the first input has a proof."""
    blueprint = make_blueprint(scenario)

    def is_proven(x0: Float[np.ndarray, " n"], error: Float[np.ndarray, " p"]) -> bool:
        with jax.enable_x64(True):
            step = compiled(_first_step, blueprint, x0, error, keep=True)
            return bool(step(*arrays_of(blueprint, x0, error))["is_proven"])

    return is_proven


def _first_step(blueprint: Blueprint, x0: Float[Array, " n"], error: Float[Array, " p"]) -> dict[str, Array]:
    loop = blueprint.with_values({"plant.x0": x0}).build()
    assert loop.simulation.sample_time is not None
    law = SampledLaw(policy_of(loop), loop.simulation.sample_time)
    x = x0 if loop.operating_point is None else x0 - loop.operating_point.x
    state = law.step(law.init(), (x if loop.sensors is None else loop.sensors.C @ x) + error)[1]
    return {"is_proven": jnp.logical_not(law.marks(state)[1])}
