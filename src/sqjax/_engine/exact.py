"""The exact step of a linear flow under a held input, over one whole sample.

    x(t + s) = x(t) + Psi(s) dx/dt(t),    Psi(s) = the integral of exp(Ar) from 0 to s

That gives x at the nodes. They are those of Lobatto's rule, of order 8, which gives the other integrals.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from sqjax._engine.polynomial import NODES, PROBE, combine, node_weights
from sqjax._engine.system import AbstractSystem, Flow, Propagator, StepInput, Trial
from sqjax._numerics.algebra import dot
from sqjax._numerics.hold import hold_integral
from sqjax._xla.hints import materialised

_LOBATTO = np.array([9, 49, 64, 49, 9]) / 180


def make_propagator(A: Float[Array, "n n"], h: Float[Array, ""], unit: Float[Array, " n"]) -> Propagator:
    times = h * np.append(NODES, PROBE).astype(h.dtype)
    Psi = jax.vmap(hold_integral, (None, 0))(A * unit / unit[:, None], times)
    missed = combine(jnp.stack(node_weights(jnp.asarray(PROBE, h.dtype))), Psi) - Psi[-1]
    return Propagator(Psi[:-1] * unit[:, None] / unit, h, jnp.max(jnp.sum(jnp.abs(missed), axis=1)) / h)


def is_exact(given: StepInput) -> Bool[Array, ""]:
    """Whether the step is a whole sample, within which the quartic follows every run closely enough."""
    slack = 16 * jnp.finfo(given.length.dtype).eps * (given.t + given.length)

    def fits(system: AbstractSystem, rtol_cap: Array) -> Array:
        assert system.propagator is not None
        _, length, defect = system.propagator
        return (jnp.abs(given.length - length) <= slack) & (
            defect <= jnp.minimum(system.accuracy.rtol, rtol_cap)
        )

    return jnp.all(given.batch.map(fits, given.rtol_cap) | ~given.alive)


def exact_step(given: StepInput) -> Trial:
    def advance(system: AbstractSystem, flow: Flow, held: PyTree) -> tuple[Flow, Flow]:
        assert system.propagator is not None
        Psi, length, _ = system.propagator

        def rate(x: Array) -> Flow:
            return system.field(given.t, given.passed, flow._replace(x=x), held, None)

        x = materialised(flow.x + dot(Psi, materialised(rate(flow.x).x)))
        rates, weights = materialised(jax.vmap(rate)(x).rest), length * _LOBATTO.astype(x.dtype)
        rest = jax.tree.map(lambda total, rates: total + combine(weights, rates), flow.rest, rates)
        return Flow(x[-1], rest), Flow(
            x, jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(x), *leaf.shape)), rest)
        )

    flow, inside = given.batch.map(advance, given.flow, given.held)
    # A state that is no longer finite fails as it does under the other methods.
    error = jnp.where(jnp.isfinite(flow.x[0]), jnp.zeros_like(flow.x[0]), jnp.inf)
    return Trial(
        flow, error, given.watch(jnp.asarray(NODES.astype(flow.x.dtype)), inside), jnp.zeros_like(error)
    )
