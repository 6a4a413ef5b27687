"""Runs whose schedules differ, on one clock.

Each run has its own time t = pace s, so that the periods and the delay of all runs agree in the shared
time s. What still differs happens once: a stop, or the end. The clock ticks at each of those, for all runs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from sqjax._engine.integrate import Solution
from sqjax._engine.system import (
    AbstractSystem,
    Accuracy,
    Boundary,
    Failure,
    Flow,
    Passed,
    Propagator,
    Schedule,
    Signals,
    SystemBatch,
)

# Events that coincide happen in the order of their names: a run's stops, its own ticks, and its end.
_STOPS, _ENDS = "!stops", "~ends"
# Times that are this many roundings apart are one event.
_ROUNDINGS = 8


class RunState(NamedTuple):
    own: PyTree
    passed: Passed
    ended: Bool[Array, ""]


class Staggered(AbstractSystem):
    system: AbstractSystem
    pace: Float[Array, ""]
    shared: Schedule

    @property
    def schedule(self) -> Schedule:
        return self.shared

    @property
    def accuracy(self) -> Accuracy:
        return self.system.accuracy

    @property
    def stops_at_exit(self) -> Bool[Array, ""]:
        return self.system.stops_at_exit

    @property
    def propagator(self) -> Propagator | None:
        own = self.system.propagator
        return own and Propagator(own.Psi * (1 / self.pace), own.length / self.pace, own.defect)

    @property
    def boundary(self) -> Boundary | None:
        own = self.system.boundary
        return own and Boundary(lambda t, x: own.exits(self.pace * t, x), own.size)

    @property
    def has_surfaces(self) -> bool:
        return self.system.has_surfaces

    def may_be_stiff(self, flow: Flow) -> Flow:
        return self.system.may_be_stiff(flow)

    def has_ended(self, held: RunState) -> Bool[Array, ""]:
        return held.ended

    def start(self, passed: Passed) -> tuple[Flow, RunState]:
        passed = self._passed(jnp.zeros_like(self.pace))
        flow, held = self.system.start(passed)
        return flow, RunState(held, passed, jnp.array(False))

    def field(self, t: Array, passed: Passed, flow: Flow, held: RunState, past: Array | None) -> Flow:
        rates = self.system.field(self.pace * t, held.passed, flow, held.own, past)
        return jax.tree.map(lambda rate: self.pace * rate, rates)

    def watch(self, t: Array, passed: Passed, flow: Flow, held: RunState) -> Signals:
        return self.system.watch(self.pace * t, held.passed, flow, held.own)

    def tick(
        self, name: str, count: Array, t: Array, passed: Passed, flow: Flow, held: RunState
    ) -> tuple[Flow, RunState]:
        if name == _STOPS:
            return flow, held._replace(passed=self._passed(t))
        if name == _ENDS:
            return flow, held._replace(ended=_has_come(self.system.schedule.duration / self.pace, t))
        flow, own = self.system.tick(name, count, self.pace * t, held.passed, flow, held.own)
        return flow, held._replace(own=own)

    def switch(self, t: Array, passed: Passed, flow: Flow, held: RunState, last_step: Array) -> Flow:
        return self.system.switch(self.pace * t, held.passed, flow, held.own, self.pace * last_step)

    def snapshot(self, t: Array, passed: Passed, flow: Flow, held: RunState, past: Array | None) -> PyTree:
        return self.system.snapshot(self.pace * t, held.passed, flow, held.own, past)

    def in_own_time(self, solution: Solution) -> Solution:
        tally = solution.tally
        times = {name: getattr(tally, name) for name in ("exit_time", "excess_time", "t", "marked_times")}
        times = jax.tree.map(lambda time: self.pace * time, times)
        times["t"] = jnp.where(solution.failure == Failure.NONE, self.system.schedule.duration, times["t"])
        return solution._replace(held=solution.held.own, tally=tally._replace(**times))

    def _passed(self, t: Array) -> Passed:
        return {name: _has_come(time / self.pace, t) for name, time in self.system.schedule.stops.items()}


def rhythm(schedule: Schedule) -> Float[Array, " times"]:
    """What runs must have in common to be staggered: their recurring times, in units of the first."""
    leads = list((schedule.leads or {}).values())
    recurring = jnp.stack([_unit(schedule), *_recurring(schedule), *(short for short, _ in leads)])
    return jnp.append(recurring / recurring[0], jnp.array([ticks for _, ticks in leads], recurring.dtype))


def stagger(make: Callable[[PyTree], AbstractSystem], rows: PyTree) -> SystemBatch:
    """`SystemBatch.stack`, for systems of one `rhythm`. Saved samples need one pace and one duration too."""
    schedules = jax.vmap(lambda row: make(row).schedule)(rows)
    first = jax.tree.map(lambda leaf: leaf[0], schedules)
    paces = jax.vmap(_unit)(schedules) / _unit(first)
    ends = schedules.duration / paces
    # Those that end last do so with the clock, after its last saved sample.
    tables = {_ENDS: _distinct(jnp.where(_has_come(jnp.max(ends), ends), jnp.inf, ends))}
    if schedules.stops:
        tables[_STOPS] = _distinct(jnp.concatenate([times / paces for times in schedules.stops.values()]))
    shared = first._replace(duration=jnp.max(ends), stops={}, tables=tables)

    def staggered(row: PyTree) -> Staggered:
        system = make(row)
        return Staggered(system, _unit(system.schedule) / _unit(first), shared)

    return SystemBatch.stack(staggered, rows)


def _recurring(schedule: Schedule) -> list[Array]:
    return jax.tree.leaves((schedule.periods, schedule.delay))


def _unit(schedule: Schedule) -> Float[Array, ""]:
    return next(iter(_recurring(schedule)), jnp.ones((), schedule.duration.dtype))


def _has_come(time: Array, now: Array) -> Bool[Array, "..."]:
    return time <= now * (1 + 2 * _ROUNDINGS * jnp.finfo(now.dtype).eps)


def _distinct(times: Float[Array, " times"]) -> Float[Array, " table"]:
    """The positive ones in order, once each, and then inf."""
    times = jnp.sort(jnp.append(jnp.maximum(times, 0), jnp.inf))
    before = jnp.append(0, times[:-1])
    is_new = times > before * (1 + _ROUNDINGS * jnp.finfo(times.dtype).eps)
    # The last of each cluster is kept, so that all of it has come by then.
    return jnp.sort(jnp.where(jnp.append(is_new[1:], True) & (times > 0), times, jnp.inf))
