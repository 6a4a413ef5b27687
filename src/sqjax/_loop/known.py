"""Everything that a learner may know. The true A is not among it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._loop.plant import Cost, Prior
from sqjax._loop.sets import AbstractSafeSet
from sqjax._loop.signals import Exploration
from sqjax._numerics import divide, quadratic, root


class Known(eqx.Module):
    """What a learner is told before the run.

    Attributes:
        B: The input matrix.
        cost: The running cost, with its `M` and `R`.
        steer: R^-1 B', so that the optimal gain is `steer @ P`.
        scale: A typical size of each state.
        prior: What is known of A, or None.
        exploration: The exploration signal, or None.
    """

    B: Float[Array, "n m"]
    cost: Cost
    steer: Float[Array, "m n"]
    scale: Float[Array, " n"]
    prior: Prior | None
    exploration: Exploration | None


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


def state_scale(x0: Float[Array, " n"], cost: Cost, safe_set: AbstractSafeSet | None) -> Float[Array, " n"]:
    """A typical size of each state, which follows a change of that state's unit.

    It is the set's extent; failing that, |x0|; failing that, the size that would cost as much as the rest.
    """
    scale = jnp.abs(x0)
    if safe_set is not None:
        extent = safe_set.extent(len(x0))
        scale = jnp.where(extent > 0, extent, scale)
    weights = jnp.maximum(jnp.diag(cost.M), 0)
    weights = jnp.where(weights > 1e-12 * jnp.max(weights), weights, 0)
    energy = quadratic(jnp.diag(weights), scale)
    scale = jnp.where(scale > 0, scale, root(divide(jnp.where(energy > 0, energy, 1), weights)))
    return jnp.where(scale > 0, scale, jnp.where(jnp.any(scale > 0), jnp.max(scale), 1))
