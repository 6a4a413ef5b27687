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

_PASSES = 4


class Guard(eqx.Module):
    """The barrier's gradient is 2 W(x) x. A `multiplier` scales each face's term, given its s."""

    region: AbstractSafeSet
    barrier: AbstractBarrier
    passable: bool = eqx.field(static=True)  # whether the state may truly be outside the region

    def forms(self, x: State) -> Float[Array, " faces"]:
        """Held short of the pole, beyond which a barrier is meaningless. The state is never changed."""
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

    def held_push(
        self,
        known: Known,
        coasting: State,
        nominal: Input,
        multiplier: Multiplier,
        hold: Array,
        limit: Array | None,
    ) -> Input:
        """The same law, taken where the state will be once the input has been held: a backward Euler step.

        Taken where the state is, a large gain would overshoot by more at each sample. This one is at most
        deadbeat, whatever the gain.
        """
        B, R = known.B, known.cost.R
        predicted, none = coasting + hold * dot(B, nominal), jnp.zeros_like(nominal)
        if len(R) == 1:  # one search is then the whole problem, and saturating its answer loses nothing
            return self._descend(known, predicted, none, none == 0, multiplier, hold)
        low, high = (none - jnp.inf, none + jnp.inf) if limit is None else (-limit - nominal, limit - nominal)

        # A second face, or an input that saturates, changes the best direction.
        def improve(_: Array, asked: Input) -> Input:
            push = jnp.clip(asked, low, high)
            x = predicted + hold * dot(B, push)
            slope = dot(R, push) + dot(B.T, self.gradient(x, multiplier))
            free = ~(((push <= low) & (slope > 0)) | ((push >= high) & (slope < 0)))
            step = self._descend(known, x, push, free, multiplier, hold)
            # What a saturated input was asked for stays on record: it counts as time saturated.
            return jnp.where(free, push + step, asked)

        return jax.lax.fori_loop(0, _PASSES, improve, none)

    def _descend(
        self, known: Known, start: State, push: Input, free: Array, multiplier: Multiplier, hold: Array
    ) -> Input:
        """One line search on push'R push / 2 + barrier(next state) / hold, over the `free` inputs."""
        B, R = known.B, known.cost.R
        pull = B.T @ self.weight(start, multiplier)
        curvature = jnp.where(free[:, None] & free, R + 2 * hold * pull @ B, jnp.eye(len(R)))
        full = -solve(curvature, jnp.where(free, dot(R, push) + 2 * dot(pull, start), 0)[:, None])[:, 0]
        drift, effort, spent = dot(B, full), quadratic(R, full), dot(full, dot(R, push))

        def imbalance(share: Array) -> Array:
            x = start + hold * share * drift
            return spent + share * effort + dot(drift, self.gradient(x, multiplier))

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
