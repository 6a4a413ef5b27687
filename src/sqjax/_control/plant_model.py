"""The plant's equations as a controller has them."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sqjax._plant.fields import replaced


class PlantModel(eqx.Module):
    """dx/dt = `rate(t, x, u)`, affine in u, in deviations from the operating point.

    Attributes:
        function: The rate, of t, x, u and a vector of the unknown parameters.
        parameters: Their best guess. They are those of `prior.parameters`, in the order of their names, and
            then the unknown entries of [A B offset], row by row.
        spread: How far each may be from that guess.
        is_bounded: Whether `spread` is a bound. If not, it is only an order of magnitude.
    """

    function: Callable[[Array, Array, Array, Array], Array]
    parameters: Float[Array, " p"]
    spread: Float[Array, " p"]
    is_bounded: bool = eqx.field(static=True)

    def rate(self, t: Float[Array, ""], x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, " n"]:
        """The rate of the state, for the model's own parameters."""
        return self.function(t, x, u, self.parameters)

    def at(self, parameters: Float[Array, " p"], spread: Float[Array, " p"] | None = None) -> "PlantModel":
        """The model with other parameters, and perhaps another spread."""
        return replaced(self, {"parameters": parameters, "spread": self.spread if spread is None else spread})


class AffineRate(eqx.Module):
    """[A B offset] (x, u, 1), where the parameters are added to some `entries`, counted row by row."""

    matrix: Float[Array, "n width"]
    entries: tuple[int, ...] = eqx.field(static=True, default=())

    def __call__(self, t: Array, x: Array, u: Array, parameters: Array) -> Float[Array, " n"]:
        point, (n, width) = jnp.concatenate([x, u, jnp.ones(1, x.dtype)]), self.matrix.shape
        if not self.entries:
            return self.matrix @ point
        rows, columns = np.divmod(self.entries, width)
        terms = parameters * (np.eye(width, dtype=x.dtype)[columns] @ point)
        return self.matrix @ point + terms @ np.eye(n, dtype=x.dtype)[rows]


def narrowed(told: PlantModel, estimate: Float[Array, " p"], error: Float[Array, " p"]) -> PlantModel:
    """To the parameters within `error` of an `estimate`, wherever that does not contradict the bounds."""
    below, above = told.parameters - told.spread, told.parameters + told.spread
    low, high = jnp.fmax(below, estimate - error), jnp.fmin(above, estimate + error)
    low, high = jnp.where(low <= high, low, below), jnp.where(low <= high, high, above)
    return told.at((low + high) / 2, (high - low) / 2)


def estimated_plant(matrix: Float[Array, "n width"]) -> PlantModel:
    """Of an estimate of [A B offset], which has no bound."""
    return PlantModel(AffineRate(matrix), jnp.zeros(0), jnp.zeros(0), is_bounded=False)
