"""Safe sets. The margin is 1 less the highest of a set's levels."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._invariance.authority import acts_on, inverse_sizes
from sqjax._numerics.algebra import divide, dot, greatest, highest, quadratic, root
from sqjax._plant.fields import number

# The level of a face that is not there: never the highest, and finite, so that it can be interpolated.
_FREE = -1e9


class AbstractSafeSet(eqx.Module):
    """A set around the origin. A barrier acts on quadratic forms s_i = x'S_i x, each 1 on the boundary."""

    # Whether it is convex and at rest, so that the way from the origin to any of its points stays inside.
    is_convex: ClassVar[bool] = True

    @abc.abstractmethod
    def levels(self, x: Float[Array, " n"]) -> Float[Array, " faces"]:
        """x'Sx for an ellipsoid, and F_i x / g_i for each face of a polytope."""

    @abc.abstractmethod
    def quadratic_forms(self, x: Float[Array, " n"]) -> Float[Array, " faces"]:
        """Each s_i."""

    @abc.abstractmethod
    def form_matrix(self, x: Float[Array, " n"], weights: Float[Array, " faces"]) -> Float[Array, "n n"]:
        """The sum of weights_i S_i, over the forms that are positive at x."""

    @abc.abstractmethod
    def form_gradient(self, x: Float[Array, " n"], weights: Float[Array, " faces"]) -> Float[Array, " n"]:
        """Half the gradient of the sum of weights_i s_i. For a convex set, `form_matrix(x, weights) @ x`."""

    @abc.abstractmethod
    def form_traces(self, x: Float[Array, " n"], G: Float[Array, "n n"]) -> Float[Array, " faces"]:
        """Each tr(S_i G), for a symmetric G."""

    @abc.abstractmethod
    def metric(self, n: int) -> Float[Array, "n n"] | None:
        """An S for which x'Sx <= 1 is about as large as the set, if that is known."""

    @abc.abstractmethod
    def extent(self, n: int) -> Float[Array, " n"]:
        """About how far each state may go; 0 where it is free."""

    def with_authority(self, B: Float[Array, "n m"], M: Float[Array, "n n"]) -> "AbstractSafeSet":
        """The part of the constraint that a barrier can guard. The cost's M sizes the free states."""
        return self

    def about(self, centre: Float[Array, " n"]) -> "AbstractSafeSet":
        """The set, in deviations from `centre`. A ball or an ellipsoid is centred there by definition."""
        return self

    def sized_by(self, start: Float[Array, " n"]) -> Self:
        """The set, once it knows the run's first state."""
        return self

    def at(self, t: Float[Array, ""]) -> Self:
        """The set at the time t."""
        return self

    def exits(self, x: Float[Array, " n"]) -> Float[Array, " faces"]:
        """Minus the margin of each face."""
        return self.levels(x) - 1

    def gauge(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """x as a share of the way from the origin to the boundary."""
        return root(highest(self.quadratic_forms(x)))

    def margin(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        return -highest(self.exits(x))


class _AbstractQuadric(AbstractSafeSet):
    @abc.abstractmethod
    def metric(self, n: int) -> Float[Array, "n n"]: ...

    def levels(self, x: Float[Array, " n"]) -> Float[Array, " 1"]:
        return self.quadratic_forms(x)

    def form_matrix(self, x: Float[Array, " n"], weights: Float[Array, " 1"]) -> Float[Array, "n n"]:
        return weights[0] * self.metric(len(x))

    def form_traces(self, x: Float[Array, " n"], G: Float[Array, "n n"]) -> Float[Array, " 1"]:
        return jnp.sum(self.metric(len(G)) * G)[None]


class Ball(_AbstractQuadric):
    """|x| <= radius."""

    radius: Float[Array, ""] = number()

    def quadratic_forms(self, x: Float[Array, " n"]) -> Float[Array, " 1"]:
        return (dot(x, x) * self.radius**-2)[None]

    def form_gradient(self, x: Float[Array, " n"], weights: Float[Array, " 1"]) -> Float[Array, " n"]:
        return weights[0] * self.radius**-2 * x

    def metric(self, n: int) -> Float[Array, "n n"]:
        return jnp.eye(n) * self.radius**-2

    def extent(self, n: int) -> Float[Array, " n"]:
        return jnp.broadcast_to(self.radius, n)


class Ellipsoid(_AbstractQuadric):
    """x'Sx <= 1, with S symmetric and positive definite."""

    S: Array = number()

    def quadratic_forms(self, x: Float[Array, " n"]) -> Float[Array, " 1"]:
        return quadratic(self.S, x)[None]

    def form_gradient(self, x: Float[Array, " n"], weights: Float[Array, " 1"]) -> Float[Array, " n"]:
        return weights[0] * dot(self.S, x)

    def metric(self, n: int) -> Float[Array, "n n"]:
        return self.S

    def extent(self, n: int) -> Float[Array, " n"]:
        # The reach along each axis: unlike the bounding box, it stays sensible for a needle.
        return jnp.diag(self.S) ** -0.5


class _AbstractFaces(AbstractSafeSet):
    @property
    @abc.abstractmethod
    def normals(self) -> Float[Array, "faces n"]:
        """Each face is normal'x <= 1. A free side has a zero normal."""

    def levels(self, x: Float[Array, " n"]) -> Float[Array, " faces"]:
        return jnp.where(jnp.any(self.normals != 0, axis=1), dot(self.normals, x), _FREE)

    def quadratic_forms(self, x: Float[Array, " n"]) -> Float[Array, " faces"]:
        # A face acts only on its own side of the origin, so the barrier leaves the origin at rest.
        return jnp.maximum(dot(self.normals, x), 0) ** 2

    def form_matrix(self, x: Float[Array, " n"], weights: Float[Array, " faces"]) -> Float[Array, "n n"]:
        normals = self.normals
        return dot(normals.T[:, None] * normals.T, jnp.where(dot(normals, x) > 0, weights, 0))

    def form_gradient(self, x: Float[Array, " n"], weights: Float[Array, " faces"]) -> Float[Array, " n"]:
        return dot(self.normals.T, weights * jnp.maximum(dot(self.normals, x), 0))

    def form_traces(self, x: Float[Array, " n"], G: Float[Array, "n n"]) -> Float[Array, " faces"]:
        return jnp.sum((self.normals @ G) * self.normals, axis=1)

    def metric(self, n: int) -> Float[Array, "n n"]:
        return self.normals.T @ self.normals

    def extent(self, n: int) -> Float[Array, " n"]:
        return divide(1, greatest(jnp.abs(self.normals), 0))

    def with_authority(self, B: Float[Array, "n m"], M: Float[Array, "n n"]) -> "Polytope":
        normals = self.normals
        reached = jnp.any(acts_on(normals, B, inverse_sizes(normals, M)), axis=1, keepdims=True)
        return Polytope(jnp.where(reached, normals, 0), jnp.ones(len(normals)))


class Polytope(_AbstractFaces):
    """Fx <= g, with every g_i positive."""

    F: Array = number()
    g: Array = number()

    @property
    def normals(self) -> Float[Array, "faces n"]:
        return self.F * (1 / self.g[:, None])

    def about(self, centre: Float[Array, " n"]) -> "Polytope":
        return Polytope(self.F, self.g - dot(self.F, centre))


class Box(_AbstractFaces):
    """lower <= x <= upper, around the origin. An infinite bound leaves that side free."""

    lower: Array = number()
    upper: Array = number()

    @property
    def normals(self) -> Float[Array, "faces n"]:
        return jnp.vstack([jnp.diag(1 / self.upper), jnp.diag(1 / self.lower)])

    def levels(self, x: Float[Array, " n"]) -> Float[Array, " faces"]:
        """Without the product by `normals`, which is nearly all zeros."""
        slopes = 1 / jnp.stack([self.upper, self.lower])
        return jnp.where(slopes != 0, slopes * x, _FREE).ravel()

    def about(self, centre: Float[Array, " n"]) -> "Box":
        return Box(self.lower - centre, self.upper - centre)
