"""What an operator can do to a sampled controller between two steps. A simulation does none of it."""

import jax.numpy as jnp

from sqjax._control.compensation import overridden
from sqjax._control.handover import overruled, start_handover
from sqjax._control.observer import with_prior_model
from sqjax._control.sampled import SampledLaw
from sqjax._control.sampled_state import Flag, Operation, SampledState
from sqjax._control.situation import Input
from sqjax._control.stuck import start_watch
from sqjax._numerics.algebra import select
from sqjax._xla.branching import update_when


def start_operated(law: SampledLaw) -> SampledState:
    known, no = law.policy.known, jnp.array(False)
    handover, conditions = start_handover(known.B.shape[1]), jnp.zeros(len(Flag), bool)
    operation = Operation(no, no, jnp.zeros((), int), handover, start_watch(known), conditions)
    return law.init()._replace(operation=operation)


def with_applied(law: SampledLaw, state: SampledState, u: Input) -> SampledState:
    """As if u had been the last command, where it is finite."""
    is_first, is_given = state.samples == 0, jnp.isfinite(u)
    u = jnp.where(is_given, u, state.action.u)

    def replace(state: SampledState) -> SampledState:
        operation = state.operation
        assert operation is not None
        handover = overruled(operation.handover, state.action.u, u, is_new_law=is_first)
        state = state._replace(
            action=state.action._replace(u=u),
            pipeline=state.pipeline and overridden(state.pipeline, u, is_steady=is_first),
            operation=operation._replace(handover=handover),
        )
        last = select(state.unbroken, state.last._replace(u=law.delivered(state)), state.last)
        now, line = law.as_seen(state, last), state.line
        if line is not None:
            line = line._replace(records=jnp.where(line.ages[:, None] == 0, now.pack(), line.records))
        rate = law.policy.weight_rate(state.learner, now, law.recall(line, now))
        return state._replace(last=last, line=line, rate=rate)

    return update_when(jnp.any((u != state.action.u) | (is_first & is_given)), replace, state)


def reset(law: SampledLaw, state: SampledState) -> SampledState:
    """All that was learnt is dropped. The time, the set point and the state's estimate stay."""
    assert state.operation is not None
    first, u, old = law.init(), state.action.u, state.operation
    handover = select(
        state.samples > 0, overruled(old.handover, u, u, is_new_law=jnp.array(True)), old.handover
    )
    return state._replace(
        learner=first.learner,
        rate=first.rate,
        in_window=first.in_window,
        line=first.line,
        stages=first.stages,
        watchdog=first.watchdog,
        observer=state.observer and with_prior_model(law.policy.known, state.observer),
        operation=old._replace(was_paused=jnp.array(True), paused=state.samples, handover=handover),
    )
