"""When a run stops before its end, and why."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from sqjax._engine.clock import Stride, longest_step
from sqjax._engine.state import State
from sqjax._engine.step_control import NEGLIGIBLE_ERROR, IfStiff, StepOutcome, better_alone
from sqjax._engine.system import Failure, Schedule, SystemBatch, largest
from sqjax._engine.tally import Tally, time_to_exit
from sqjax._xla.branching import when
from sqjax._xla.hints import materialised

# In units of the state's scale. A sum with a state this large keeps only half the digits of the others.
_ESCAPE = 1e8
# A margin below this is lost in the error of x, and counts as zero.
_TOUCHING = 1e-9
# An approach cannot be resolved once these are so small: the margin; the time left, against the time gone;
# and a step, against the time left. The barrier's feedback must also be this much faster than the approach.
_CLOSE, _SOON, _CRAWLING, _STIFFER = 1e-3, 1e-2, 1e-3, 1e6


class StoppingRule(NamedTuple):
    batch: SystemBatch
    schedule: Schedule
    stops_at_exit: Bool[Array, " runs"]
    max_steps: Array
    history: int
    if_stiff: IfStiff


def retire(
    rule: StoppingRule, before: State, after: State, stride: Stride, outcome: StepOutcome, alive: Array
) -> State:
    """Stop each run that cannot go on, with its cause."""
    number, t = jnp.finfo(stride.length.dtype), after.clock.t
    too_short = stride.blank | (stride.length < 16 * number.eps * t + number.tiny**0.5)
    stalled = materialised(~outcome.accepted & too_short)
    size = rule.batch.map(lambda system, x: largest(x * (1 / largest(system.accuracy.units.x))), after.flow.x)
    causes = {
        Failure.ESCAPED: size > _ESCAPE,
        Failure.NOT_FINITE: stalled & jnp.isinf(outcome.error),
        Failure.STEP_TOO_SMALL: stalled & (outcome.error > 1),
        Failure.TOO_MANY_STEPS: (after.steps >= rule.max_steps) & ~after.clock.ended,
        Failure.HISTORY_FULL: after.written - after.oldest >= rule.history,
    }
    if rule.if_stiff == IfStiff.SET_ASIDE:
        fewest = rule.schedule.duration / longest_step(rule.schedule)
        crowded = 2 * (after.written - after.oldest) > rule.history
        causes[Failure.SET_ASIDE] = better_alone(after.control, after.steps, fewest, crowded)

    def decide() -> tuple[Tally, Array]:
        tally, exited = _exits(rule, before, after, stride, outcome, alive, stalled)
        failure = before.failure
        for cause, happened in reversed(({Failure.EXITED: exited} | causes).items()):
            failure = jnp.where(alive & happened, jnp.int32(cause), failure)
        return tally, failure

    close = rule.stops_at_exit & (after.tally.gap < _CLOSE)
    in_doubt = jnp.any(alive & functools.reduce(jnp.logical_or, causes.values(), close | stalled))
    tally, failure = when(in_doubt, decide, (after.tally, before.failure))
    return after._replace(tally=tally, failure=failure)


def _exits(
    rule: StoppingRule,
    before: State,
    after: State,
    stride: Stride,
    outcome: StepOutcome,
    alive: Array,
    stalled: Array,
) -> tuple[Tally, Bool[Array, " runs"]]:
    """The runs that count as having reached the boundary, and the tally that says when."""
    number, t, tally = jnp.finfo(stride.length.dtype), after.clock.t, after.tally

    # A barrier with no authority grows without bound as the state nears the boundary, and the last of
    # the approach cannot be resolved. There the state is taken to go on at its present speed.
    remaining = time_to_exit(before.tally, tally, stride.length)
    unresolved = (tally.gap < _CLOSE) & (remaining < _SOON * t) & (stride.length < _CRAWLING * remaining)
    unresolved &= before.control.implicit & ~jnp.any(stride.reaches) & (outcome.error > NEGLIGIBLE_ERROR)
    unresolved &= outcome.stiffness * remaining > _STIFFER * stride.length
    touching = (tally.gap < max(_TOUCHING, 50 * number.eps)) & jnp.isfinite(remaining)
    touched = alive & rule.stops_at_exit & ~stride.blank & (touching | unresolved)
    exited = touched | (stalled & jnp.isfinite(outcome.inside_for))
    exit_time = tally.t + jnp.where(touched, jnp.minimum(remaining, _SOON * t), 0)
    exit_time = jnp.where(exited, exit_time, tally.exit_time)
    return tally._replace(exit=jnp.where(exited, 0, tally.exit), exit_time=exit_time), exited
