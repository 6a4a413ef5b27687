"""Simulating closed loops: one, or a batch on one clock."""

import warnings
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Bool, PyTree

from sqjax._engine.adjoint.few_numbers import forward_if_few
from sqjax._engine.integrate import Solution, finest_tolerance, integrate
from sqjax._engine.staggered import Staggered, stagger
from sqjax._engine.step_control import IfStiff
from sqjax._engine.system import Failure, SystemBatch, varying
from sqjax._errors import InputError, SqjaxWarning
from sqjax._loop.closed_loop import ClosedLoop
from sqjax._loop.dynamics import AbstractDynamics, SampledDynamics, make_dynamics
from sqjax._loop.knowledge import with_defaults
from sqjax._loop.result import ENABLE_FLOAT64, Result
from sqjax._loop.summary import report
from sqjax._numerics.algebra import is_real
from sqjax._xla.per_platform import cpu_chunk
from sqjax._xla.tracing import forward_only, quick_tracing

# The most steps that one delay may span. A chunk's history is short, to stay in cache, and so is that of
# a gradient, which reverse mode checkpoints. A run that outgrows either is redone with the longest.
CHUNK_HISTORY, HISTORY, LONGEST_HISTORY = 256, 512, 8192
# Failures that a run may owe to its neighbours, or to the lack of an implicit method.
REDONE = (Failure.SET_ASIDE, Failure.HISTORY_FULL, Failure.TOO_MANY_STEPS, Failure.STEP_TOO_SMALL)


@quick_tracing()
def simulate_differentiably(loop: ClosedLoop, samples: int, history: int, solver: Any) -> Result:
    _check_precision(loop)
    loop = _with_defaults(in_current_precision(loop))
    alone = eqx.Partial(simulate_alone, samples=samples, history=history, solver=solver)
    together = eqx.Partial(_on_one_clock, samples=samples, history=history) if solver is None else None
    return forward_if_few(loop, function=alone, chunk=cpu_chunk(loop.plant.sizes[0]), together=together)


def _on_one_clock(
    member: Callable[[PyTree], tuple[ClosedLoop]], rows: PyTree, *, samples: int, history: int
) -> tuple[Result, Bool[Array, " runs"]] | None:
    """A chunk of `vmap(simulate)` as a sweep would run it, and the runs to redo; if they share a schedule."""
    if any(varying(lambda row: make_dynamics(*member(row)).schedule, rows)):
        return None
    with forward_only(True):
        result = simulate_together(
            lambda row: member(row)[0],
            rows,
            samples=samples,
            history=min(history, CHUNK_HISTORY),
            may_evict=True,
        )
    return result, jnp.isin(result.summary.failure, jnp.array(REDONE))


_with_defaults = eqx.filter_jit(with_defaults)


@eqx.filter_jit
def simulate_alone(
    loop: ClosedLoop,
    samples: int,
    history: int,
    *,
    may_evict: bool = False,
    itemised: bool = False,
    solver: Any = None,
) -> Result:
    result = _solve(
        SystemBatch.single(make_dynamics(loop, itemised=itemised, exact=may_evict)),
        samples,
        history,
        may_evict,
        solver=solver,
    )
    return jax.tree.map(lambda leaf: leaf[0], result)


def simulate_together(
    build: Callable[[PyTree], ClosedLoop],
    values: PyTree,
    *,
    samples: int = 0,
    history: int = HISTORY,
    may_evict: bool = False,
    explicit: bool = False,
    staggered: bool = False,
) -> Result:
    """`vmap(lambda row: simulate(build(row)))(values)`, many times faster, for runs that share a schedule.

    All take the same steps, so the hardest sets the pace, unless it may be evicted.  The schedule (duration,
    windows, sample time, switching times) is the first run's, and so is any gradient with respect to it.
    Runs that are `staggered` need only share a `rhythm`, and have no gradient.
    With `explicit`, or `may_evict`, a stiff run is set aside.
    """

    def dynamics(row: PyTree) -> AbstractDynamics:
        return make_dynamics(in_current_precision(build(row)), exact=may_evict)

    return _solve(
        (stagger if staggered else SystemBatch.stack)(dynamics, values), samples, history, may_evict, explicit
    )


def _solve(
    batch: SystemBatch,
    samples: int,
    history: int,
    may_evict: bool,
    explicit: bool = False,
    *,
    solver: Any = None,
) -> Result:
    if_stiff = IfStiff.SET_ASIDE if may_evict or explicit else IfStiff.SWITCH
    # A held input has no barrier in the field, and so no need of the implicit method.
    if isinstance(batch.system, SampledDynamics) and not may_evict:
        if_stiff = IfStiff.GO_ON
    solution = integrate(
        batch, samples=samples, history=history, if_stiff=if_stiff, may_evict=may_evict, solver=solver
    )
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), batch.map(_report, solution))


def _report(system: AbstractDynamics | Staggered, solution: Solution) -> Result:
    if isinstance(system, Staggered):
        return report(cast(AbstractDynamics, system.system), system.in_own_time(solution))
    return report(system, solution)


def in_current_precision(loop: PyTree) -> PyTree:
    """Python floats become arrays too, so that changing one does not recompile."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jnp.result_type(float)) if is_real(leaf) else leaf, loop
    )


def _check_precision(loop: ClosedLoop) -> None:
    dtype, rtol = jnp.result_type(float), loop.simulation.rtol
    if dtype == jnp.float64 or rtol is None:
        return
    limit = f"float32 cannot meet a simulation.rtol below {finest_tolerance(dtype):.0e}"
    if isinstance(rtol, Tracer):
        warnings.warn(
            f"{limit}; such a run ends as solver-failed: {ENABLE_FLOAT64}", SqjaxWarning, stacklevel=3
        )
    elif float(rtol) < finest_tolerance(dtype):
        raise InputError(f"{limit}, and it is {float(rtol):.0e}: {ENABLE_FLOAT64}")
