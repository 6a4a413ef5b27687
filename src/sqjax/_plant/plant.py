"""What the loop asks of a plant, and the linear plant."""

import abc
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._numerics.algebra import dot
from sqjax._plant.fields import named_numbers, names, number, optional
from sqjax._plant.task import OperatingPoint

Changed = Bool[Array, ""] | bool


class PlantChange(eqx.Module):
    """From `time` on, the plant's matrix is `A`."""

    time: Float[Array, ""] = number()
    A: Array = number()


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
    parameters: eqx.AbstractVar[dict[str, Array]]

    @property
    @abc.abstractmethod
    def sizes(self) -> tuple[int, int]:
        """The numbers of states and of inputs."""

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
    """dx/dt = Ax + Bu + offset, from `x0`. The arguments are the keys of `[plant]`."""

    A: Array = number()
    B: Array = number()
    x0: Array = optional()
    input_limit: Array | None = optional(kw_only=True)
    input_lower: Array | None = optional(kw_only=True)
    input_upper: Array | None = optional(kw_only=True)
    offset: Array | None = optional(kw_only=True)
    change: PlantChange | None = eqx.field(default=None, kw_only=True)
    parameters: dict[str, Array] = named_numbers()  # for the formulas of the set and the basis
    state_names: tuple[str, ...] | None = names()
    input_names: tuple[str, ...] | None = names()

    @property
    def sizes(self) -> tuple[int, int]:
        """A flat B is one column, unless there is one state."""
        n = len(self.A) if self.A.ndim else 1
        return n, self.B.shape[-1] if self.B.ndim > 1 else self.B.size if n == 1 else 1

    def rate(
        self, t: Float[Array, ""], x: Float[Array, " n"], u: Float[Array, " m"], changed: Changed
    ) -> Float[Array, " n"]:
        A, B = self.linearise(changed)
        rate = dot(A, x) + dot(B, u)
        return rate if self.offset is None else rate + self.offset

    def linearise(self, changed: Changed = False) -> tuple[Float[Array, "n n"], Float[Array, "n m"]]:
        return self.A if self.change is None else jnp.where(changed, self.change.A, self.A), self.B
