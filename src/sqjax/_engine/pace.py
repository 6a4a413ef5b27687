"""Choosing the next step's length and method, and which lanes hold their neighbours back."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sqjax._engine import explicit, implicit

# Past this product of step and rate, it is stability and not accuracy that limits Tsit5.
_STIFF = 1.5
_FIRST_PATIENCE = 16
# A run alone costs about this share of a full chunk, step for step.
_COST_ALONE = 0.08


class Pace(NamedTuple):
    length: Float[Array, ""]
    implicit: Bool[Array, ""]
    evidence: Int[Array, ""]  # steps that spoke for the other method
    patience: Int[Array, ""]  # doubles at each return, so that the methods cannot flap
    blame: Float[
        Array, " lanes"
    ]  # steps that were taken for this lane's sake alone; inf if it needs the other method


class Verdict(NamedTuple):
    """How a trial step went."""

    length: Float[Array, ""]
    accepted: Bool[Array, ""]
    error: Float[Array, " lanes"]  # zero in stopped lanes
    stiffness: Float[Array, " lanes"]
    inside_for: Float[Array, " lanes"]  # how long the lane stayed in its set; inf if it did not leave


def start_pace(longest: Array, width: int) -> Pace:
    count = jnp.zeros((), jnp.int32)
    return Pace(
        longest / 64, jnp.array(False), count, count + _FIRST_PATIENCE, jnp.zeros(width, longest.dtype)
    )


def next_pace(
    pace: Pace,
    verdict: Verdict,
    *,
    longest: Array,
    duration: Array,
    states: int,
    may_switch: bool,
    may_evict: bool,
) -> Pace:
    length, worst = verdict.length, jnp.max(verdict.error)
    order = jnp.where(pace.implicit, implicit.ERROR_ORDER, explicit.ERROR_ORDER)
    ideal = length * jnp.maximum(0.85 * worst ** (-1 / order.astype(worst.dtype)), 0.1)
    # A step cut short by an event says nothing against the length that was planned.
    planned = jnp.where(worst < 0.4, jnp.maximum(ideal, pace.length), ideal)
    planned = jnp.minimum(planned, jnp.maximum(6 * length, pace.length))
    # A lane that must stop at its exit is brought to just short of it.
    planned = jnp.minimum(planned, jnp.maximum(0.99 * jnp.min(verdict.inside_for), 0.01 * length))
    planned = jnp.minimum(planned, longest)

    implicit_cost = 5 + states**2 / 16
    slow = implicit_cost * planned < jnp.minimum(longest, duration / 1000)
    stiff = verdict.stiffness > _STIFF * jnp.where(pace.implicit, implicit_cost, 1)
    for_other = jnp.where(pace.implicit, ~jnp.any(stiff), jnp.any(stiff) & slow)
    evidence = jnp.maximum(pace.evidence + verdict.accepted * jnp.where(for_other, 1, -1), 0).astype(
        jnp.int32
    )
    switch = evidence >= jnp.where(pace.implicit, _FIRST_PATIENCE, pace.patience)

    blame = pace.blame
    if may_evict:
        # Lanes that want a step within a factor of two of this one share the blame for it.
        limiting = ((verdict.error > worst / 32) & (worst > 0.01)) | jnp.isfinite(verdict.inside_for)
        limiting &= planned < longest
        sharing = jnp.sum(limiting).astype(blame.dtype)
        blame += jnp.where(limiting & (sharing * _COST_ALONE < 1), 1 / jnp.maximum(sharing, 1), 0)
    if not may_switch:
        blame = jnp.where(switch & stiff, jnp.inf, blame)
    return Pace(
        length=planned,
        implicit=(pace.implicit ^ switch) & may_switch,
        evidence=jnp.where(switch, 0, evidence),
        patience=jnp.where(switch & pace.implicit, jnp.minimum(2 * pace.patience, 1024), pace.patience),
        blame=blame,
    )


def better_alone(pace: Pace, steps: Array, fewest_steps: Array, crowded: Array) -> Bool[Array, " lanes"]:
    """Lanes that are stiff, or have cost their chunk as much as a run of their own would.

    Once the history is `crowded` far less is enough, because a full one would stop every lane.
    """
    allowance = _COST_ALONE * jnp.maximum(jnp.maximum(steps, fewest_steps), 500)
    return pace.blame > jnp.where(crowded, 8, allowance)
