"""Barriers: functions of s = x'Sx that are zero at the origin and infinite on the boundary."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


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

    wall: ClassVar[float] = 1e-3

    def value(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return (s / (1 - s)) ** 2

    def slope(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return 2 * s * (1 / (1 - s)) ** 3


class LogBarrier(AbstractBarrier):
    """-ln(1 - s), the barrier of the published experiment."""

    wall: ClassVar[float] = 1e-6

    def value(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return -jnp.log1p(-s)

    def slope(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return 1 / (1 - s)
