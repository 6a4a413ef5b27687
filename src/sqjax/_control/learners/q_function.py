"""The paper's Q function, X'QX / 2 = Wc'phi(X), with X = [x; u] and phi its `products`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sqjax._control.known import Known
from sqjax._numerics.symmetric import from_upper_triangle, upper_triangle


def to_critic(Q: Float[Array, "size size"]) -> Float[Array, " p"]:
    return upper_triangle(Q * (1 - jnp.eye(len(Q)) / 2))


def cross_block(critic: Float[Array, " p"], n: int, m: int) -> Float[Array, "n m"]:
    """Q_xu. Each row of the triangle ends with its entries for u."""
    ends = np.cumsum(np.arange(n + m, m, -1))
    return jnp.stack([critic[end - m : end] for end in ends])


def input_block(critic: Float[Array, " p"], m: int) -> Float[Array, "m m"]:
    """Q_uu."""
    return from_upper_triangle(critic[-m * (m + 1) // 2 :]) * (1 + jnp.eye(m))


def q_matrix(known: Known, P: Float[Array, "n n"], drift: Float[Array, "n n"]) -> Float[Array, "size size"]:
    """Q for the value x'Px / 2, given `drift` = A'P + PA."""
    return jnp.block([[P + drift + known.cost.M, P @ known.B], [known.B.T @ P, known.cost.R]])
