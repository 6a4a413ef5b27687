"""The closed loop: every part of one run."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sqjax._control.exploration import Exploration
from sqjax._control.filters.base import AbstractFilter
from sqjax._control.known import Prior
from sqjax._control.learners.base import AbstractLearner
from sqjax._control.learners.fixed import LQR, KnownModel, optimal_value
from sqjax._control.policy import Policy, make_policy
from sqjax._errors import InputError
from sqjax._numerics.algebra import as_float, as_optional_float
from sqjax._plant.cost import Cost
from sqjax._plant.disturbances import AbstractDisturbance
from sqjax._plant.plant import AbstractPlant
from sqjax._plant.sets import AbstractSafeSet, Ellipsoid

RTOL = 1e-7
ATOL = 1e-12
MAX_STEPS = 2_000_000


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
        noise: The standard deviation of each sample's measurement noise: a number, or one a state.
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


def policy_of(loop: ClosedLoop, *, changed: bool = False) -> Policy:
    """The control law. Only the yardstick is given A: the plant's first, or the one it has `changed` to."""
    plant, (A, B) = loop.plant, loop.plant.linearise(changed)
    names = ("cost", "learner", "safe_set", "safety", "guarded", "exploration", "prior")
    policy = make_policy(
        B=B,
        x0=plant.x0,
        input_limit=plant.input_limit,
        sample_time=loop.simulation.sample_time,
        **{name: getattr(loop, name) for name in names},
    )
    if not isinstance(loop.learner, LQR):
        return policy
    complete = loop.disturbance is None and plant.input_limit is None
    gain = policy.known.steer @ optimal_value(policy.known, A)
    return dataclasses.replace(policy, learner=KnownModel(A, gain, complete))
