"""One attempt at a step for all runs: try it, judge it, and act on the event that it reaches."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from sqjax._engine import chosen, exact, explicit, implicit
from sqjax._engine.adjoint.machine import AbstractMachine, Buffers, Decision
from sqjax._engine.clock import Clock, Stride, longest_step, passed_stops, period_events, plan_stride
from sqjax._engine.crossings import hold_to_boundary
from sqjax._engine.history import Segment, interpolate, locate
from sqjax._engine.state import State
from sqjax._engine.step_control import IfStiff, StepControl, StepOutcome, next_control
from sqjax._engine.stopping import StoppingRule, retire
from sqjax._engine.surfaces import length_to_surface
from sqjax._engine.system import Failure, Flow, Schedule, StepInput, SystemBatch, Trial, stiff_part
from sqjax._engine.tally import extend_tally
from sqjax._numerics.algebra import select
from sqjax._xla.branching import update_when, when
from sqjax._xla.hints import materialised, recomputed
from sqjax._xla.tracing import forward_only

# Near the boundary the margin itself must be resolved, so the tolerance is at most this share of it.
_SHARE_OF_MARGIN = 1e-3
_IMPLICIT_FRACTIONS = np.pad(
    implicit.FRACTIONS, (0, len(explicit.FRACTIONS) - len(implicit.FRACTIONS)), "edge"
)


class Stepper(AbstractMachine):
    batch: SystemBatch
    schedule: Schedule
    stops_at_exit: Bool[Array, " runs"]
    max_steps: Array
    blank_rows: Buffers
    solver: Any  # of diffrax, in place of the engine's own methods; or None
    samples: int = eqx.field(static=True)
    history: int = eqx.field(static=True)
    if_stiff: IfStiff = eqx.field(static=True)
    may_evict: bool = eqx.field(static=True)
    checkpoints: int = eqx.field(static=True)
    chunk: int = eqx.field(static=True)
    tally_has_slopes: bool = eqx.field(static=True, default=True)

    def empty_buffers(self) -> Buffers:
        def zeros(rows: int, blank: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), blank)

        # The log's spare row takes what is written after the last sample.
        return Buffers(
            zeros(self.history, self.blank_rows.ring), zeros(self.samples + 1, self.blank_rows.log)
        )

    def map_moving(
        self, function: Callable[[PyTree], PyTree], state: State, buffers: Buffers
    ) -> tuple[State, Buffers]:
        tally, ring = function(state.tally)._replace(t=state.tally.t), buffers.ring
        state = state._replace(
            flow=function(state.flow), held=function(state.held), rate=function(state.rate), tally=tally
        )
        return state, Buffers(ring and ring._replace(record=function(ring.record)), function(buffers.log))

    def running(self, state: State) -> Bool[Array, ""]:
        return ~state.clock.ended & jnp.any(state.failure == Failure.NONE)

    def rows(self, state: State, ring: Segment | None) -> tuple[list[Array], Buffers]:
        writes = Buffers(state.written, state.clock.saved)
        if ring is None:
            return [], writes
        times = self._delayed_times(state, self._stride(state))
        return list(locate(ring, state.oldest, state.written, times, (times[0] + times[-1]) / 2)), writes

    def blank_decision(self, state: State) -> Decision:
        return Decision(jnp.array(False), state.failure)

    def pared(self, state_bar: State) -> "Stepper":
        # Nothing else has a slope in the tally.
        return dataclasses.replace(self, tally_has_slopes=bool(jax.tree.leaves(state_bar.tally)))

    def step(
        self, state: State, read: list[Segment], rows: list[Array], decision: Decision | None = None
    ) -> tuple[State, Buffers, Decision]:
        with forward_only(decision is None):
            return self._step(state, read, rows, decision)

    def _step(
        self, state: State, read: list[Segment], rows: list[Array], decision: Decision | None
    ) -> tuple[State, Buffers, Decision]:
        reversible = decision is not None
        stride, was_going = self._stride(state), state.failure == Failure.NONE
        ended = self.batch.map(lambda system, held: system.has_ended(held), self.batch.restored(state.held))
        if ended is not None:
            state = state._replace(
                failure=jnp.where(was_going & ended, jnp.int32(Failure.ENDED), state.failure)
            )
        alive = (state.failure == Failure.NONE) & ~state.clock.ended
        past = interpolate(read, self._delayed_times(state, stride)) if read else None
        given = self._input(state, stride, past, alive)
        trial, rate = self._try(state, stride, given, reversible)

        def advance(accepted: Array) -> State:
            reached, moved = stride.reaches & accepted, accepted & alive
            return state._replace(
                clock=Clock(jnp.where(accepted, stride.end, state.clock.t), state.clock.counts + reached),
                flow=select(moved, trial.flow, state.flow),
                rate=select(accepted, rate, state.rate),
                steps=state.steps + jnp.any(alive),
                oldest=jnp.where(accepted, rows[0], state.oldest) if rows else state.oldest,
                written=state.written + (accepted & ~stride.blank) if rows else state.written,
                saved=state.saved + (reached[-2] & moved),
            )

        if not self.tally_has_slopes:  # these decide nothing
            trial = trial._replace(signals=trial.signals._replace(peaks=None, excess=None, marks=None))
        if decision is None or self.tally_has_slopes:
            after, accepted = self._judge(state, stride, given, trial, advance)
        else:
            after, accepted = advance(decision.counts)._replace(failure=decision.detail), decision.counts
        reached = stride.reaches & accepted
        stale = jnp.where(accepted, jnp.any(reached[:-2]) | state.control.implicit, state.rate_is_stale)
        stopped = was_going & (after.failure != Failure.NONE)
        after = after._replace(rate_is_stale=stale | jnp.any(stopped))
        going = after.failure == Failure.NONE
        if state.held_at_stop is not None:
            # The ticks wait for `going`, and so for this read. XLA would otherwise copy all that is held.
            kept, going = update_when(stopped, lambda _: (state.held, going), (state.held_at_stop, was_going))
            after = after._replace(held_at_stop=kept)
        after = self._tick(after, reached, going)
        if self.batch.system.has_surfaces:
            after = self._switch(after, stride, accepted & going)

        segment = None
        if read:
            # Depending on the outcome puts the write after the reads, so XLA need not copy the ring.
            span = jnp.where(accepted, jnp.stack([state.clock.t, stride.length]), 0)
            segment = Segment(span[0], span[1], trial.signals.record)
        return (
            after,
            Buffers(segment, self._snapshot(after, reached[-2], past)),
            Decision(accepted, after.failure),
        )

    def _judge(
        self, state: State, stride: Stride, given: StepInput, trial: Trial, advance: Callable[[Array], State]
    ) -> tuple[State, Bool[Array, ""]]:
        """Accept the trial or not, plan the next, and stop the runs that cannot go on."""
        alive = given.alive
        if trial.signals.path is not None:
            trial = hold_to_boundary(trial, given, stride.length, state.tally.exit, self.schedule.duration)

        error, stiffness = materialised([jnp.where(alive, one, 0) for one in (trial.error, trial.stiffness)])
        accurate = alive & (error <= 1)
        tally = extend_tally(state.tally, trial.signals, state.clock.t, stride, accurate)
        crossed = accurate & self.stops_at_exit & (tally.exit >= 0) & ~stride.blank
        to_surface, rejects = None, crossed | (error > 1)
        if trial.signals.overshoots is not None:
            to_surface = length_to_surface(
                trial.signals.overshoots, stride.length, self.schedule.duration, accurate & ~stride.blank
            )
            rejects, crossed = rejects | jnp.isfinite(to_surface), crossed & ~jnp.isfinite(to_surface)
        accepted = materialised(jnp.any(alive) & ~jnp.any(rejects))
        inside_for = jnp.where(crossed, tally.exit_time - state.clock.t, jnp.inf)
        outcome = StepOutcome(stride.length, accepted, error, stiffness, inside_for, to_surface)
        control = materialised(self._next_control(state, stride, jax.lax.stop_gradient(outcome)))
        after = advance(accepted)._replace(
            control=control, tally=select(accepted & alive, tally, state.tally)
        )
        rule = StoppingRule(
            self.batch, self.schedule, self.stops_at_exit, self.max_steps, self.history, self.if_stiff
        )
        return retire(rule, state, after, stride, outcome, alive), accepted

    def _stride(self, state: State) -> Stride:
        wanted, aim = jax.lax.stop_gradient((state.control.length, state.control.aim))
        return materialised(plan_stride(self.schedule, state.clock, wanted, self.samples, aim))

    def _delayed_times(self, state: State, stride: Stride) -> Float[Array, " stages"]:
        assert self.schedule.delay is not None
        both = np.array(
            [_IMPLICIT_FRACTIONS, (chosen if self.solver else explicit).FRACTIONS], stride.length.dtype
        )
        fractions = jnp.where(state.control.implicit, both[0], both[1])
        return state.clock.t - self.schedule.delay + fractions * stride.length

    def _input(self, state: State, stride: Stride, past: Array | None, alive: Array) -> StepInput:
        finest = 100 * jnp.finfo(stride.length.dtype).eps
        rtol_cap = jnp.where(self.stops_at_exit, jnp.maximum(_SHARE_OF_MARGIN * state.tally.gap, finest), 1)
        return StepInput(
            batch=self.batch,
            t=state.clock.t,
            # The method that is not in use gets a step of no length, which cannot overflow.
            length=jnp.where(state.control.implicit, 0, stride.length),
            passed=passed_stops(self.schedule, state.clock),
            flow=state.flow,
            held=self.batch.restored(state.held),
            past=past,
            alive=alive,
            rtol_cap=jax.lax.stop_gradient(rtol_cap),
        )

    def _try(self, state: State, stride: Stride, given: StepInput, reversible: bool) -> tuple[Trial, Array]:
        if self.solver is not None:
            return chosen.chosen_step(self.solver, given, reversible=reversible), state.rate
        step = functools.partial(
            explicit.explicit_step, given, state.rate, state.rate_is_stale, reversible=reversible
        )
        if self.batch.system.propagator is not None:
            # It ends on a tick, so the rate is stale after it.
            return jax.lax.cond(exact.is_exact(given), lambda: (exact.exact_step(given), state.rate), step)
        trial, rate = step()
        if self.if_stiff != IfStiff.SWITCH:
            return trial, rate
        stiff = given._replace(length=jnp.where(state.control.implicit, stride.length, 0))
        attempt = recomputed(lambda: implicit.implicit_step(stiff))
        return when(state.control.implicit & jnp.any(given.alive), attempt, trial, costly=True), rate

    def _next_control(self, state: State, stride: Stride, outcome: StepOutcome) -> StepControl:
        one_run = jax.tree.map(lambda leaf: np.empty(leaf.shape[:-1]), state.flow)
        stiff = eqx.filter(one_run.rest, stiff_part(self.batch.system, one_run).rest)
        control = next_control(
            jax.lax.stop_gradient(state.control),
            outcome,
            longest=longest_step(self.schedule),
            duration=jax.lax.stop_gradient(self.schedule.duration),
            states=len(state.flow.x),
            weights=sum(leaf.size for leaf in jax.tree.leaves(stiff)),
            order=explicit.ERROR_ORDER if self.solver is None else chosen.error_order(self.solver),
            may_switch=self.if_stiff == IfStiff.SWITCH,
            may_evict=self.may_evict and self.batch.width > 1,
        )
        return select(stride.blank, jax.lax.stop_gradient(state.control), control)

    def _tick(self, state: State, reached: Bool[Array, " events"], alive: Bool[Array, " runs"]) -> State:
        clock, passed = state.clock, passed_stops(self.schedule, state.clock)

        def tick(name: str, event: int, both: tuple[Flow, PyTree]) -> tuple[Flow, PyTree]:
            flow, held = self.batch.map(
                lambda system, *own: system.tick(name, clock.counts[event], clock.t, passed, *own),
                both[0],
                self.batch.restored(both[1]),
                wanted=alive,
            )
            return (flow if state.held_at_stop is None else select(alive, flow, both[0])), self.batch.stored(
                held
            )

        both, ticking = (state.flow, state.held), alive if state.held_at_stop is None else jnp.any(alive)
        for name, event in period_events(self.schedule).items():
            both = update_when(
                reached[event] & ticking, recomputed(functools.partial(tick, name, event)), both
            )
        return state._replace(flow=both[0], held=both[1])

    def _switch(self, state: State, stride: Stride, moved: Bool[Array, " runs"]) -> State:
        """After the ticks, so that a new input breaks a stuck state away at once."""
        t, passed = state.clock.t, passed_stops(self.schedule, state.clock)
        flow = self.batch.map(
            lambda system, *own: system.switch(t, passed, *own, jax.lax.stop_gradient(stride.length)),
            state.flow,
            self.batch.restored(state.held),
        )
        return state._replace(flow=select(moved, flow, state.flow), rate_is_stale=jnp.array(True))

    def _snapshot(self, state: State, due: Array, past: Array | None) -> PyTree:
        if not self.samples:
            return None
        t, passed = state.clock.t, passed_stops(self.schedule, state.clock)
        own = state.flow, self.batch.restored(state.held), None if past is None else past[-1]
        return when(
            due,
            lambda: self.batch.map(lambda system, *own: system.snapshot(t, passed, *own), *own),
            self.blank_rows.log,
        )
