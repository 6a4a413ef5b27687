"""Holding a step to a `Boundary` of any shape, so that no crossing falls between its nodes.

Crossings are found on the quartic through the exit signals at the nodes. A step is rejected, as for an error
in x, unless that quartic can be trusted:

1. Between the nodes it agrees with the signals, the more closely the nearer they are to zero.
2. Over the box that holds the step's t and x, interval arithmetic leaves no room for a new least margin that
   no node saw, unless that is shallow. This finds a spike of any width.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sqjax._engine.polynomial import NODES, maximum, mix
from sqjax._engine.system import AbstractSystem, StepInput, Trial
from sqjax._numerics.algebra import frozen, highest, resolution
from sqjax._numerics.bounds import bounds_over

_PROBES = (NODES[1:] + NODES[:-1]) / 2
_TO_PROBES = np.vander(_PROBES, len(NODES)) @ np.linalg.inv(np.vander(NODES))
# A quartic lies within the range of its Bernstein coefficients.
_TO_BERNSTEIN = np.linalg.inv(
    [[math.comb(4, k) * s**k * (1 - s) ** (4 - k) for k in range(5)] for s in NODES]
)
# The quartic may err by this share of its distance from zero, which fixes the time of a grazing crossing to a
# thousandth of its length; and by this share of its distance from the least margin so far.
_OF_MARGIN, _OF_ROOM = 1e-3, 0.05
# A spike is shallow if it rises by less than this share of the signal's size, or this share of its distance
# from zero. While the margin falls, the steps grow in number as their inverses.
_SHALLOW, _SHALLOW_FAR = 0.01, 0.1
# A step of this share of the duration is not shortened: within it the signal has a jump.
_SHORTEST = 1e-9


def hold_to_boundary(trial: Trial, given: StepInput, length: Array, record: Array, duration: Array) -> Trial:
    """`record` is the highest exit signal so far."""
    shortest = max(_SHORTEST, resolution(length)) * duration
    exits = trial.signals.exits
    assert exits is not None
    ratio = given.batch.map(
        lambda system, *own: _misfit(frozen(system), *frozen((given.t, length, *own))),
        trial.signals.path,
        exits,
        record,
    )
    # Through a jump, a quartic would overshoot.
    jumps = (length < shortest) & (ratio > 1) & jnp.isfinite(ratio)
    exits = jnp.where(jumps, highest(exits), exits)
    error = jnp.maximum(trial.error, jnp.where(jumps, 0, ratio))
    return trial._replace(error=error, signals=trial.signals._replace(exits=exits))


def _misfit(
    system: AbstractSystem,
    t: Array,
    length: Array,
    path: Float[Array, "nodes n"],
    exits: Float[Array, "nodes faces"],
    record: Array,
) -> Float[Array, ""]:
    """In units of what is allowed, and of the fifth order in the step's length, as the solver's error is."""
    boundary = system.boundary
    assert boundary is not None
    probed = jax.vmap(boundary.exits)(t + length * _PROBES.astype(t.dtype), mix(_TO_PROBES, path))
    top = jnp.maximum(maximum(exits)[0], highest(probed))
    size = boundary.size + jnp.abs(top)
    allowed = system.accuracy.rtol * size + _OF_ROOM * jnp.maximum(record - top, 0)
    allowed = jnp.where(record < 0, jnp.minimum(allowed, _OF_MARGIN * jnp.abs(top)), allowed)
    missed = highest(jnp.abs(probed - mix(_TO_PROBES, exits))) / (allowed + 16 * resolution(t) * size)

    hull = mix(_TO_BERNSTEIN, path)
    _, bound = bounds_over(boundary.exits, (t, t + length), (-highest(-hull), highest(hull)))
    room = jnp.maximum(jnp.maximum(_SHALLOW * size, _SHALLOW_FAR * jnp.abs(top)), record - top)
    unseen = jnp.where(bound > top, (bound - top) / room, 0)
    ratio = highest(jnp.maximum(missed, jnp.minimum(unseen, 10) ** 5))
    return jnp.where(jnp.isnan(ratio), jnp.inf, ratio)
