"""The closed loop: every part of one run."""

import reprlib
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from sqjax._control.exploration import AbstractExploration, ExplorationSignal
from sqjax._control.filters.base import AbstractFilter
from sqjax._control.known import Prior
from sqjax._control.learners.base import AbstractLearner
from sqjax._errors import InputError
from sqjax._plant.actuator import Actuator
from sqjax._plant.cost import Cost, RunningCost
from sqjax._plant.disturbances import AbstractDisturbance
from sqjax._plant.fields import number, optional
from sqjax._plant.plant import AbstractPlant, Changed, LinearPlant
from sqjax._plant.sets import AbstractSafeSet, Ellipsoid
from sqjax._plant.task import OperatingPoint, Reference, Sensors

# What each part must be, and how a message names that.
_KINDS = {
    "plant": (AbstractPlant, "a LinearPlant or a NonlinearPlant"),
    "cost": (Cost | RunningCost, "a Cost or a RunningCost"),
    "learner": (AbstractLearner, "an instance of a subclass of sqjax.AbstractLearner"),
    "safe_set": (AbstractSafeSet | None, "a Ball, an Ellipsoid, a Box, a Polytope or Constraints"),
    "safety": (AbstractFilter | None, "an instance of a subclass of sqjax.AbstractFilter"),
    "guarded": (Ellipsoid | None, "an Ellipsoid"),
    "exploration": (AbstractExploration | None, "an Exploration or an ExplorationSignal"),
    "prior": (Prior | None, "a Prior"),
    "disturbance": (AbstractDisturbance | None, "a StepDisturbance, or another of sqjax's disturbances"),
    "sensors": (Sensors | None, "Sensors"),
    "actuator": (Actuator | None, "an Actuator"),
    "operating_point": (OperatingPoint | None, "an OperatingPoint"),
    "reference": (Reference | None, "a Reference"),
}


def _as_count(value: Any) -> Any:
    if isinstance(value, jax.Array):
        return value.astype(jnp.int32)
    if value is not None and not np.array_equal(np.asarray(value).astype(np.int32), value):
        raise InputError(f"simulation: seed and max_steps must be whole numbers below 2^31, got {value!r}")
    return value if value is None else np.asarray(value, np.int32)


def _as_exploration(value: Any) -> Any:
    is_bare = callable(value) and not isinstance(value, AbstractExploration | type)
    return ExplorationSignal(f=cast(Any, value)) if is_bare else value


class Simulation(eqx.Module):
    """How long and how exactly to integrate. The arguments are the keys of `[simulation]`.

    Each step errs in x by at most atol + rtol max|x|, with every state in units of its own scale.
    """

    duration: Float[Array, ""] = number(default=30.0)
    rtol: Float[Array, ""] = optional(kw_only=True)
    atol: Float[Array, ""] = optional(kw_only=True)
    sample_time: Array | None = optional(kw_only=True)
    seed: Int[Array, ""] = eqx.field(converter=_as_count, default=0, kw_only=True)
    max_steps: Int[Array, ""] = eqx.field(converter=_as_count, default=None, kw_only=True)
    time_scale: Float[Array, ""] = optional(kw_only=True)


class ClosedLoop(eqx.Module):
    """One run, as a pytree whose leaves are its numbers. Any of them may be traced.

    A number that a part was not given is None, and gets the default of its key as the loop is simulated.
    A part that is not given is not there: no filter, and no exploration.

    Attributes:
        safe_set: The set for which the margin is reported.
        safety: The filter that guards it, or None.
        guarded: An ellipsoid inside `safe_set` for the filter to guard in its place.
        noise: The standard deviation of each sample's measurement noise: a number, or one a sensor.
        target: `"held"` or `"continuous"`: under sampling, the input whose optimal gain is aimed at.
    """

    plant: AbstractPlant
    cost: Cost | RunningCost
    learner: AbstractLearner
    simulation: Simulation
    safe_set: AbstractSafeSet | None = eqx.field(default=None, kw_only=True)
    safety: AbstractFilter | None = eqx.field(default=None, kw_only=True)
    guarded: Ellipsoid | None = eqx.field(default=None, kw_only=True)
    exploration: AbstractExploration | None = eqx.field(converter=_as_exploration, default=None, kw_only=True)
    prior: Prior | None = eqx.field(default=None, kw_only=True)
    disturbance: AbstractDisturbance | None = eqx.field(default=None, kw_only=True)
    noise: Array | None = optional(kw_only=True)
    sensors: Sensors | None = eqx.field(default=None, kw_only=True)
    actuator: Actuator | None = eqx.field(default=None, kw_only=True)
    operating_point: OperatingPoint | None = eqx.field(default=None, kw_only=True)
    reference: Reference | None = eqx.field(default=None, kw_only=True)
    target: str = eqx.field(static=True, default="held", kw_only=True)

    def __check_init__(self) -> None:
        for name, (kind, wanted) in (_KINDS | {"simulation": (Simulation, "a Simulation")}).items():
            if not isinstance(part := getattr(self, name), kind):
                raise InputError(f"{name} must be {wanted}, not {reprlib.repr(part)}")
        n, m = self.plant.sizes
        square = (
            {"cost.M": (self.cost.M, n), "cost.R": (self.cost.R, m)} if isinstance(self.cost, Cost) else {}
        )
        square |= {"plant.A": (self.plant.A, n)} if isinstance(self.plant, LinearPlant) else {}
        for key, (value, size) in (square | {"plant.x0": (self.plant.x0, n)}).items():
            if value is not None and not set(value.shape) <= {1, size}:
                wanted = (size,) * (2 if key in square else 1)
                raise InputError(f"{key} must have shape {wanted} to match the plant, not {value.shape}")
        if self.safety is not None and self.safe_set is None:
            raise InputError("safety needs a safe_set to guard")
        if self.noise is not None and self.simulation.sample_time is None:
            raise InputError("noise is a value a sample, so it needs simulation.sample_time")
        told = self.prior and self.prior.actuator
        if not isinstance(told, Actuator | None):
            raise InputError(f"prior.actuator must be an Actuator, not {reprlib.repr(told)}")
        hardware = {"actuator": self.actuator, "prior.actuator": told, "sensors": self.sensors}
        for name, part in hardware.items():
            if part is not None and self.simulation.sample_time is None:
                raise InputError(f"{name}: acts on samples, so it needs simulation.sample_time")
        if self.target not in ("held", "continuous"):
            raise InputError(f'target must be "held" or "continuous", not {self.target!r}')


def centre_of(loop: ClosedLoop) -> OperatingPoint:
    return loop.operating_point or OperatingPoint(*map(jnp.zeros, loop.plant.sizes))


def centred_plant(loop: ClosedLoop) -> AbstractPlant:
    return loop.plant if loop.operating_point is None else loop.plant.about(loop.operating_point)


def true_model(loop: ClosedLoop, changed: Changed = False) -> Float[Array, "n width"]:
    """[A B offset] of the plant at the operating point."""
    plant = centred_plant(loop)
    A, B = plant.linearise(changed)
    return jnp.column_stack(
        [A, B, plant.rate(jnp.zeros(()), jnp.zeros(len(A)), jnp.zeros(B.shape[1]), changed)]
    )
