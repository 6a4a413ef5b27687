"""The paper's control law (Bandyopadhyay and Bhasin, arXiv 2304.13573, section III):

    u = Wa'x - k R^-1 B' grad B(x)

Wa'x = -Kx is the learner's actor, k is `safety.gain`, and B(x) is a `SetBarrier`.
This file is the second term.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from sqjax._control.barriers import Multiplier, SetBarrier
from sqjax._control.filters.base import AbstractBarrierFilter
from sqjax._control.known import Known
from sqjax._control.situation import Input, Situation, State
from sqjax._numerics.algebra import divide, dot, quadratic, solve
from sqjax._xla.branching import when

# Each pass can free or saturate one more input, or meet one more face. In 20,000 drawn corners of a box with
# two saturating inputs, 4 passes left the predicted state outside in 12, and 10 in none.
_PASSES_FOR_ONE_FORM, _PASSES_FOR_FACES = 4, 10
# These bracket the step to 2^-12, from where one Newton step finishes it and carries its derivative.
_BISECTIONS = 12
_HALVES = 0.5 ** np.arange(1, _BISECTIONS + 1)


class Safeguard(AbstractBarrierFilter):
    """-k R^-1 B' grad B(x), with a constant k = `gain`. A gain of zero leaves the run unguarded."""

    @property
    def active(self) -> Bool[Array, ""]:
        return self.gain > 0

    def correction(self, known: Known, state: None, now: Situation, nominal: Input) -> tuple[Input, None]:
        assert self.guard is not None
        return safeguard(
            known,
            self.guard.at(now.t if now.hold is None else now.t + now.hold.time),
            lambda _: self.gain,
            now,
            nominal,
        ), None


def safeguard(known: Known, guard: SetBarrier, k: Multiplier, now: Situation, nominal: Input) -> Input:
    """v = -k R^-1 B' grad B(x).

    Under a zero-order hold of length h, a large k would overshoot by more at each sample. The law is then
    taken at the next state, x+ = coasting + hB(nominal + v). That is a backward Euler step, which is at most
    deadbeat: v minimises v'Rv / 2 + k B(x+) / h within the input limits. Near the boundary k B' is
    raised to `least_held_slope`.

    At a set point x_s the term would leave a steady error, so its value there is taken off (the recentred
    barrier of Wills and Heath, Automatica 40, 2004). That is a finite input, and costs no safety.
    """
    if now.hold is not None:
        traces = guard.region.form_traces(now.x, known.B @ known.steer)
        guard = dataclasses.replace(
            guard, held_gain=(k(jnp.ones(())) > 0) * divide(1, now.hold.time * traces)
        )
    if now.target is None:
        return _descend(known, guard, k, now, nominal)
    steady = dot(known.steer, guard.gradient(now.target.x, k))
    return steady + _descend(known, guard, k, now, nominal + steady)


def _descend(known: Known, guard: SetBarrier, k: Multiplier, now: Situation, nominal: Input) -> Input:
    if now.hold is None:
        return -dot(known.steer, guard.gradient(now.x, k))
    B, R, limits, (h, coasting) = known.B, known.cost.R, known.rig.limits, now.hold
    predicted, none = coasting + h * dot(B, nominal), jnp.zeros_like(nominal)
    if len(R) == 1:  # one search is then the whole problem, and saturating its answer loses nothing
        return _line_search(known, guard, k, h, predicted, none, none == 0)
    low, high = (limit - nominal for limit in limits or (-jnp.inf, jnp.inf))

    def improve(_: Array, asked: Input) -> Input:
        v = jnp.clip(asked, low, high)
        x = predicted + h * dot(B, v)
        slope = dot(R, v) + dot(B.T, guard.gradient(x, k))
        free = ~(((v <= low) & (slope > 0)) | ((v >= high) & (slope < 0)))
        # What a saturated input was asked for stays on record: it counts as time saturated.
        return jnp.where(free, v + _line_search(known, guard, k, h, x, v, free), asked)

    passes = _PASSES_FOR_ONE_FORM if len(guard.region.quadratic_forms(coasting)) == 1 else _PASSES_FOR_FACES
    return jax.lax.fori_loop(0, passes, improve, none)


def _line_search(
    known: Known, guard: SetBarrier, k: Multiplier, h: Array, start: State, v: Input, free: Array
) -> Input:
    """The best change of the `free` inputs along the Newton direction for a frozen W(start)."""
    B, R = known.B, known.cost.R
    BW = B.T @ guard.weight(start, k)
    pull = 2 * dot(BW, start) if guard.region.is_convex else dot(B.T, guard.gradient(start, k))
    curvature = jnp.where(free[:, None] & free, R + 2 * h * BW @ B, jnp.eye(len(R)))
    newton = -solve(curvature, jnp.where(free, dot(R, v) + pull, 0)[:, None])[:, 0]
    velocity, effort, spent = dot(B, newton), quadratic(R, newton), dot(newton, dot(R, v))

    def derivative(share: Array) -> Array:
        return spent + share * effort + dot(velocity, guard.gradient(start + h * share * velocity, k))

    def bisect(turn: Array, low: Array) -> Array:
        middle = low + jnp.asarray(_HALVES, low.dtype)[turn]
        return jnp.where(derivative(middle) > 0, low, middle)

    # The barrier eases as the state retreats, so at most the full step is called for. Well inside the set
    # it is all but that, and there is nothing to search for.
    width = float(_HALVES[-1])
    last = jnp.full_like(effort, 1 - width)
    low = when(
        derivative(last) > 0, lambda: jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.zeros_like(last)), last
    )
    middle = jax.lax.stop_gradient(low) + width / 2
    value, slope = jax.jvp(derivative, (middle,), (jnp.ones_like(middle),))
    return newton * jnp.clip(middle - divide(value, slope), middle - 1.5 * width, middle + 1.5 * width)
