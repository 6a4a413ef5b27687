"""What the loop asks of a plant, and the linear plant."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._numerics.algebra import as_float, as_optional_float, dot

Changed = Bool[Array, ""] | bool


class PlantChange(eqx.Module):
    """From `time` on, the plant's matrix is `A`."""

    time: Float[Array, ""] = eqx.field(converter=as_float)
    A: Float[Array, "n n"] = eqx.field(converter=as_float)


class AbstractPlant(eqx.Module):
    """dx/dt = rate(t, x, u) from x(0) = x0, with each |u_i| saturated at `input_limit` if there is one.

    `changed` says whether `change.time` has passed. It is a flag and not a test of t, so that the last stage
    of a Runge-Kutta step stays on its own side of the switch.
    """

    x0: eqx.AbstractVar[Array]
    input_limit: eqx.AbstractVar[Array | None]
    change: eqx.AbstractVar[PlantChange | None]

    @abc.abstractmethod
    def rate(
        self, t: Float[Array, ""], x: Float[Array, " n"], u: Float[Array, " m"], changed: Changed
    ) -> Float[Array, " n"]: ...

    @abc.abstractmethod
    def linearise(self, changed: Changed = False) -> tuple[Float[Array, "n n"], Float[Array, "n m"]]:
        """The true A and B, for the yardstick and the reports."""


class LinearPlant(AbstractPlant):
    """dx/dt = Ax + Bu."""

    A: Float[Array, "n n"] = eqx.field(converter=as_float)
    B: Float[Array, "n m"] = eqx.field(converter=as_float)
    x0: Float[Array, " n"] = eqx.field(converter=as_float)
    input_limit: Array | None = eqx.field(converter=as_optional_float, default=None, kw_only=True)
    change: PlantChange | None = eqx.field(default=None, kw_only=True)

    def rate(
        self, t: Float[Array, ""], x: Float[Array, " n"], u: Float[Array, " m"], changed: Changed
    ) -> Float[Array, " n"]:
        A, B = self.linearise(changed)
        return dot(A, x) + dot(B, u)

    def linearise(self, changed: Changed = False) -> tuple[Float[Array, "n n"], Float[Array, "n m"]]:
        return self.A if self.change is None else jnp.where(changed, self.change.A, self.A), self.B
