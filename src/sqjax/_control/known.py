"""Everything that a learner may know. The true A is not among it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from sqjax._control.exploration import AbstractExploration
from sqjax._control.plant_model import PlantModel
from sqjax._errors import InputError
from sqjax._numerics.algebra import greatest
from sqjax._plant.actuator import Actuator
from sqjax._plant.cost import Cost, RunningCost
from sqjax._plant.fields import as_number, optional, replaced
from sqjax._plant.sets import AbstractSafeSet, Ellipsoid
from sqjax._plant.task import OperatingPoint, Reference

# Of the seed's random streams. The noise has 0, and the disturbance 1.
_CONTROLLER_STREAM = 2


def _as_ranges(ranges: Mapping[str, Any] | None) -> dict[str, Any] | None:
    return {name: as_number(ends) for name, ends in ranges.items()} if ranges else None


class Prior(eqx.Module):
    """A guess at dx/dt = Ax + Bu + offset. The arguments are the keys of `[prior]`.

    Where an error is given, no entry is wrong by more. For a nonlinear plant, `parameters` gives [low, high]
    by name, and the matrices follow from those ranges. `actuator` is what the controller is told of the
    `Actuator`; of a key that it leaves out, that is the truth.
    """

    A: Array | None = optional()
    A_error: Array | None = optional()
    B: Array | None = optional()
    B_error: Array | None = optional()
    offset: Array | None = optional()
    offset_error: Array | None = optional()
    parameters: dict[str, Array] | None = eqx.field(converter=_as_ranges, default=None, kw_only=True)
    actuator: Actuator | None = eqx.field(default=None, kw_only=True)
    # From the ranges, a tighter account of the same errors in [A B offset], where entries move together: a
    # sum of `directions`, each times a number in [-1, 1], and then an entrywise `remainder`.
    directions: Array | None = optional(kw_only=True, repr=False)
    remainder: Array | None = optional(kw_only=True, repr=False)
    stated: "Prior | None" = eqx.field(default=None, kw_only=True, repr=False)  # what those were made from
    # The entries of [A B], counted row by row, whose bound (or remainder) need not be zero.
    uncertain: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)


class InputLimits(NamedTuple):
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]


class Span(NamedTuple):
    """The range middle +- doubt, for each input."""

    middle: Float[Array, " m"]
    doubt: Float[Array, " m"]


class ToldActuator(eqx.Module):
    rate_limit: Float[Array, " m"] | None  # the lowest that is possible
    delay: Span
    dead_zone: Span
    lag: Span
    has_range: bool = eqx.field(static=True)  # for the delay or the lag

    @property
    def longest(self) -> Float[Array, ""]:
        """The delay and the lag together."""
        return greatest(self.delay.middle + self.delay.doubt + self.lag.middle + self.lag.doubt, 0)


class Rig(eqx.Module):
    """What the loop states of the hardware and the task. Each is None where it states nothing."""

    size: Float[Array, " n"]  # of each state, as `state_scales` has it. Models and gains are judged in these
    starts_at_rest: Bool[Array, ""]
    duration: Float[Array, ""]
    seed: Int[Array, ""]
    time_scale: Float[Array, ""]
    sample_time: Array | None
    held: bool = eqx.field(static=True)  # whether the gain to aim at is the optimum for a held input
    proves: bool = eqx.field(static=True)  # whether the filter rests on the observer's bounds
    limits: InputLimits | None
    safe_set: AbstractSafeSet | None
    guarded: Ellipsoid | None  # what a barrier guards in its place
    operating_point: OperatingPoint | None
    reference: Reference | None
    running_cost: RunningCost | None
    C: Array | None
    noise: Array | None  # the standard deviation of each sensor, with that of its rounding
    resolution: Array | None
    actuator: ToldActuator | None
    load: Array | None  # a bound on a constant disturbance of each state, which may arrive at any time
    disturbance: Array | None  # a bound on one that varies


class Known(eqx.Module):
    """What a learner is told before the run. States and inputs are deviations from the operating point.

    Attributes:
        B: The input matrix: `prior.B` if there is one, and otherwise the plant's.
        cost: The running cost, with its `M` and `R`. For a `RunningCost`, those of its Hessian.
        steer: R^-1 B', so that the optimal gain is `steer @ P`.
        scale: A typical size of each state.
        prior: What is known of the plant, or None.
        exploration: The exploration signal, or None.
    """

    B: Float[Array, "n m"]
    cost: Cost
    steer: Float[Array, "m n"]
    scale: Float[Array, " n"]
    prior: Prior | None
    exploration: AbstractExploration | None
    _rig: Rig | None = None
    _plant_model: PlantModel | None = None

    @property
    def rig(self) -> Rig:
        """The `safe_set`, the input's `limits`, the `sample_time`, the `duration` and the `noise`."""
        assert self._rig is not None
        return self._rig

    @property
    def plant_model(self) -> PlantModel:
        """The plant's equations as far as the prior tells them, for a part that `needs_plant_model`."""
        if self._plant_model is None:
            raise InputError(
                "known.plant_model: set `needs_plant_model: ClassVar[bool] = True` on your class"
            )
        return self._plant_model

    @property
    def key(self) -> UInt32[Array, " 2"]:
        """A PRNG key from `simulation.seed`, apart from the noise's. It is the same at every call."""
        stream = jnp.stack([self.rig.seed.astype(jnp.uint32), jnp.uint32(_CONTROLLER_STREAM)])
        return jax.random.key_data(
            jax.random.fold_in(jax.random.wrap_key_data(stream, impl="threefry2x32"), 0)
        )

    def running_cost(self, t: Float[Array, ""], x: Float[Array, " n"], u: Float[Array, " m"]) -> Array:
        """The rate of the cost, be it a `Cost` or a `RunningCost`."""
        if (own := self.rig.running_cost) is None:
            return self.cost(x, u)
        if (point := self.rig.operating_point) is not None:
            x, u = x + point.x, u + point.u
        return jnp.asarray(own.f(t, x, u), x.dtype)


