"""What a safety filter is, and what those built on a barrier share."""

import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._control.barriers import AbstractBarrier, SetBarrier
from sqjax._control.scales import Scales
from sqjax._control.stage import AbstractStage
from sqjax._numerics.algebra import as_float, divide, solve
from sqjax._plant.sets import AbstractSafeSet


class AbstractFilter(AbstractStage):
    """The last stage of the control law, which keeps the state in the safe set."""

    needs_drift: ClassVar[bool] = False

    @property
    def active(self) -> Bool[Array, ""]:
        """Whether the run is guarded, and so stops at the boundary."""
        return jnp.array(True)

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
        """The safeguard's feedback has a rate of one a time unit where the barrier's slope is one."""
        assert scales.metric is not None
        authority = jnp.trace(solve(scales.cost.R, scales.B.T @ scales.metric @ scales.B))
        return {"gain": divide(1, authority * scales.time, otherwise=1.0)}
