"""The sizes from which every default follows. Each follows a change of units, and none reads the true A."""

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


def guard_metric(known: Known) -> Float[Array, "n n"] | None:
    """S of the guarded set, or the sum of its faces' forms."""
    region = known.rig.guarded or known.rig.safe_set
    return None if region is None else region.metric(len(known.B))


def input_scale(known: Known) -> Float[Array, " m"]:
    """What would carry the state across the set, or its scale, in one tau."""
    B, reach = known.B, root(jnp.sum((known.B / known.scale[:, None]) ** 2, axis=0))
    if (metric := guard_metric(known)) is not None:
        within = root(jnp.sum(B * (metric @ B), axis=0))
        reach = jnp.where(within > 1e-6 * reach, within, reach)
    return divide(1, reach * known.rig.time_scale, otherwise=1.0)


def noise_level(known: Known) -> Float[Array, ""]:
    """The root mean square of the sensors' error, in units of the scales."""
    rig = known.rig
    if rig.noise is None:
        return jnp.zeros(())
    return norm(rig.noise / (known.scale if rig.C is None else root(rig.C**2 @ known.scale**2)))


def hold_time(known: Known) -> Float[Array, ""]:
    """The sample time, or 0 under continuous control."""
    return jnp.zeros(()) if known.rig.sample_time is None else known.rig.sample_time


def actor_defaults(known: Known, actor0: Array | None) -> dict[str, Array]:
    """`actor0`, which is zero unless it is given, and `actor_bound`."""
    actor0 = jnp.zeros(known.B.shape) if actor0 is None else actor0
    by_cost = root(jnp.abs(jnp.trace(known.cost.M)) / jnp.min(jnp.diag(known.cost.R)))
    bound = _BOUND_FACTOR * (norm(input_scale(known) / known.scale[:, None]) + by_cost) + 10 * norm(actor0)
    return {"actor0": actor0, "actor_bound": bound}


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
