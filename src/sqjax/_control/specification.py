"""From what a scenario states, in the plant's own coordinates, to what a controller knows."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._control.exploration import Exploration
from sqjax._control.known import InputLimits, Known, Prior, Rig
from sqjax._control.scales import state_scale, time_scale
from sqjax._control.situation import State
from sqjax._numerics.algebra import dot, solve
from sqjax._numerics.ties import difference
from sqjax._plant.cost import Cost
from sqjax._plant.sets import AbstractSafeSet
from sqjax._plant.task import OperatingPoint, Reference, Sensors


class Specification(eqx.Module):
    """All that a controller is told, in the plant's own coordinates. Fields are named as in `ClosedLoop`."""

    B: Float[Array, "n m"]
    x0: State
    cost: Cost
    duration: Float[Array, ""]
    sample_time: Array | None = None
    target: str = eqx.field(static=True, default="held")
    input_limit: Array | None = None
    input_lower: Array | None = None
    input_upper: Array | None = None
    safe_set: AbstractSafeSet | None = None
    prior: Prior | None = None
    sensors: Sensors | None = None
    operating_point: OperatingPoint | None = None
    reference: Reference | None = None
    noise: Array | None = None
    load: Array | None = None
    disturbance: Array | None = None

    def centred_reference(self) -> Reference | None:
        reference, point = self.reference, self.operating_point
        if reference is None or point is None:
            return reference
        return dataclasses.replace(reference, values=reference.values - dot(reference.output, point.x))

    def known(self, exploration: Exploration | None = None) -> Known:
        (n, m), point, safe_set, size = self.B.shape, self.operating_point, self.safe_set, self.x0
        if point is not None:
            safe_set, size = safe_set and safe_set.about(point.x), difference(size, point.x)
        if (reference := self.reference) is not None:
            H = reference.output
            steps = reference.values if point is None else difference(reference.values, dot(H, point.x))
            moves = steps @ (H / jnp.sum(H**2, axis=1, keepdims=True))
            size = jnp.maximum(jnp.abs(size), jnp.max(jnp.abs(moves), axis=0))
        C = self.sensors and self.sensors.C
        rig = Rig(
            time_scale=time_scale(self.duration),
            sample_time=self.sample_time,
            held=self.sample_time is not None and self.target == "held",
            limits=self._limits(m),
            safe_set=safe_set,
            C=C,
            noise=_spread(self.noise, n if C is None else len(C)),
            load=_spread(self.load, n),
            disturbance=_spread(self.disturbance, n),
        )
        scale = state_scale(size, self.cost, safe_set)
        return Known(self.B, self.cost, solve(self.cost.R, self.B.T), scale, self.prior, exploration, rig)

    def _limits(self, m: int) -> InputLimits | None:
        if self.input_limit is None and self.input_lower is None and self.input_upper is None:
            return None
        limit = jnp.inf if self.input_limit is None else self.input_limit
        centre = jnp.zeros(m) if self.operating_point is None else self.operating_point.u
        lower = -limit if self.input_lower is None else self.input_lower
        return InputLimits(lower - centre, (limit if self.input_upper is None else self.input_upper) - centre)


def _spread(bound: Array | None, size: int) -> Array | None:
    return None if bound is None else jnp.broadcast_to(jnp.abs(bound), size)
