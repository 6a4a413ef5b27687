"""Integrating a batch of systems on one clock."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from sqjax._engine.adjoint.machine import Buffers
from sqjax._engine.adjoint.while_loop import run_machine
from sqjax._engine.clock import longest_step, passed_stops, start_clock
from sqjax._engine.explicit import pack
from sqjax._engine.history import Segment
from sqjax._engine.polynomial import NODES
from sqjax._engine.state import State
from sqjax._engine.step_control import IfStiff, start_control
from sqjax._engine.stepper import Stepper
from sqjax._engine.system import AbstractSystem, Failure, Flow, SystemBatch
from sqjax._engine.tally import Tally, start_tally
from sqjax._numerics.algebra import select
from sqjax._xla.per_platform import cpu_chunk

# The numbers that reverse mode may spend on the checkpoints of one run: 1 MB in float64.
_CHECKPOINT_BUDGET = 2**17


class Solution(NamedTuple):
    """Every leaf has the runs as its last axis."""

    flow: Flow
    held: PyTree
    tally: Tally
    failure: Int[Array, " runs"]
    steps: Int[Array, " runs"]
    series: PyTree  # snapshots at even times, NaN once the run has stopped; None without samples


def finest_tolerance(dtype: jnp.dtype) -> float:
    return 16 * float(jnp.finfo(dtype).eps)


def integrate(
    batch: SystemBatch,
    *,
    samples: int = 0,
    history: int = 512,
    if_stiff: IfStiff = IfStiff.SWITCH,
    may_evict: bool = False,
    solver: Any = None,
) -> Solution:
    """Integrate every run to the end of the first one's schedule, or until it fails.

    `history` is the most steps that one delay may span. With `may_evict`, a run that holds the others back
    stops as `Failure.SET_ASIDE`, and there is no gradient. A `solver` of diffrax takes every step.
    """
    schedule = jax.tree.map(lambda leaf: leaf[..., 0], batch.map(lambda system: system.schedule))
    clock = start_clock(schedule)
    passed, longest = passed_stops(schedule, clock), longest_step(schedule)

    def begin(system: AbstractSystem) -> PyTree:
        flow, held = system.start(passed)
        flow = system.switch(clock.t, passed, flow, held, clock.t)
        signals = system.watch(clock.t, passed, flow, held)
        snapshot = system.snapshot(clock.t, passed, flow, held, signals.record) if samples else None
        return flow, held, signals, snapshot, system.stops_at_exit, system.accuracy

    flow, held, signals, snapshot, stops_at_exit, accuracy = jax.tree.map(_strong, batch.map(begin))
    tally = start_tally(signals, jnp.zeros_like(flow.x[0]))
    failure = jnp.select(
        [
            accuracy.rtol < finest_tolerance(longest.dtype),
            stops_at_exit & (tally.exit >= 0),
            ~((schedule.duration <= accuracy.max_steps * longest) & (longest > 0)),
        ],
        [jnp.int32(cause) for cause in (Failure.PRECISION, Failure.EXITED, Failure.TOO_MANY_STEPS)],
        jnp.int32(Failure.NONE),
    )
    zero = jnp.zeros((), jnp.int32)
    state = State(
        clock=clock,
        control=start_control(longest, batch.width, has_surfaces=batch.system.has_surfaces),
        flow=flow,
        held=batch.stored(held),
        held_at_stop=held if may_evict and batch.width > 1 and schedule.clocks else None,
        rate=jnp.zeros_like(pack(flow)),
        rate_is_stale=jnp.array(True),
        tally=tally,
        failure=failure,
        steps=zero,
        oldest=zero,
        written=zero,
        saved=jnp.zeros(batch.width, jnp.int32),
    )

    segment = None
    if schedule.delay is not None:
        segment = Segment(clock.t, clock.t, jnp.zeros((len(NODES), *signals.record.shape), longest.dtype))
    size = (_size(state) + history * _size(segment)) // batch.width
    stepper = Stepper(
        batch=batch,
        schedule=schedule,
        stops_at_exit=stops_at_exit,
        max_steps=accuracy.max_steps,
        blank_rows=jax.tree.map(jnp.zeros_like, Buffers(segment, snapshot)),
        solver=solver,
        samples=samples,
        history=history,
        if_stiff=if_stiff if solver is None else IfStiff.GO_ON,
        may_evict=may_evict,
        checkpoints=min(max(_CHECKPOINT_BUDGET // size, 16), 512),
        chunk=cpu_chunk(len(flow.x)),
    )
    state, log = run_machine(stepper, state)

    def mask(rows: Array) -> Array:
        index = jnp.arange(samples).reshape(-1, *[1] * (rows.ndim - 1))
        return jnp.where(index < state.saved, rows[:samples], jnp.nan)

    steps = jnp.broadcast_to(state.steps, batch.width)
    held = batch.restored(state.held)
    if state.held_at_stop is not None:
        held = select(state.failure == Failure.NONE, held, state.held_at_stop)
    failure = jnp.where(state.failure == Failure.ENDED, jnp.int32(Failure.NONE), state.failure)
    return Solution(state.flow, held, state.tally, failure, steps, jax.tree.map(mask, log))


def _strong(leaf: Array) -> Array:
    """A weakly typed carry would have the loop traced twice."""
    return jax.lax.convert_element_type(leaf, leaf.dtype)


def _size(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))
