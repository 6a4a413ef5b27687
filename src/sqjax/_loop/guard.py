"""A barrier on a set, and the input that descends it."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._loop.barriers import AbstractBarrier
from sqjax._loop.known import Known
from sqjax._loop.sets import AbstractSafeSet
from sqjax._numerics import divide, dot, quadratic, solve

State = Float[Array, " n"]
Input = Float[Array, " m"]
Multiplier = Callable[[Array], Array]


class Guard(eqx.Module):
    """The barrier's gradient is 2 W(x) x. A `multiplier` scales each face's term, given its s."""

    region: AbstractSafeSet
    barrier: AbstractBarrier
    passable: bool = eqx.field(static=True)  # whether the state may truly be outside the region

    def forms(self, x: State) -> Float[Array, " faces"]:
        """Held short of the pole, beyond which a barrier is meaningless. The state itself is never changed."""
        gap = max(self.barrier.wall if self.passable else 0, 4 * float(jnp.finfo(x.dtype).eps))
        return jnp.minimum(self.region.forms(x), 1 - gap)

    def value(self, x: State) -> Float[Array, ""]:
        return jnp.sum(self.barrier.value(self.forms(x)))

    def weight(self, x: State, multiplier: Multiplier) -> Float[Array, "n n"]:
        return self.region.weigh(x, self._slopes(x, multiplier))

    def gradient(self, x: State, multiplier: Multiplier) -> State:
        return self.region.pull(x, 2 * self._slopes(x, multiplier))

    def push(self, known: Known, x: State, multiplier: Multiplier) -> Input:
        """-multiplier R^-1 B' grad(barrier), at x."""
        return -dot(known.steer, self.gradient(x, multiplier))

    def held_push(self, known: Known, predicted: State, multiplier: Multiplier, hold: Array) -> Input:
        """The same law, taken where the state will be once the input has been held: a backward Euler step.

        Taken where the state is, a large gain would overshoot by more at each sample. This one is at most
        deadbeat, whatever the gain.
        """
        B, R = known.B, known.cost.R
        pull = B.T @ self.weight(predicted, multiplier)
        full = -solve(R + 2 * hold * pull @ B, 2 * dot(pull, predicted)[:, None])[:, 0]
        drift, effort = dot(B, full), quadratic(R, full)

        def imbalance(share: Array) -> Array:
            x = predicted + hold * share * drift
            return share * effort + dot(drift, self.gradient(x, multiplier))

        def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            over = imbalance(middle) > 0
            return jnp.where(over, low, middle), jnp.where(over, middle, high)

        # The barrier eases as the state retreats, so only a share of the full push is called for.
        low, high = jax.lax.fori_loop(0, 12, bisect, (jnp.zeros_like(effort), jnp.ones_like(effort)))
        middle = (low + high) / 2
        value, slope = jax.jvp(imbalance, (middle,), (jnp.ones_like(middle),))
        return full * jnp.clip(middle - divide(value, slope), 2 * low - high, 2 * high - low)

    def _slopes(self, x: State, multiplier: Multiplier) -> Float[Array, " faces"]:
        forms = self.forms(x)
        return multiplier(forms) * self.barrier.slope(forms)
