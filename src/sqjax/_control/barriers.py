"""Barriers: functions of s = x'Sx that are zero at the origin and infinite on the boundary."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._errors import InputError
from sqjax._invariance.slopes import WALLS, least_held_slope, least_slope
from sqjax._numerics.algebra import entrywise
from sqjax._plant.fields import replaced
from sqjax._plant.sets import AbstractSafeSet

Multiplier = Callable[[Array], Array]


class AbstractBarrier(eqx.Module):
    """Subclass this and write `value`. It is only asked for 0 <= s < 1, and must rise without bound."""

    # Where a run must go on past the pole, the slope stops rising this far short of it.
    wall: ClassVar[float] = 1e-4

    @abc.abstractmethod
    def value(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The barrier at each s."""

    def slope(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The derivative of `value`. Overriding it can only gain speed."""
        return jax.jvp(self.value, (s,), (jnp.ones_like(s),))[1]


class ReciprocalBarrier(AbstractBarrier):
    """(s / (1 - s))^2, the barrier that the paper prints."""

    wall: ClassVar[float] = WALLS["reciprocal"]

    def value(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return (s / (1 - s)) ** 2

    def slope(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return 2 * s * (1 / (1 - s)) ** 3


class LogBarrier(AbstractBarrier):
    """-ln(1 - s), the barrier of the published experiment."""

    wall: ClassVar[float] = WALLS["log"]

    def value(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return -jnp.log1p(-s)

    def slope(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return 1 / (1 - s)


BARRIERS = {"reciprocal": ReciprocalBarrier, "log": LogBarrier}


def as_barrier(barrier: "AbstractBarrier | str") -> AbstractBarrier:
    if isinstance(barrier, AbstractBarrier):
        return barrier
    if not isinstance(barrier, str) or barrier not in BARRIERS:
        raise InputError(
            f'safety.barrier: expected "reciprocal", "log" or an AbstractBarrier, got {barrier!r}'
        )
    return BARRIERS[barrier]()


class SetBarrier(eqx.Module):
    """B(x), the sum of barrier(s_i(x)) over a set's faces. A `multiplier` scales each term, given its s.

    Its slope is at least `least_slope`, and under a zero-order hold `held_gain` times `least_held_slope`.
    """

    region: AbstractSafeSet
    barrier: AbstractBarrier
    passable: bool = eqx.field(static=True)  # whether the state may truly be outside the region
    held_gain: Float[Array, " faces"] | None = None

    def at(self, t: Float[Array, ""]) -> "SetBarrier":
        return replaced(self, {"region": self.region.at(t)})

    def value(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        return jnp.sum(self.barrier.value(self._forms(x)))

    def gradient(self, x: Float[Array, " n"], multiplier: Multiplier) -> Float[Array, " n"]:
        return self.region.form_gradient(x, 2 * self._slopes(x, multiplier))

    def weight(self, x: Float[Array, " n"], multiplier: Multiplier) -> Float[Array, "n n"]:
        """W(x). For a convex set the gradient is 2 W(x) x."""
        return self.region.form_matrix(x, self._slopes(x, multiplier))

    def _forms(self, x: Float[Array, " n"]) -> Float[Array, " faces"]:
        """Held short of the pole, beyond which a barrier is meaningless. The state is never changed."""
        gap = max(self.barrier.wall if self.passable else 0, 4 * float(jnp.finfo(x.dtype).eps))
        return jnp.minimum(self.region.quadratic_forms(x), 1 - gap)

    def _slopes(self, x: Float[Array, " n"], multiplier: Multiplier) -> Float[Array, " faces"]:
        def slope(s: Array) -> Array:
            own = multiplier(s) * jnp.maximum(self.barrier.slope(s), least_slope(s))
            if self.held_gain is None:
                return own
            # At this wall the step is deadbeat to six digits, and more would only spoil its conditioning.
            held = least_held_slope(jnp.minimum(s, 1 - ReciprocalBarrier.wall))
            return jnp.maximum(own, self.held_gain * held)

        return entrywise(slope, self._forms(x))
