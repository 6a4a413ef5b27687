"""The closed loop: every part of one run."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sqjax._control.exploration import Exploration
from sqjax._control.filters.base import AbstractFilter
from sqjax._control.known import Prior
from sqjax._control.learners.base import AbstractLearner
from sqjax._control.learners.fixed import LQR, KnownModel
from sqjax._control.optimum import optimum
from sqjax._control.policy import Policy, make_policy
from sqjax._control.specification import Specification
from sqjax._errors import InputError
from sqjax._numerics.algebra import as_float, as_optional_float
from sqjax._plant.cost import Cost
from sqjax._plant.disturbances import AbstractDisturbance
from sqjax._plant.plant import AbstractPlant, Changed, LinearPlant
from sqjax._plant.sets import AbstractSafeSet, Ellipsoid
from sqjax._plant.task import OperatingPoint, Reference, Sensors

# A cost then has about seven digits. The steps allow for half an hour at 1 kHz.
RTOL = 1e-7
ATOL = 1e-12
MAX_STEPS = 2_000_000
TOLD = ("cost", "target", "safe_set", "prior", "sensors", "operating_point", "reference", "noise")


def _as_integer(value: int | Array) -> Array:
    return jnp.asarray(value).astype(jnp.int32)


class Simulation(eqx.Module):
    """How long and how exactly to integrate, and the controller's clock if it is sampled.

    Each step errs in x by at most atol + rtol max|x|, with every state in units of its own scale.
    """

    duration: Float[Array, ""] = eqx.field(converter=as_float)
    rtol: Float[Array, ""] = eqx.field(converter=as_float, default=RTOL, kw_only=True)
    atol: Float[Array, ""] = eqx.field(converter=as_float, default=ATOL, kw_only=True)
    sample_time: Array | None = eqx.field(converter=as_optional_float, default=None, kw_only=True)
    seed: Int[Array, ""] = eqx.field(converter=_as_integer, default=0, kw_only=True)
    max_steps: Int[Array, ""] = eqx.field(converter=_as_integer, default=MAX_STEPS, kw_only=True)


class ClosedLoop(eqx.Module):
    """One run, as a pytree whose leaves are its numbers.

    Attributes:
        safe_set: The set for which the margin is reported.
        safety: The filter that guards it, or None.
        guarded: An ellipsoid inside `safe_set` for the filter to guard in its place.
        noise: The standard deviation of each sample's measurement noise: a number, or one a sensor.
        target: `"held"` or `"continuous"`: under sampling, the input whose optimal gain is aimed at.
    """

    plant: AbstractPlant
    cost: Cost
    learner: AbstractLearner
    simulation: Simulation
    safe_set: AbstractSafeSet | None = eqx.field(default=None, kw_only=True)
    safety: AbstractFilter | None = eqx.field(default=None, kw_only=True)
    guarded: Ellipsoid | None = eqx.field(default=None, kw_only=True)
    exploration: Exploration | None = eqx.field(default=None, kw_only=True)
    prior: Prior | None = eqx.field(default=None, kw_only=True)
    disturbance: AbstractDisturbance | None = eqx.field(default=None, kw_only=True)
    noise: Array | None = eqx.field(converter=as_optional_float, default=None, kw_only=True)
    sensors: Sensors | None = eqx.field(default=None, kw_only=True)
    operating_point: OperatingPoint | None = eqx.field(default=None, kw_only=True)
    reference: Reference | None = eqx.field(default=None, kw_only=True)
    target: str = eqx.field(static=True, default="held", kw_only=True)

    def __check_init__(self) -> None:
        A, B = self.plant.linearise()
        if B.ndim != 2:
            raise InputError(f"plant.B must be a matrix (states x inputs), not of shape {B.shape}")
        n, m = B.shape
        expected = {
            "plant.A": (A, (n, n)),
            "plant.x0": (self.plant.x0, (n,)),
            "cost.M": (self.cost.M, (n, n)),
            "cost.R": (self.cost.R, (m, m)),
        }
        for key, (value, shape) in expected.items():
            if value.shape != shape:
                raise InputError(f"{key} must have shape {shape} to match plant.B, not {value.shape}")
        if self.safety is not None and self.safe_set is None:
            raise InputError("safety needs a safe_set to guard")
        if self.noise is not None and self.simulation.sample_time is None:
            raise InputError("noise is a value a sample, so it needs simulation.sample_time")


def centred_plant(loop: ClosedLoop) -> AbstractPlant:
    return loop.plant if loop.operating_point is None else loop.plant.about(loop.operating_point)


def true_model(loop: ClosedLoop, changed: Changed = False) -> Float[Array, "n width"]:
    """[A B offset] of the plant at the operating point."""
    plant = centred_plant(loop)
    A, B = plant.linearise(changed)
    return jnp.column_stack(
        [A, B, plant.rate(jnp.zeros(()), jnp.zeros(len(A)), jnp.zeros(B.shape[1]), changed)]
    )


def policy_of(loop: ClosedLoop, *, changed: bool = False) -> Policy:
    """The control law. Only the yardstick is given the plant: its first, or the one it has `changed` to."""
    plant, disturbance, is_yardstick = loop.plant, loop.disturbance, isinstance(loop.learner, LQR)
    guess = loop.prior and loop.prior.B
    bound: dict[str, Any] = {} if disturbance is None else {disturbance.bound_name: disturbance.amplitude}
    spec = Specification(
        B=centred_plant(loop).linearise()[1] if guess is None else guess,
        duration=loop.simulation.duration,
        sample_time=loop.simulation.sample_time,
        **{name: getattr(plant, name) for name in ("x0", "input_limit", "input_lower", "input_upper")},
        **{name: getattr(loop, name) for name in TOLD},
        **bound,
    )
    policy = make_policy(
        spec, learner=loop.learner, safety=loop.safety, guarded=loop.guarded, exploration=loop.exploration
    )
    if not is_yardstick:
        return policy
    model = true_model(loop, changed)
    complete = (
        disturbance is None
        and guess is None
        and policy.known.rig.limits is None
        and isinstance(plant, LinearPlant)
    )
    return dataclasses.replace(policy, learner=KnownModel(model, optimum(policy.known, model).K, complete))
