"""Signals that are added to dx/dt."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from sqjax._numerics.algebra import sine
from sqjax._plant.fields import function, number


class AbstractDisturbance(eqx.Module):
    """amplitude * shape(t), with |shape| <= 1. The amplitude is a number, or one a state."""

    amplitude: eqx.AbstractVar[Array]
    bound_name: ClassVar[str] = "disturbance"  # under which a controller is told its size
    _steady_between_events: ClassVar[bool] = False

    @abc.abstractmethod
    def shape(self, t: Float[Array, ""], started: Bool[Array, ""], drawn: Array | None) -> Array:
        """`started` says whether its `start` has passed, and `drawn` is the last `draw`, if it has those."""

    def draw(self, key: PRNGKeyArray, n: int) -> Float[Array, " n"] | None:
        """The random values for the next `hold` seconds."""
        return None


class StepDisturbance(AbstractDisturbance):
    """`amplitude`, from `start` on."""

    bound_name: ClassVar[str] = "load"
    _steady_between_events: ClassVar[bool] = True

    amplitude: Array = number()
    start: Float[Array, ""] = number(default=0.0)

    def shape(self, t: Float[Array, ""], started: Bool[Array, ""], drawn: Array | None) -> Array:
        return started.astype(t.dtype)


class SineDisturbance(AbstractDisturbance):
    """amplitude * sin(frequency (t - start)), from `start` on."""

    amplitude: Array = number()
    frequency: Float[Array, ""] = number()
    start: Float[Array, ""] = number(default=0.0)

    def shape(self, t: Float[Array, ""], started: Bool[Array, ""], drawn: Array | None) -> Array:
        return jnp.where(started, sine(self.frequency * (t - self.start)), 0)


class RandomDisturbance(AbstractDisturbance):
    """Uniform within +-amplitude in each state, drawn afresh every `hold` seconds."""

    _steady_between_events: ClassVar[bool] = True

    amplitude: Array = number()
    hold: Float[Array, ""] = number(default=0.1)

    def shape(self, t: Float[Array, ""], started: Bool[Array, ""], drawn: Array | None) -> Array:
        assert drawn is not None
        return drawn

    def draw(self, key: PRNGKeyArray, n: int) -> Float[Array, " n"]:
        return jax.random.uniform(key, (n,), self.hold.dtype, -1, 1)


class DisturbanceSignal(AbstractDisturbance):
    """amplitude * f(t), where `f` gives a number or one a state. A controller takes |f| to be at most 1."""

    f: Callable[[Array], Array] = function()
    amplitude: Array = number(default=1.0)

    def shape(self, t: Float[Array, ""], started: Bool[Array, ""], drawn: Array | None) -> Array:
        return jnp.asarray(self.f(t), t.dtype)
