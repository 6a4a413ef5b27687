"""Everything that a learner may know. The true A is not among it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sqjax._control.exploration import Exploration
from sqjax._numerics.algebra import as_optional_float
from sqjax._plant.cost import Cost
from sqjax._plant.sets import AbstractSafeSet


def _optional() -> Any:
    return eqx.field(converter=as_optional_float, default=None)


class Prior(eqx.Module):
    """A guess at dx/dt = Ax + Bu + offset. Where an error is given, no entry is wrong by more."""

    A: Array | None = _optional()
    A_error: Array | None = _optional()
    B: Array | None = _optional()
    B_error: Array | None = _optional()
    offset: Array | None = _optional()
    offset_error: Array | None = _optional()
    # A tighter account of the same errors in [A B offset], where entries move together: a sum of
    # `directions`, each times a number in [-1, 1], and then an entrywise `remainder`.
    directions: Array | None = _optional()
    remainder: Array | None = _optional()
    # The entries of [A B], counted row by row, whose bound (or remainder) need not be zero.
    uncertain: tuple[int, ...] = eqx.field(static=True, default=())


class InputLimits(NamedTuple):
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]


class Rig(eqx.Module):
    """What the scenario states of the hardware. Each is None where it states nothing."""

    time_scale: Float[Array, ""]
    sample_time: Array | None
    held: bool = eqx.field(static=True)  # whether the gain to aim at is the optimum for a held input
    limits: InputLimits | None
    safe_set: AbstractSafeSet | None
    C: Array | None
    noise: Array | None  # the standard deviation of each sensor
    load: Array | None  # a bound on a constant disturbance of each state, which may arrive at any time
    disturbance: Array | None  # a bound on one that varies


class Known(eqx.Module):
    """What a learner is told before the run. States and inputs are deviations from the operating point.

    Attributes:
        B: The input matrix: `prior.B` if there is one, and otherwise the plant's.
        cost: The running cost, with its `M` and `R`.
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
    exploration: Exploration | None
    _rig: Rig | None = None

    @property
    def rig(self) -> Rig:
        assert self._rig is not None
        return self._rig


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
