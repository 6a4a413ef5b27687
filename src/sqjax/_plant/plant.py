"""What the loop asks of a plant, and the linear and the nonlinear plant."""

import abc
import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._numerics.algebra import as_float, as_optional_float, dot
from sqjax._plant.task import OperatingPoint

Changed = Bool[Array, ""] | bool


class PlantChange(eqx.Module):
    """From `time` on, the plant's matrix is `A`."""

    time: Float[Array, ""] = eqx.field(converter=as_float)
    A: Float[Array, "n n"] = eqx.field(converter=as_float)


class AbstractPlant(eqx.Module):
    """dx/dt = rate(t, x, u), with x and u in deviations from the operating point.

    `x0` and the limits of the input are in the plant's own coordinates.

    `changed` says whether `change.time` has passed. It is a flag and not a test of t, so that the last stage
    of a Runge-Kutta step stays on its own side of the switch.
    """

    x0: eqx.AbstractVar[Array]
    input_limit: eqx.AbstractVar[Array | None]
    input_lower: eqx.AbstractVar[Array | None]
    input_upper: eqx.AbstractVar[Array | None]
    change: eqx.AbstractVar[PlantChange | None]

    @abc.abstractmethod
    def rate(
        self, t: Float[Array, ""], x: Float[Array, " n"], u: Float[Array, " m"], changed: Changed
    ) -> Float[Array, " n"]: ...

    @abc.abstractmethod
    def linearise(self, changed: Changed = False) -> tuple[Float[Array, "n n"], Float[Array, "n m"]]:
        """The true A and B, at the operating point, for the yardstick and the reports."""

    def about(self, point: OperatingPoint) -> Self:
        """The plant whose `rate` takes deviations from this point. Matrices do so already."""
        return self


class LinearPlant(AbstractPlant):
    """dx/dt = Ax + Bu + offset."""

    A: Float[Array, "n n"] = eqx.field(converter=as_float)
    B: Float[Array, "n m"] = eqx.field(converter=as_float)
    x0: Float[Array, " n"] = eqx.field(converter=as_float)
    input_limit: Array | None = eqx.field(converter=as_optional_float, default=None, kw_only=True)
    input_lower: Array | None = eqx.field(converter=as_optional_float, default=None, kw_only=True)
    input_upper: Array | None = eqx.field(converter=as_optional_float, default=None, kw_only=True)
    offset: Array | None = eqx.field(converter=as_optional_float, default=None, kw_only=True)
    change: PlantChange | None = eqx.field(default=None, kw_only=True)

    def rate(
        self, t: Float[Array, ""], x: Float[Array, " n"], u: Float[Array, " m"], changed: Changed
    ) -> Float[Array, " n"]:
        A, B = self.linearise(changed)
        rate = dot(A, x) + dot(B, u)
        return rate if self.offset is None else rate + self.offset

    def linearise(self, changed: Changed = False) -> tuple[Float[Array, "n n"], Float[Array, "n m"]]:
        return self.A if self.change is None else jnp.where(changed, self.change.A, self.A), self.B


class NonlinearPlant(AbstractPlant):
    """dx/dt = model.rate(t, x, u, parameters), where the model has the plant's own coordinates."""

    model: Any = eqx.field(static=True)
    parameters: dict[str, Array]
    point: OperatingPoint
    x0: Float[Array, " n"] = eqx.field(converter=as_float)
    input_limit: Array | None = eqx.field(converter=as_optional_float, default=None, kw_only=True)
    input_lower: Array | None = eqx.field(converter=as_optional_float, default=None, kw_only=True)
    input_upper: Array | None = eqx.field(converter=as_optional_float, default=None, kw_only=True)
    change: PlantChange | None = eqx.field(default=None, init=False)  # its rate may depend on t instead

    def rate(
        self, t: Float[Array, ""], x: Float[Array, " n"], u: Float[Array, " m"], changed: Changed
    ) -> Float[Array, " n"]:
        return _rate(self.model, t, self.point.x + x, self.point.u + u, self.parameters)

    def linearise(self, changed: Changed = False) -> tuple[Float[Array, "n n"], Float[Array, "n m"]]:
        x, u = self.point.x, self.point.u
        return jax.jacfwd(_rate, (2, 3))(self.model, jnp.zeros((), x.dtype), x, u, self.parameters)

    def about(self, point: OperatingPoint) -> Self:
        return dataclasses.replace(self, point=point)


@eqx.filter_jit
def _rate(model: Any, t: Array, x: Array, u: Array, parameters: dict[str, Array]) -> Array:
    """Traced once, however often a run's trace calls it."""
    return model.rate(t, x, u, parameters, jnp)