def at_time(known: Known, t: Float[Array, ""]) -> Known:
    """With the safe set where it is at the time t."""
    safe_set = known.rig.safe_set
    return replaced(known, {"_rig": replaced(known.rig, {"safe_set": safe_set and safe_set.at(t)})})


def prior_model(known: Known) -> Float[Array, "n width"]:
    """[A B offset] at the prior's centre. What it leaves out is zero."""
    prior = known.prior or Prior()
    return _side_by_side(known, prior.A, known.B, prior.offset)


def prior_error(known: Known) -> Float[Array, "n width"]:
    """The stated bounds on the error of `prior_model`. What is not stated is zero."""
    prior = known.prior or Prior()
    return _side_by_side(known, prior.A_error, prior.B_error, prior.offset_error)


def prior_generators(known: Known) -> Float[Array, "generators n width"]:
    """The plants of the prior are `prior_model` plus the sum of these, each times a number in [-1, 1].

    The last n are the offset's, one a state.
    """
    prior, (n, m) = known.prior or Prior(), known.B.shape
    entries = [divmod(entry, n + m) for entry in prior.uncertain] + [(row, n + m) for row in range(n)]
    units = np.zeros((len(entries), n, n + m + 1), known.B.dtype)
    units[np.arange(len(entries)), *zip(*entries, strict=True)] = 1
    if prior.directions is None or prior.remainder is None:
        return prior_error(known) * units
    return jnp.concatenate([prior.directions, units * prior.remainder])


def is_beyond_prior(known: Known, model: Float[Array, "n width"]) -> Bool[Array, ""]:
    """Whether an entry of A or B that has a bound, and is not exact, is off by more than twice that."""
    error = prior_error(known)[:, :-1]
    return jnp.any((error > 0) & (jnp.abs(model - prior_model(known))[:, :-1] > 2 * error))


def is_allowed_for(known: Known, *, with_actuator: bool) -> Bool[Array, ""]:
    """Whether a proof can cover the hardware that is told of: never rounding, nor a dead zone."""
    told, step = known.rig.actuator, known.rig.resolution
    is_covered = jnp.array(True) if step is None else jnp.all(step == 0)
    if told is None:
        return is_covered
    is_covered &= jnp.all(told.dead_zone.middle == 0)
    if with_actuator:  # which must be alike in all inputs
        both = jnp.stack([told.delay.middle, told.lag.middle])
        return is_covered & jnp.all(both == both[:, :1])
    return is_covered & (told.longest == 0) & (told.rate_limit is None or jnp.all(jnp.isinf(told.rate_limit)))


def has_guess(known: Known) -> bool:
    return known.prior is not None and known.prior.A is not None


def _side_by_side(known: Known, A: Array | None, B: Array | None, offset: Array | None) -> Array:
    n, m = known.B.shape
    parts = ((A, (n, n)), (B, (n, m)), (offset, (n,)))
    return jnp.column_stack([jnp.broadcast_to(0.0 if part is None else part, shape) for part, shape in parts])


class Observation(NamedTuple):
    """What a learner sees at one time.

    Attributes:
        t: The time.
        x: The state, as measured.
        u: The input that is really applied: filtered, saturated and with its exploration.
        cost: The cost so far.
    """

    t: Float[Array, ""]
    x: Float[Array, " n"]
    u: Float[Array, " m"]
    cost: Float[Array, ""]

    def pack(self) -> Array:
        return jnp.concatenate([self.x, self.u, self.cost[None]])

    def unpack(self, record: Array, t: Array) -> "Observation":
        """Another observation of the same loop, from what `pack` gave."""
        return Observation(t, record[: len(self.x)], record[len(self.x) : -1], record[-1])
