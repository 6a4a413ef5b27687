"""A step by a Runge-Kutta solver of diffrax that the user has chosen, explicit or implicit.

It is taken in the time s = (t - t0) / h and the state z = (y - y0) / tolerance, so that an implicit solver's
root finder judges every entry as the step's error control does.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from sqjax._engine.explicit import load_diffrax
from sqjax._engine.polynomial import NODES, PROBE, combine, node_weights
from sqjax._engine.system import AbstractSystem, Flow, StepInput, Trial, error_ratio, tolerances
from sqjax._errors import InputError
from sqjax._numerics.algebra import polynomial

# The past is read at these, which are Chebyshev's, and is a polynomial between them.
FRACTIONS = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
_TO_POWERS = np.linalg.inv(np.vander(FRACTIONS, increasing=True))
# An error that shortens the step by the most, for a root finder that has not converged.
_REJECTED = 1e20


def check_solver(solver: Any) -> None:
    diffrax = load_diffrax()
    if not (
        isinstance(solver, diffrax.AbstractRungeKutta) and isinstance(solver, diffrax.AbstractAdaptiveSolver)
    ):
        raise InputError(
            "solver: expected an adaptive Runge-Kutta solver of diffrax, such as diffrax.Dopri8() or "
            f"diffrax.Kvaerno5(), got {solver!r:.60}. For any other, give sqjax.ode(loop) to diffeqsolve"
        )


def error_order(solver: Any) -> float:
    return solver.error_order(load_diffrax().ODETerm(lambda t, y, _: y))


def chosen_step(solver: Any, given: StepInput, *, reversible: bool) -> Trial:
    solver = eqx.tree_at(
        lambda it: it.scan_kind, solver, "bounded" if reversible else "lax", is_leaf=lambda it: it is None
    )
    inside, error = given.batch.map(
        lambda system, *own: _step(solver, given, system, *own),
        given.flow,
        given.held,
        given.past,
        given.alive,
        given.rtol_cap,
    )
    signals = given.watch(jnp.asarray(NODES.astype(given.length.dtype)), inside)
    return Trial(jax.tree.map(lambda values: values[-1], inside), error, signals, jnp.zeros_like(error))


def _step(
    solver: Any,
    given: StepInput,
    system: AbstractSystem,
    flow: Flow,
    held: PyTree,
    past: Array | None,
    alive: Array,
    rtol_cap: Array,
) -> tuple[Flow, Array]:
    """The flow at the nodes, and the error in units of the tolerance."""
    diffrax, h, (start, unravel) = load_diffrax(), given.length, ravel_pytree(flow)
    accuracy, before = jax.lax.stop_gradient((system.accuracy, flow))
    rtol = jnp.minimum(accuracy.rtol, rtol_cap)
    unit = ravel_pytree(tolerances(accuracy, rtol, before, before))[0]

    def rate(s: Array, z: Array, _: None) -> Array:
        then = (
            None if past is None else combine(jnp.stack([polynomial(one, s) for one in _TO_POWERS.T]), past)
        )
        rates = system.field(given.t + s * h, given.passed, unravel(start + unit * z), held, then)
        return jnp.where(alive, h * ravel_pytree(rates)[0] / unit, 0)

    terms = diffrax.ODETerm(rate)
    if isinstance(solver.tableau, diffrax.MultiButcherTableau):  # an additive method takes it all implicitly
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda s, z, _: jnp.zeros_like(z)), terms)
    solver = _with_tolerances(solver, rtol)
    zero, one, origin = jnp.zeros((), h.dtype), jnp.ones((), h.dtype), jnp.zeros_like(start)
    state = solver.init(terms, zero, one, origin, None)
    end, error, dense, _, result = solver.step(terms, zero, one, origin, None, state, False)
    between = jax.vmap(solver.interpolation_cls(t0=zero, t1=one, **dense).evaluate)(
        jnp.asarray(np.append(NODES[1:-1], PROBE), h.dtype)
    )
    moves = jnp.vstack([origin, between[:-1], end])
    # A method of high order takes steps that the quartic may not follow.
    missed = between[-1] - combine(jnp.stack(node_weights(jnp.asarray(PROBE, h.dtype))), moves)
    end, error = jax.lax.stop_gradient(
        (start + unit * end, unit * jnp.maximum(jnp.abs(error), jnp.abs(missed)))
    )
    ratio = error_ratio(accuracy, rtol, before, unravel(end), unravel(error))
    is_lost = ~jnp.all(jnp.isfinite(jax.lax.stop_gradient(rate(zero, origin, None))))
    ratio = jnp.where((result == diffrax.RESULTS.successful) | is_lost, ratio, _REJECTED)
    return jax.vmap(unravel)(start + unit * moves), ratio


def _with_tolerances(solver: Any, rtol: Array) -> Any:
    """`diffeqsolve` would give the root finder those of its step-size controller."""
    if (finder := getattr(solver, "root_finder", None)) is None:
        return solver
    norm = finder.norm if callable(finder.norm) else lambda z: jnp.max(jnp.abs(ravel_pytree(z)[0]))
    return eqx.tree_at(
        lambda it: it.root_finder,
        solver,
        dataclasses.replace(finder, rtol=rtol, atol=jnp.ones_like(rtol), norm=norm),
    )
