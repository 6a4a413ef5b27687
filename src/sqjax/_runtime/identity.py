"""Noticing a change in the user's own modules.

JAX finds compiled code by a function's identity, so it misses a change in a global or a helper that the
function reads. Tracing each method of a closed loop once, without the integrator, takes a small share of
the time that tracing a run does, and shows every such change.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from sqjax._build.blueprint import Blueprint
from sqjax._engine.clock import passed_stops, start_clock
from sqjax._engine.integrate import Solution
from sqjax._engine.tally import Tally
from sqjax._loop.dynamics import make_dynamics
from sqjax._loop.result import Result
from sqjax._loop.summary import report
from sqjax._xla.compilation import fixed_options
from sqjax._xla.digest import digest_and_shapes
from sqjax._xla.tracing import current_code, traced_from

# So many of the latest calls keep their digest, since a sweep holds a blueprint for each of its choices.
_REMEMBERED = 8

_recent: list[tuple[dict[str, Any], str]] = []
_tracing = threading.Lock()


class Outline(NamedTuple):
    digest: str
    """The same in every process that would compute the same, whatever the numbers of the scenario."""
    result: Result
    """The shape and type of each part of a run's result."""


def outline(blueprint: Blueprint, samples: int) -> Outline:
    """Trace the closed loop's methods afresh, and the defaults with them, in JAX's current precision."""
    # A new context reaches the helpers that a user has compiled with `jax.jit`.
    with fixed_options(), traced_from(object() if blueprint.own else None):
        digest, (result, _) = digest_and_shapes(
            lambda blueprint: _call_each_method(blueprint, samples), blueprint
        )
    return Outline(digest, result)


def digest_of(function: Callable[..., PyTree], *arguments: PyTree) -> str:
    """A hash of what `function` computes, for arrays of the arguments' shapes."""
    with fixed_options(), traced_from(object()):
        return digest_and_shapes(function, *arguments)[0]


@contextlib.contextmanager
def own_code(blueprint: Blueprint, digest: str | None = None) -> Iterator[None]:
    """Within this, nothing is reused that was traced from an earlier state of the user's modules.

    `digest` is that of the blueprint's `outline`, if it is at hand.
    """
    with traced_from((current_code() or digest or _own_digest(blueprint)) if blueprint.own else None):
        yield


def _own_digest(blueprint: Blueprint) -> str:
    """Traced once for each call of the public functions: each makes a blueprint, whose copies share `own`."""
    with _tracing:
        for own, digest in _recent:
            if own is blueprint.own:
                return digest
        digest = outline(blueprint, samples=2).digest
        _recent[:] = [(blueprint.own, digest), *_recent[: _REMEMBERED - 1]]
        return digest


def _call_each_method(blueprint: Blueprint, samples: int) -> tuple[Result, PyTree]:
    system = make_dynamics(blueprint.build())
    schedule = system.schedule
    clock = start_clock(schedule)
    t, count, passed = clock.t, clock.saved, passed_stops(schedule, clock)
    flow, held = system.start(passed)
    signals = system.watch(t, passed, flow, held)
    rate = system.field(t, passed, flow, held, signals.record)
    ticks = [system.tick(name, count, t, passed, flow, held) for name in sorted(schedule.periods)]
    series = None
    if samples:
        snapshot = system.snapshot(t, passed, flow, held, signals.record)
        # Saved values are floats, since they are NaN once a run has stopped.
        series = jax.tree.map(lambda leaf: jnp.full((samples, *jnp.shape(leaf)), leaf * 1.0), snapshot)
    solution = Solution(flow, held, Tally(t, t, t, t, t, t, signals.marks), count, count, series)
    return report(system, solution), (schedule, system.accuracy, system.stops_at_exit, signals, rate, ticks)
