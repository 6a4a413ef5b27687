"""What a sampled controller carries from one step to the next."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from sqjax._control import compensation
from sqjax._control.delay_line import DelayLine
from sqjax._control.handover import Handover
from sqjax._control.known import Observation
from sqjax._control.learners.base import LearnerState
from sqjax._control.observer import (
    ObserverState,
)
from sqjax._control.policy import Action
from sqjax._control.servo import ServoState
from sqjax._control.situation import Target
from sqjax._control.stuck import Watch
from sqjax._control.watchdog import Watchdog


class Flag(enum.IntEnum):
    """A condition that a step found."""

    OK = 0
    OUTSIDE = 1
    NOT_FINITE = 2
    HELD_BACK = 3
    UNPROVEN = 4
    STUCK = 5
    REVERTED = 6


# Of the conditions that hold together, a step's flag is the first.
PRECEDENCE = (
    Flag.NOT_FINITE,
    Flag.OUTSIDE,
    Flag.STUCK,
    Flag.UNPROVEN,
    Flag.HELD_BACK,
    Flag.REVERTED,
    Flag.OK,
)


class Tracking(NamedTuple):
    """The way to a set point."""

    servo: ServoState
    d: Float[Array, " n"]  # the disturbance observer's estimate
    given: Float[Array, " outputs"]  # a set point from the user's loop, which replaces the scenario's
    is_given: Bool[Array, ""]
    target: Target
    share: Float[Array, ""]  # of the way to the set point that the limits allow


class Operation(NamedTuple):
    """What only a controller on a rig has."""

    is_frozen: Bool[Array, ""]
    was_paused: Bool[Array, ""]  # whether the last step did not learn
    paused: Int[Array, ""]  # the samples by which the learner's clock is behind
    handover: Handover
    watch: Watch
    conditions: Bool[Array, " flags"]  # that held at the last step

    @property
    def is_paused(self) -> Bool[Array, ""]:
        return self.is_frozen | jnp.any(self.watch.is_stuck)


class SampledState(NamedTuple):
    samples: Int[Array, ""]
    learner: LearnerState
    last: Observation  # the latest valid measurement, and the input that followed it
    action: Action
    rate: PyTree  # of the learner's weights, just after `last`
    unbroken: Bool[Array, ""]  # whether `last` is the sample before this one
    in_window: Int[Array, ""]
    line: DelayLine | None
    stages: dict[str, PyTree]  # the filter's state, under the name that saved controllers give it
    observer: ObserverState | None
    tracking: Tracking | None
    marked: Int[Array, " 2"] | None  # the samples so far for which each of `conditions.marks` held
    pipeline: compensation.Pipeline | None = None
    watchdog: Watchdog | None = None
    operation: Operation | None = None  # last, and so are its `conditions` in a packed state

    @property
    def is_stuck(self) -> Bool[Array, ""]:
        return jnp.array(False) if self.operation is None else jnp.any(self.operation.watch.is_stuck)
