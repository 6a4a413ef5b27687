"""Step-size control, the switch between the explicit and the implicit method, and eviction from a chunk.

The step is h+ = h max(SAFETY err^(-1/order), MOST_SHRINK), for the worst run's error in units of its
tolerance (Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, section II.4).
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sqjax._engine import implicit

# The usual factors of that rule. They keep rejections rare.
_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.85, 0.1, 6
# The first step, as a share of the longest: a barrier's first transient is fast.
_FIRST_STEP = 1 / 64
# Below this error, a step that an event cut short says nothing against the length that was planned.
_COMFORTABLE = 0.4
# A run that must stop at its exit goes this share of the way there, and at least the rest of a step.
_APPROACH = 0.99
# Explicit steps are cheap enough while this many steps of the implicit method's cost would finish the run.
# Far fewer will do if that method is at hand, and need not be compiled.
_AFFORDABLE_STEPS, _AFFORDABLE_AT_HAND = 1000, 50
# Past this product of step and rate, it is stability and not accuracy that limits Tsit5.
_STIFF = 1.5
# Steps in a row that must favour the other method. One stiff transient does not pay for a switch.
_FIRST_PATIENCE, _MOST_PATIENCE = 16, 1024
# A run within 2^5 of the worst error wants a step within a factor of two. A tiny error limits nothing.
_NEAR_WORST, NEGLIGIBLE_ERROR = 32, 0.01
# A run alone costs about this share of a full chunk, step for step.
_COST_ALONE = 0.08
# Setting a run aside costs at least this many steps. With a crowded history, these few extra ones are enough.
_SHORTEST_RUN, _EXTRA_IF_CROWDED = 500, 8


class IfStiff(enum.Enum):
    """What a stiff run does. Leaving out the implicit method halves the time to compile."""

    SWITCH = enum.auto()
    SET_ASIDE = enum.auto()
    GO_ON = enum.auto()


class StepControl(NamedTuple):
    length: Float[Array, ""]
    implicit: Bool[Array, ""]
    evidence: Int[Array, ""]  # steps for which the other method would have been cheaper, less the rest
    patience: Int[Array, ""]  # doubles at each return, so that the methods cannot flap
    extra_steps: Float[Array, " runs"]  # steps taken for this run's sake alone; inf if it is stiff
    aim: Array | None = None  # the length of the next step alone, if it is to end on a surface; or inf


class StepOutcome(NamedTuple):
    """How a trial step went."""

    length: Float[Array, ""]
    accepted: Bool[Array, ""]
    error: Float[Array, " runs"]  # zero in stopped runs
    stiffness: Float[Array, " runs"]
    inside_for: Float[Array, " runs"]  # how long the run stayed in its set; inf if it did not leave
    to_surface: Array | None = None  # how long it took to a surface that it overshot; inf if there is none


def start_control(longest: Array, width: int, *, has_surfaces: bool) -> StepControl:
    count = jnp.zeros((), jnp.int32)
    return StepControl(
        longest * _FIRST_STEP,
        jnp.array(False),
        count,
        count + _FIRST_PATIENCE,
        jnp.zeros(width, longest.dtype),
        jnp.full_like(longest, jnp.inf) if has_surfaces else None,
    )


def next_control(
    control: StepControl,
    outcome: StepOutcome,
    *,
    longest: Array,
    duration: Array,
    states: int,
    weights: int,
    order: float,
    may_switch: bool,
    may_evict: bool,
) -> StepControl:
    """`weights` counts what may be stiff besides the states. `order` is that of the step's error."""
    length, worst = outcome.length, jnp.max(outcome.error)
    power = -1 / jnp.where(control.implicit, implicit.ERROR_ORDER, order).astype(worst.dtype)
    ideal = length * jnp.maximum(_SAFETY * worst**power, _MOST_SHRINK)
    planned = jnp.where(worst < _COMFORTABLE, jnp.maximum(ideal, control.length), ideal)
    planned = jnp.minimum(planned, jnp.maximum(_MOST_GROWTH * length, control.length))
    planned = jnp.minimum(
        planned, jnp.maximum(_APPROACH * jnp.min(outcome.inside_for), (1 - _APPROACH) * length)
    )
    planned = jnp.minimum(planned, longest)

    implicit_cost = 5 + states**2 / 16 + weights**2 / 256  # in explicit steps
    affordable = _AFFORDABLE_AT_HAND if may_switch else _AFFORDABLE_STEPS
    slow = implicit_cost * planned < jnp.minimum(longest, duration / affordable)
    stiff = outcome.stiffness > _STIFF * jnp.where(control.implicit, implicit_cost, 1)
    for_other = jnp.where(control.implicit, ~jnp.any(stiff), jnp.any(stiff) & slow)
    evidence = jnp.maximum(control.evidence + outcome.accepted * jnp.where(for_other, 1, -1), 0).astype(
        jnp.int32
    )
    switch = evidence >= jnp.where(control.implicit, _FIRST_PATIENCE, control.patience)

    extra_steps = control.extra_steps
    if may_evict:
        limiting = ((outcome.error > worst / _NEAR_WORST) & (worst > NEGLIGIBLE_ERROR)) | jnp.isfinite(
            outcome.inside_for
        )
        limiting &= planned < longest
        if outcome.to_surface is not None:
            limiting |= jnp.isfinite(outcome.to_surface) & (outcome.to_surface == jnp.min(outcome.to_surface))
        sharing = jnp.sum(limiting).astype(extra_steps.dtype)
        extra_steps += jnp.where(limiting & (sharing * _COST_ALONE < 1), 1 / jnp.maximum(sharing, 1), 0)
    if not may_switch:
        extra_steps = jnp.where(switch & stiff, jnp.inf, extra_steps)
    return StepControl(
        length=planned,
        implicit=(control.implicit ^ switch) & may_switch,
        evidence=jnp.where(switch, 0, evidence),
        patience=jnp.where(
            switch & control.implicit, jnp.minimum(2 * control.patience, _MOST_PATIENCE), control.patience
        ),
        extra_steps=extra_steps,
        aim=None if outcome.to_surface is None else jnp.min(outcome.to_surface),
    )


def better_alone(
    control: StepControl, steps: Array, fewest_steps: Array, crowded: Array
) -> Bool[Array, " runs"]:
    """Runs that are stiff, or have cost their chunk as much as a run of their own would.

    Once the history is `crowded` far less is enough, because a full one would stop every run.
    """
    allowance = _COST_ALONE * jnp.maximum(jnp.maximum(steps, fewest_steps), _SHORTEST_RUN)
    return control.extra_steps > jnp.where(crowded, _EXTRA_IF_CROWDED, allowance)
