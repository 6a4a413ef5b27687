"""What the plant and its controller both know: the operating point, the sensors and the set points."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._numerics.algebra import divide, greatest, resolution, root, solve
from sqjax._plant.cost import Cost
from sqjax._plant.fields import names, number, optional


class OperatingPoint(eqx.Module):
    """Where the linear model is taken, and the centre of a ball or an ellipsoid. Each is zero by default."""

    x: Array = optional()
    u: Array = optional()


class Sensors(eqx.Module):
    """The controller measures y = Cx + bias, with any noise, rounded to a multiple of `resolution`.

    With no C it measures the state. It is told the resolution, and never the bias.
    """

    C: Array | None = optional()
    names: tuple[str, ...] | None = names()
    bias: Array | None = optional(kw_only=True)
    resolution: Array | None = optional(kw_only=True)


class Reference(eqx.Module):
    """From `times[k]` on, `output` x should settle at `values[k]`. `rate` is that of the integral action."""

    output: Array = number()
    values: Array = number()
    times: Array = number(default=(0.0,))
    rate: Float[Array, ""] = optional()


def steady_state_map(
    A: Float[Array, "n n"],
    B: Float[Array, "n m"],
    H: Float[Array, "q n"],
    cost: Cost,
    scale: Float[Array, " n"],
) -> Float[Array, "point given"]:
    """T, for which [x; u] = T [-d; r] is the steady state of least cost: Ax + Bu + d = 0 and Hx = r.

    It solves the KKT equations, with the constraints softened so that they are never singular. Hx = r is far
    the softer, so that an r which no steady state has is met in the least squares sense.
    """
    (n, m), q = B.shape, len(H)
    weight = jax.scipy.linalg.block_diag(cost.M, cost.R)
    # In these units the states, the inputs' effects and the constraints' rows are all of size one.
    drift = greatest(jnp.abs(A * scale / scale[:, None]).ravel(), 0)
    reach = root(jnp.sum((B / scale[:, None]) ** 2, axis=0))
    units = jnp.concatenate([scale, divide(jnp.where(drift > 0, drift, 1), reach, otherwise=1.0)])
    rows = jnp.block([[A, B], [H, jnp.zeros((q, m), A.dtype)]]) * units
    per_row = divide(1, root(jnp.sum(rows**2, axis=1)), otherwise=1.0)
    rows, weight = rows * per_row[:, None], weight * units * units[:, None]
    ridge = resolution(A) ** 0.5 * jnp.eye(n + m, dtype=A.dtype)
    weight = weight / greatest(jnp.abs(weight).ravel(), 0) + ridge
    softness = jnp.concatenate([jnp.full(n, resolution(A) ** 1.25), jnp.full(q, resolution(A) ** 0.85)])
    kkt = jnp.block([[weight, rows.T], [rows, -jnp.diag(softness)]])
    return units[:, None] * solve(kkt, jnp.vstack([jnp.zeros((n + m, n + q)), jnp.diag(per_row)]))[: n + m]
