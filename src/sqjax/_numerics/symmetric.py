"""Symmetric matrices as vectors, and the linear maps between them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


def products(x: Float[Array, " n"]) -> Float[Array, " size"]:
    """Each x_i x_j with i <= j, row by row."""
    return jnp.concatenate([x[row] * x[row:] for row in range(len(x))])


def upper_triangle(matrix: Float[Array, "n n"]) -> Float[Array, " size"]:
    return jnp.concatenate([matrix[row, row:] for row in range(len(matrix))])


def from_upper_triangle(entries: Float[Array, " size"]) -> Float[Array, "n n"]:
    """The symmetric matrix with this upper triangle."""
    size = math.isqrt(2 * len(entries))
    index = np.zeros((size, size), int)
    index[np.triu_indices(size)] = np.arange(len(entries))
    return entries[np.maximum(index, index.T)]


def svec(matrix: Float[Array, "n n"]) -> Float[Array, " size"]:
    """A symmetric matrix's upper triangle, times √2 off the diagonal, so that svec(P)ᵀsvec(Q) = tr(PQ)."""
    return upper_triangle(matrix) * _weights(len(matrix))


def svec_of_square(x: Float[Array, " n"]) -> Float[Array, " size"]:
    """svec(xxᵀ)."""
    return products(x) * _weights(len(x))


def smat(entries: Float[Array, " size"]) -> Float[Array, "n n"]:
    """The inverse of `svec`."""
    matrix = from_upper_triangle(entries)
    return matrix / jnp.where(jnp.eye(len(matrix)), 1, 2**0.5)


def lyapunov_operator(A: Float[Array, "n n"]) -> Float[Array, "size size"]:
    """The matrix that takes svec(P) to svec(AᵀP + PA)."""
    units = jax.vmap(smat)(jnp.eye(len(A) * (len(A) + 1) // 2))
    return jax.vmap(lambda half: svec(half + half.T), out_axes=1)(units @ A)


def matrix_of_operator(operator: Float[Array, "size size"]) -> Float[Array, "n n"]:
    """A, from the matrix that takes svec(P) to svec(AᵀP + PA). Its row j is in the image of eⱼeⱼᵀ."""
    units = jnp.eye(math.isqrt(2 * len(operator)))
    return jax.vmap(lambda e: smat(operator @ svec(jnp.outer(e, e))) @ e * (1 - e / 2))(units)


def is_positive_definite(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether every pivot of a symmetric matrix is positive."""
    positive = jnp.array(True)
    while len(matrix):
        positive &= matrix[0, 0] > 0
        matrix = matrix[1:, 1:] - matrix[1:, :1] * matrix[:1, 1:] / matrix[0, 0]
    return positive


def _weights(n: int) -> Array:
    return jnp.asarray(np.where(np.eye(n), 1, np.sqrt(2))[np.triu_indices(n)], float)
