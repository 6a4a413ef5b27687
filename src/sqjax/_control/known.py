"""Everything that a learner may know. The true A is not among it."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._numerics.algebra import as_float, as_optional_float
from sqjax._plant.cost import Cost

if TYPE_CHECKING:
    from sqjax._control.exploration import Exploration


class Prior(eqx.Module):
    """A guess at A. If `A_error` is given, no entry is wrong by more."""

    A: Float[Array, "n n"] = eqx.field(converter=as_float)
    A_error: Array | None = eqx.field(converter=as_optional_float, default=None)


class Known(eqx.Module):
    """What a learner is told before the run.

    Attributes:
        B: The input matrix.
        cost: The running cost, with its `M` and `R`.
        steer: R^-1 B', so that the optimal gain is `steer @ P`.
        scale: A typical size of each state.
        prior: What is known of A, or None.
        exploration: The exploration signal, or None.
    """

    B: Float[Array, "n m"]
    cost: Cost
    steer: Float[Array, "m n"]
    scale: Float[Array, " n"]
    prior: Prior | None
    exploration: "Exploration | None"


class Observation(NamedTuple):
    """What a learner sees at one time.

    Attributes:
        t: The time.
        x: The state, as measured.
        u: The input that is really applied: filtered, saturated and with its exploration.
        cost: The cost so far.
    """

    t: Float[Array, ""]
    x: Float[Array, " n"]
    u: Float[Array, " m"]
    cost: Float[Array, ""]

    def pack(self) -> Array:
        return jnp.concatenate([self.x, self.u, self.cost[None]])

    def unpack(self, record: Array, t: Array) -> "Observation":
        """Another observation of the same loop, from what `pack` gave."""
        return Observation(t, record[: len(self.x)], record[len(self.x) : -1], record[-1])
