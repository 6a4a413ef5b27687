"""A safe set of any shape, from a function."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._numerics.algebra import dot
from sqjax._plant.fields import function, replaced
from sqjax._plant.sets import AbstractSafeSet

# An entry of inf leaves that side free. It is held here, so that it can be interpolated and squared.
_FREE = 1e15


class Constraints(AbstractSafeSet):
    """The set where every entry of `h(t, x)` is positive, with x in the plant's own coordinates.

    It may be non-convex, and may move. Its margin is the least entry.

    A barrier acts on s_i = max(1 - h_i / size_i, 0)^2. The size is h_i at the operating point and t = 0, or,
    if that is not positive, at the start.
    """

    is_convex: ClassVar[bool] = False

    h: Callable[[Array, Array], Any] = function()
    t: Array | None = eqx.field(default=None, kw_only=True, repr=False)
    centre: Array | None = eqx.field(default=None, kw_only=True, repr=False)
    size: Array | None = eqx.field(default=None, kw_only=True, repr=False)

    def about(self, centre: Float[Array, " n"]) -> Self:
        return replaced(self, {"centre": centre})

    def at(self, t: Float[Array, ""]) -> Self:
        return replaced(self, {"t": t})

    def sized_by(self, start: Float[Array, " n"]) -> Self:
        at_rest, at_start = -self.exits(jnp.zeros_like(start)), -self.exits(start)
        return replaced(self, {"size": jnp.where(at_rest > 0, at_rest, jnp.where(at_start > 0, at_start, 1))})

    def exits(self, x: Float[Array, " n"]) -> Float[Array, " faces"]:
        t = jnp.zeros((), x.dtype) if self.t is None else self.t
        values = jax.tree.leaves(self.h(t, x if self.centre is None else x + self.centre))
        return -jnp.minimum(jnp.concatenate([jnp.ravel(jnp.asarray(one, x.dtype)) for one in values]), _FREE)

    def levels(self, x: Float[Array, " n"]) -> Float[Array, " faces"]:
        assert self.size is not None
        return 1 + self.exits(x) / self.size

    def quadratic_forms(self, x: Float[Array, " n"]) -> Float[Array, " faces"]:
        return jnp.maximum(self.levels(x), 0) ** 2

    def form_gradient(self, x: Float[Array, " n"], weights: Float[Array, " faces"]) -> Float[Array, " n"]:
        return dot(self._normals(x).T, weights * jnp.maximum(self.levels(x), 0))

    def form_matrix(self, x: Float[Array, " n"], weights: Float[Array, " faces"]) -> Float[Array, "n n"]:
        """Of the tangent planes at x."""
        normals = self._normals(x)
        return dot(normals.T[:, None] * normals.T, weights)

    def form_traces(self, x: Float[Array, " n"], G: Float[Array, "n n"]) -> Float[Array, " faces"]:
        normals = self._normals(x)
        return jnp.sum((normals @ G) * normals, axis=1)

    def metric(self, n: int) -> None:
        return None

    def extent(self, n: int) -> Float[Array, " n"]:
        return jnp.zeros(n)

    def _normals(self, x: Float[Array, " n"]) -> Float[Array, "faces n"]:
        return jnp.where((self.levels(x) > 0)[:, None], jax.jacfwd(self.levels)(x), 0)
