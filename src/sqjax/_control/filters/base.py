"""What a safety filter is, and what those built on a barrier share."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._control.barriers import AbstractBarrier, LogBarrier, SetBarrier, as_barrier
from sqjax._control.known import Known
from sqjax._control.scales import guard_metric, hold_time, noise_level
from sqjax._control.situation import Input, Situation
from sqjax._numerics.algebra import divide, solve
from sqjax._plant.fields import optional, replaced
from sqjax._plant.sets import AbstractSafeSet

# Under exact, continuous control the layer is the last tenth of the margin. At these shares the feedback
# there is 18 / tau for the reciprocal barrier, and halfway to the boundary it is at most 0.1 / tau for both.
_LAYER, _RECIPROCAL_SHARE, _LOG_SHARE = 0.1, 1 / 200, 1 / 27
# Four standard deviations of x'Sx, and the drift in one sample of a plant that is five times as fast as tau.
_LAYER_FOR_NOISE, _LAYER_FOR_HOLD = 8, 10


class AbstractFilter(eqx.Module):
    """The last term of u = sat(u_s - K(x - x_s) + exploration + safety). Write `correction`.

    Fields that hold numbers can be swept and differentiated, as `safety.<field>`.
    """

    needs_drift: ClassVar[bool] = False
    needs_model: ClassVar[bool] = False  # whether it reads `Belief.model`, and so needs the observer
    needs_plant_model: ClassVar[bool] = False  # whether it reads `Belief.plant_model`
    allows_for_actuator: ClassVar[bool] = False  # whether its proofs cover a delay, a lag and a rate limit
    default_rtol: ClassVar[float] = 1.0  # of `simulation.rtol`, if it is finer than the learner's

    def init(self, known: Known) -> Any:
        """The filter's own state. It flows at `state_rate`, and `correction` moves it on at each sample."""
        return None

    @abc.abstractmethod
    def correction(self, known: Known, state: Any, now: Situation, nominal: Input) -> tuple[Input, Any]:
        """What to add to the `nominal` input, the sum of the other terms; and the next state."""

    def state_rate(self, known: Known, state: Any, now: Situation, u: Input) -> Any:
        """The state's time derivative under the applied input u, or None if it does not flow.

        It is integrated with the plant. A sampled controller takes one Euler step a sample.
        """
        return None

    def default_fields(self, known: Known) -> dict[str, Any]:
        """Values, by name, for the fields that were left as None."""
        return {}

    @property
    def active(self) -> Bool[Array, ""]:
        """Whether the run is guarded, and so stops at the boundary."""
        return jnp.array(True)

    def is_proven(self, state: Any) -> Bool[Array, ""] | None:
        """Whether the step that left this `state` is proven safe. None says that the filter does not tell."""
        return None

    def prepared(self, known: Known) -> Self:
        """The filter, with whatever it works out once from `known`, before the run."""
        return self

    def guarding(self, region: AbstractSafeSet, *, passable: bool) -> Self:
        """The filter, set to guard `region`. That is `passable` if the state may truly be outside it."""
        return self


class AbstractBarrierFilter(AbstractFilter):
    gain: Float[Array, ""] = optional()
    barrier: AbstractBarrier = eqx.field(converter=as_barrier, default="reciprocal")
    guard: SetBarrier | None = eqx.field(default=None, kw_only=True, repr=False)

    def guarding(self, region: AbstractSafeSet, *, passable: bool) -> Self:
        return replaced(self, {"guard": SetBarrier(region, self.barrier, passable)})

    def default_fields(self, known: Known) -> dict[str, Any]:
        """A gain that leaves the inside of the set alone.

        At the gain 1 / (tau trace(R^-1 B'SB)), the safeguard's feedback has a rate of 2 / tau times the
        barrier's slope. The default is a share of that, so that the feedback sets in within a layer at the
        boundary. Noise and a long hold need a thicker layer.
        """
        metric, tau = guard_metric(known), known.rig.time_scale
        metric = jnp.diag(known.scale**-2) if metric is None else metric
        authority = jnp.trace(solve(known.cost.R, known.B.T @ metric @ known.B))
        layer = _LAYER + _LAYER_FOR_NOISE * noise_level(known) + _LAYER_FOR_HOLD * hold_time(known) / tau
        share = (_LOG_SHARE if isinstance(self.barrier, LogBarrier) else _RECIPROCAL_SHARE) * (
            layer / _LAYER
        ) ** 3
        return {"gain": jnp.minimum(share, 1) * divide(1, authority * tau, otherwise=1.0)}


def has_flowing_state(safety: AbstractFilter | None) -> bool:
    return _writes(safety, "state_rate")


def tells_of_proof(safety: AbstractFilter | None) -> bool:
    return _writes(safety, "is_proven")


def _writes(safety: AbstractFilter | None, method: str) -> bool:
    return any(method in vars(cls) for cls in type(safety).__mro__ if cls is not AbstractFilter)
