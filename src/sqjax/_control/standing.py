"""Whether the data still agree with any constant model, and the last model with which they did.

The estimate of a constant is a martingale, so its squared changes add up to about its first variance, however
long the run. A delay, a dead zone or friction that the model lacks makes it swing across its range again and
again instead, or holds it at the end of that range.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._numerics.algebra import frozen, highest
from sqjax._numerics.ties import reaches

# The sum, in squared half-widths of the prior, at which the model is contradicted. It should be a third, and
# a hard start of a nonlinear plant takes it to 5 or more. One sample adds at most the second, so that one
# wild reading is not enough.
_CONTRADICTED, _MOST_A_SAMPLE = 9.0, 4.0
# In tau: the time over which that sum is forgotten, that for which a model must cause no surprise, and that
# at the end of the range which alone contradicts it, if that is three samples or more.
_MEMORY, _TRIAL, _LONGEST_HELD = 10.0, 3.0, 0.05


class Standing(NamedTuple):
    swings: Float[Array, " parameters"]
    is_contradicted: Bool[Array, ""]
    good: Float[Array, " parameters"]
    on_trial: Float[Array, " parameters"]
    calm: Float[Array, ""]  # for how long that has been, in tau


def start_standing(count: int) -> Standing:
    zeros = jnp.zeros(count)
    return Standing(zeros, jnp.array(False), zeros, zeros, jnp.zeros(()))


def judged(
    old: Standing, move: Array, after: Array, is_held: Array, is_surprised: Array, elapsed: Array
) -> Standing:
    """The data asked for a `move` of the estimate, in an `elapsed` share of tau, and it is now `after`."""
    added = jnp.minimum(move**2 + is_held * elapsed * (_CONTRADICTED / _LONGEST_HELD), _MOST_A_SAMPLE)
    swings = frozen(jnp.exp(-elapsed / _MEMORY) * old.swings + added)
    calm = jnp.where(is_surprised, 0, old.calm + frozen(elapsed))
    has_passed = reaches(calm, _TRIAL) & ~old.is_contradicted
    return Standing(
        swings=swings,
        is_contradicted=old.is_contradicted | (highest(jnp.append(swings, 0)) > _CONTRADICTED),
        good=jnp.where(has_passed, old.on_trial, old.good),
        on_trial=jnp.where(has_passed | is_surprised, after, old.on_trial),
        calm=jnp.where(has_passed, 0, calm),
    )
