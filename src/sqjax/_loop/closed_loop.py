"""The closed loop: every part of one run."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from sqjax._errors import InputError
from sqjax._learners.base import AbstractLearner
from sqjax._learners.fixed import LQR, KnownModel, optimal_value
from sqjax._loop.controller import Controller
from sqjax._loop.filters import KKT, AbstractFilter
from sqjax._loop.guard import Guard
from sqjax._loop.known import Known, state_scale
from sqjax._loop.plant import Cost, Plant, Prior
from sqjax._loop.policy import Policy
from sqjax._loop.sets import AbstractSafeSet, Ellipsoid
from sqjax._loop.signals import AbstractDisturbance, Exploration
from sqjax._numerics import as_float, as_optional_float, solve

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

    plant: Plant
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
        if self.plant.B.ndim != 2:
            raise InputError(f"plant.B must be a matrix (states x inputs), not of shape {self.plant.B.shape}")
        n, m = self.plant.B.shape
        expected = {
            "plant.A": (self.plant.A, (n, n)),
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
        if isinstance(self.safety, KKT) and not self.learner.estimates_drift:
            raise InputError(
                f'safety.kind = "kkt" needs an estimate of the drift, and {type(self.learner).__name__} '
                "makes none. Use identify, value-iteration or lqr"
            )


def make_policy(loop: ClosedLoop, *, changed: bool = False) -> Policy:
    """The control law. Only the yardstick is given A: the plant's first, or the one it has `changed` to."""
    plant, learner = loop.plant, loop.learner
    scale = state_scale(plant.x0, loop.cost, loop.safe_set)
    known = Known(plant.B, loop.cost, solve(loop.cost.R, plant.B.T), scale, loop.prior, loop.exploration)
    if isinstance(learner, LQR):
        A = plant.change.A if changed and plant.change else plant.A
        complete = loop.disturbance is None and plant.input_limit is None
        learner = KnownModel(A, known.steer @ optimal_value(known, A), complete)
    guard = None
    if loop.safety is not None and loop.safe_set is not None:
        region = loop.safe_set.within_reach(plant.B) if loop.guarded is None else loop.guarded
        passable = loop.guarded is not None or loop.simulation.sample_time is not None
        guard = Guard(region, loop.safety.barrier, passable)
    return Policy(known, learner, loop.safety, guard, plant.input_limit)


def make_controller(loop: ClosedLoop) -> Controller:
    if loop.simulation.sample_time is None:
        raise InputError("a controller needs simulation.sample_time: the seconds between its steps")
    return Controller(make_policy(loop), loop.safe_set, loop.simulation.sample_time)
