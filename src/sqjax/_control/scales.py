"""The sizes from which every default follows. Each follows a change of units, and none reads the true A."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._control.known import Known
from sqjax._numerics.algebra import divide, norm, quadratic, root
from sqjax._plant.cost import Cost
from sqjax._plant.sets import AbstractSafeSet

# The time unit is a second, unless the duration is outside this many of them. A shorter run would end
# before the default learner settles, and a longer one take needlessly many windows.
_SHORTEST_RUN, _LONGEST_RUN = 5, 600
# The actor's bound is this many times any gain that the plant's reach or the cost could call for, so that by
# default it only stops a runaway.
_BOUND_FACTOR = 1e4


class Scales(NamedTuple):
    given: Mapping[str, Array]  # the scenario's numbers by key, less those of the true plant
    choices: Mapping[str, str]
    known: Known
    B: Float[Array, "n m"]
    cost: Cost
    metric: Float[Array, "n n"] | None  # S of the guarded set, or the sum of its faces' forms
    time: Float[Array, ""]
    sample_time: Float[Array, ""]  # 0 under continuous control
    state: Float[Array, " n"]
    input: Float[Array, " m"]  # what would carry the state across the set, or its scale, in one `time`
    noise: Float[Array, ""]  # the root mean square of the sensors' error, in units of the scales

    def actor(self, first: Array | None = None) -> dict[str, Array]:
        """The defaults of `actor0`, which is zero unless a `first` is given, and `actor_bound`."""
        actor0 = self.given.get("learner.actor0", jnp.zeros(self.B.shape) if first is None else first)
        by_cost = root(jnp.abs(jnp.trace(self.cost.M)) / jnp.min(jnp.diag(self.cost.R)))
        bound = _BOUND_FACTOR * (norm(self.input / self.state[:, None]) + by_cost) + 10 * norm(actor0)
        return {"actor0": actor0, "actor_bound": bound}


def make_scales(
    given: Mapping[str, Array], choices: Mapping[str, str], known: Known, guarded: Array | None
) -> Scales:
    B, state, rig = known.B, known.scale, known.rig
    metric = guarded if guarded is not None or rig.safe_set is None else rig.safe_set.metric(len(B))
    reach = root(jnp.sum((B / state[:, None]) ** 2, axis=0))
    if metric is not None:
        within = root(jnp.sum(B * (metric @ B), axis=0))
        reach = jnp.where(within > 1e-6 * reach, within, reach)
    noise = jnp.zeros(())
    if rig.noise is not None:
        noise = norm(rig.noise / (state if rig.C is None else root(rig.C**2 @ state**2)))
    sample_time = jnp.zeros(()) if rig.sample_time is None else rig.sample_time
    inputs = divide(1, reach * rig.time_scale, otherwise=1.0)
    return Scales(
        given, choices, known, B, known.cost, metric, rig.time_scale, sample_time, state, inputs, noise
    )


def time_scale(duration: Float[Array, ""]) -> Float[Array, ""]:
    """tau: one second, unless the duration, the only time that is told, suggests another scale."""
    return jnp.clip(1.0, duration / _LONGEST_RUN, duration / _SHORTEST_RUN)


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
