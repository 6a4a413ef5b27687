"""The sizes from which every default follows. Each follows a change of units, and none reads the true A."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._control.known import Known, has_guess, prior_model
from sqjax._numerics.algebra import (
    divide,
    dot,
    frozen,
    greatest,
    highest,
    mean_eigenvalue_size,
    norm,
    root,
    smallest,
)
from sqjax._numerics.ties import whole_samples
from sqjax._plant.cost import Cost
from sqjax._plant.sets import AbstractSafeSet

# A run lasts this many tau. A shorter one would end before the default learner settles, and a longer one
# take needlessly many windows. With no prior, a slow loop may hide a fast plant, so the usual is the least.
_SHORTEST_RUN, _USUAL_RUN, _LONGEST_RUN = 5, 30, 480
# tau is this many time constants of the closed loop, about its settling time, and at least so many samples.
_TIME_CONSTANTS, _FEWEST_SAMPLES = 5.5, 15
# The actor's bound is this many times any gain that the plant's reach or the cost could call for, so that by
# default it only stops a runaway.
_BOUND_FACTOR = 1e4
# A state stands clear of the noise at this many standard deviations. Nearer in, feedback only adds to it.
_CLEAR_OF_NOISE = 7.0
# Against the largest, a smaller weight is round-off: no choice of units puts two states 12 decades apart.
_NO_WEIGHT = 1e-24


def guard_metric(known: Known) -> Float[Array, "n n"] | None:
    """S of the guarded set, or the sum of its faces' forms."""
    region = known.rig.guarded or known.rig.safe_set
    return None if region is None else region.metric(len(known.B))


def input_scale(known: Known) -> Float[Array, " m"]:
    """What would carry the state across the set, or its scale, in one tau."""
    B, reach = known.B, root(jnp.sum((known.B / known.rig.size[:, None]) ** 2, axis=0))
    if (metric := guard_metric(known)) is not None:
        within = root(jnp.sum(B * (metric @ B), axis=0))
        reach = jnp.where(within > 1e-6 * reach, within, reach)
    return divide(1, reach * known.rig.time_scale, otherwise=1.0)


def noise_level(known: Known) -> Float[Array, ""]:
    """The root mean square of the sensors' error, in units of the sizes."""
    rig = known.rig
    if rig.noise is None:
        return jnp.zeros(())
    return norm(rig.noise / (rig.size if rig.C is None else root(rig.C**2 @ rig.size**2)))


def hold_time(known: Known) -> Float[Array, ""]:
    """The sample time, or 0 under continuous control."""
    return jnp.zeros(()) if known.rig.sample_time is None else known.rig.sample_time


def whole_window(known: Known, share: float) -> Float[Array, ""]:
    """That share of the time unit tau; under sampling, the nearest whole number of samples."""
    window, h = share * known.rig.time_scale, known.rig.sample_time
    return window if h is None else frozen(h * whole_samples(window, h))


def actor_defaults(known: Known, actor0: Array | None) -> dict[str, Array]:
    """`actor0`, which is zero unless it is given, and `actor_bound`."""
    actor0 = jnp.zeros(known.B.shape) if actor0 is None else actor0
    by_cost = root(jnp.abs(jnp.trace(known.cost.M)) / smallest(jnp.diag(known.cost.R), 0))
    bound = _BOUND_FACTOR * (norm(input_scale(known) / known.rig.size[:, None]) + by_cost) + 10 * norm(actor0)
    return {"actor0": actor0, "actor_bound": bound}


def time_scale(known: Known) -> Float[Array, ""]:
    """tau, from the rate of the optimal loop: the geometric mean of its poles if there is a prior.

    With none it is sqrt(trace(R^-1 B'MB)), which the fastest poles tend to as control gets cheap. tau is
    duration / 30 times a power of two, or duration / 5, so that a sweep over B or the cost has few clocks.
    """
    usual, known = known.rig.duration / _USUAL_RUN, frozen(known)
    duration, scale = known.rig.duration, known.rig.size
    area = scale[:, None] * scale
    G, M = known.B @ known.steer / area, known.cost.M * area
    rate, longest = root(jnp.abs(jnp.sum(G * M))), duration / _USUAL_RUN
    if has_guess(known):
        A, balance = prior_model(known)[:, : len(M)] * scale / scale[:, None], root(divide(norm(G), norm(M)))
        hamiltonian = jnp.block([[A, -divide(G, balance)], [-M * balance, -A.T]])
        rate, longest = mean_eigenvalue_size(hamiltonian), duration / _SHORTEST_RUN
    wanted = jnp.maximum(
        _TIME_CONSTANTS / jnp.maximum(rate, _TIME_CONSTANTS / longest), _FEWEST_SAMPLES * hold_time(known)
    )
    factor = 2 ** jnp.round(jnp.log2(wanted * _USUAL_RUN / duration))
    return usual * jnp.clip(factor, _USUAL_RUN / _LONGEST_RUN, _USUAL_RUN / _SHORTEST_RUN)


def state_scales(
    x0: Float[Array, " n"], cost: Cost, safe_set: AbstractSafeSet | None
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Two typical sizes of each state, which follow a change of that state's unit: `scale` and `size`.

    Both are the set's extent, where it has one. Failing that, the first is |x0|, and the second the size that
    would cost as much as the whole start, since one entry of x0 may be small by chance. Where either is
    zero, it is the other.
    """
    extent = jnp.zeros_like(x0) if safe_set is None else safe_set.extent(len(x0))
    scale = jnp.where(extent > 0, extent, jnp.abs(x0))
    weights = jnp.maximum(jnp.diag(cost.M), 0)
    energy = dot(weights, scale**2)
    weights = jnp.where((scale > 0) | (weights > _NO_WEIGHT * highest(weights)), weights, 0)
    by_cost = root(divide(jnp.where(energy > 0, energy, 1), weights))
    scale = jnp.where(scale > 0, scale, by_cost)
    scale = jnp.where(scale > 0, scale, jnp.where(jnp.any(scale > 0), greatest(scale, 0), 1))
    return scale, jnp.where(extent > 0, extent, jnp.maximum(scale, by_cost))


def growth(known: Known, x: Float[Array, " n"]) -> Float[Array, ""]:
    """The cost of x over that of one state at its size, and at least 1. Less, if noise hides that size."""
    weights = jnp.abs(jnp.diag(known.cost.M))
    seen = jnp.maximum(divide(dot(weights, x**2), highest(weights * known.rig.size**2)), 1)
    return seen / jnp.maximum(_CLEAR_OF_NOISE * noise_level(known), 1) ** 2
