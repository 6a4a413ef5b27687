"""What a safety filter is, and what those built on a barrier share."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._control.barriers import AbstractBarrier, SetBarrier
from sqjax._control.known import Known
from sqjax._control.scales import Scales
from sqjax._control.situation import Input, Situation
from sqjax._numerics.algebra import as_float, divide, solve
from sqjax._plant.sets import AbstractSafeSet

# Under exact, continuous control the layer is the last tenth of the margin. At these shares the feedback
# there is 18 / tau for the reciprocal barrier, and halfway to the boundary it is at most 0.1 / tau for both.
_LAYER, _SHARE = 0.1, {"reciprocal": 1 / 200, "log": 1 / 27}
# Four standard deviations of x'Sx, and the drift in one sample of a plant that is five times as fast as tau.
_LAYER_FOR_NOISE, _LAYER_FOR_HOLD = 8, 10


class AbstractFilter(eqx.Module):
    """The last term of u = sat(u_s - K(x - x_s) + exploration + safety). Write `correction`.

    Fields that hold numbers can be swept and differentiated, as `safety.<field>`.
    """

    needs_drift: ClassVar[bool] = False
    needs_model: ClassVar[bool] = False  # whether it reads `Belief.model`, and so needs the observer

    def init(self, known: Known) -> Any:
        """The filter's own state. It moves on at each sample, and never under continuous control."""
        return None

    @abc.abstractmethod
    def correction(self, known: Known, state: Any, now: Situation, nominal: Input) -> tuple[Input, Any]:
        """What to add to the `nominal` input, the sum of the other terms; and the next state."""

    @property
    def active(self) -> Bool[Array, ""]:
        """Whether the run is guarded, and so stops at the boundary."""
        return jnp.array(True)

    def is_proven(self, state: Any) -> Bool[Array, ""] | None:
        """Whether the step that left this `state` is proven safe. None says that the filter does not tell."""
        return None

    def guarding(self, region: AbstractSafeSet, *, passable: bool) -> Self:
        """The filter, set to guard `region`. That is `passable` if the state may truly be outside it."""
        return self


class AbstractBarrierFilter(AbstractFilter):
    gain: Float[Array, ""] = eqx.field(converter=as_float)
    barrier: AbstractBarrier
    guard: SetBarrier | None = eqx.field(default=None, kw_only=True)

    def guarding(self, region: AbstractSafeSet, *, passable: bool) -> Self:
        return dataclasses.replace(self, guard=SetBarrier(region, self.barrier, passable))

    @staticmethod
    def defaults(scales: Scales) -> dict[str, Array]:
        """A gain that leaves the inside of the set alone.

        At the gain 1 / (tau trace(R^-1 B'SB)), the safeguard's feedback has a rate of 2 / tau times the
        barrier's slope. The default is a share of that, so that the feedback sets in within a layer at the
        boundary. Noise and a long hold need a thicker layer.
        """
        assert scales.metric is not None
        authority = jnp.trace(solve(scales.cost.R, scales.B.T @ scales.metric @ scales.B))
        layer = _LAYER + _LAYER_FOR_NOISE * scales.noise + _LAYER_FOR_HOLD * scales.sample_time / scales.time
        share = _SHARE[scales.choices["safety.barrier"]] * (layer / _LAYER) ** 3
        return {"gain": jnp.minimum(share, 1) * divide(1, authority * scales.time, otherwise=1.0)}
