"""The running cost."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._numerics.algebra import cholesky, quadratic, symmetric
from sqjax._plant.fields import function, number


class Cost(eqx.Module):
    """The cost is the integral of (x'Mx + u'Ru) / 2. Each weight is a number, a diagonal or a matrix."""

    M: Array = number(default=1.0)
    R: Array = number(default=1.0)

    def __call__(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, ""]:
        return (quadratic(self.M, x) + quadratic(self.R, u)) / 2


class RunningCost(eqx.Module):
    """The cost is the integral of `f(t, x, u)`, in the plant's own coordinates, with no factor of a half.

    Whatever needs M and R takes them from the Hessian of `f` at the operating point and t = 0, less its cross
    term. If that R is not positive definite, the identity stands in for it.
    """

    f: Callable[[Array, Array, Array], Array] = function()


def in_full(weight: Array, size: int) -> Float[Array, "size size"]:
    return symmetric(weight) if weight.ndim == 2 else weight * jnp.eye(size)


def hessian_of(cost: RunningCost, x: Float[Array, " n"], u: Float[Array, " m"]) -> Cost:
    (M, _), (_, R) = jax.hessian(lambda x, u: cost.f(jnp.zeros(()), x, u) * 1.0, (0, 1))(x, u)
    return Cost(M, R)


def quadratic_part(cost: Cost | RunningCost, x: Float[Array, " n"], u: Float[Array, " m"]) -> Cost:
    """The weights at the operating point (x, u). A corner, as of |x|, has none."""
    if isinstance(cost, Cost):
        return cost
    found = hessian_of(cost, x, u)
    is_definite = jnp.all(jnp.diag(cholesky(jax.lax.stop_gradient(found.R))) > 0)
    return Cost(
        jnp.where(jnp.isfinite(found.M), found.M, 0), jnp.where(is_definite, found.R, jnp.eye(len(u)))
    )
