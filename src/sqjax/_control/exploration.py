"""The probing signal, which gives the learner persistent excitation."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sqjax._numerics.algebra import divide, root, sine
from sqjax._numerics.ties import reaches
from sqjax._plant.fields import function, number, optional

# The instruments of a user's signal are copies of it that lag by up to so many tau: the band of the default
# sines. Its size is judged at so many times.
_LAGS, _SIZE_FROM = (0.03, 3.0), 257


class AbstractExploration(eqx.Module):
    """level * signal(t), added to the input while t < until. The level is 1, unless the learner adapts it."""

    until: eqx.AbstractVar[Array]
    tolerance: eqx.AbstractVar[Array]
    budget: eqx.AbstractVar[Array]
    boost: eqx.AbstractVar[Array]
    allowance: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def __call__(self, t: Array, on: Array | None = None) -> Float[Array, " m"]:
        """The signal at t, at a level of 1. A solver gives `on` itself, to stay on one side of the switch."""

    @abc.abstractmethod
    def instruments(self, t: Array, states: int, tau: Array) -> Float[Array, " count"]:
        """Signals of size one that follow the exploration, and know nothing of the noise."""

    @abc.abstractmethod
    def mean_square(self, tau: Array) -> Float[Array, " m"]:
        """Of each input, at a level of 1."""

    @property
    def has_effect(self) -> Bool[Array, ""]:
        return jnp.array(True)

    def is_on(self, t: Array) -> Bool[Array, ""]:
        return ~reaches(t, self.until)


class Exploration(AbstractExploration):
    """amplitude * sum of sin(frequency t), while t < until. The arguments are the keys of `[exploration]`.

    `frequencies` has a row of rad/s an input.
    """

    amplitude: Array = optional()
    frequencies: Array = optional()
    until: Float[Array, ""] = optional()
    tolerance: Float[Array, ""] = optional()
    budget: Float[Array, ""] = optional()
    boost: Float[Array, ""] = optional()
    allowance: Float[Array, ""] = optional()

    def __call__(self, t: Array, on: Array | None = None) -> Float[Array, " m"]:
        on = self.is_on(t) if on is None else on
        return self.amplitude * jnp.where(on, jnp.sum(sine(self.frequencies * t), axis=1), 0)

    def instruments(self, t: Array, states: int, tau: Array) -> Float[Array, " count"]:
        angles = self.frequencies.T.ravel() * t
        return sine(jnp.stack([angles, angles + np.pi / 2], axis=1).ravel())

    def mean_square(self, tau: Array) -> Float[Array, " m"]:
        return self.amplitude**2 * jnp.full(len(self.frequencies), self.frequencies.shape[1] / 2)

    @property
    def has_effect(self) -> Bool[Array, ""]:
        return jnp.any(self.amplitude > 0)


class ExplorationSignal(AbstractExploration):
    """A signal of your own: `f(t)`, with an entry for each input, is added to the input while t < until.

    The other arguments are the keys of `[exploration]`. As they stand, no learner stops or raises the signal.
    """

    f: Callable[[Array], Array] = function()
    until: Float[Array, ""] = number(default=np.inf)
    tolerance: Float[Array, ""] = number(default=0.0)
    budget: Float[Array, ""] = number(default=np.inf)
    boost: Float[Array, ""] = number(default=1.0)
    allowance: Float[Array, ""] = number(default=np.inf)

    def __call__(self, t: Array, on: Array | None = None) -> Float[Array, " m"]:
        return jnp.where(self.is_on(t) if on is None else on, self._signal(t), 0)

    def instruments(self, t: Array, states: int, tau: Array) -> Float[Array, " count"]:
        times = t - tau * np.append(0, np.geomspace(*_LAGS, 2 * states + 3)).astype(t.dtype)
        copies = jnp.where(times[:, None] >= 0, jax.vmap(self._signal)(jnp.maximum(times, 0)), 0)
        return (copies * divide(1, root(self.mean_square(tau)), otherwise=1.0)).ravel()

    def mean_square(self, tau: Array) -> Float[Array, " m"]:
        return jnp.mean(jax.vmap(self._signal)(_LAGS[1] * tau * jnp.linspace(0, 1, _SIZE_FROM)) ** 2, axis=0)

    def _signal(self, t: Array) -> Float[Array, " m"]:
        return jnp.atleast_1d(jnp.asarray(self.f(t), t.dtype))
