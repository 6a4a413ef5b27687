"""What a safety filter is shown: the state, the target, and what has been learnt."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from sqjax._control.plant_model import PlantModel

State = Float[Array, " n"]
Input = Float[Array, " m"]


class HiddenStates(NamedTuple):
    """What is known of the state if the plant is within the prior."""

    middle: State  # of the range that the prior's plants leave to each state
    width: State  # half of that range
    rest: State  # the standard deviation of the error beyond it


class Model(NamedTuple):
    """The observer's estimate of dx/dt = Ax + Bu + offset, and how far it may be off."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    offset: State
    directions: Float[Array, "size n n+m+1"]  # the true model is this + sum e_i directions_i, |e| <= 1
    x_error: Float[Array, "n n"]  # the true state is the estimate + x_error e, |e| <= 1
    misfit: State  # a recent bound on the rate that the model failed to predict
    hidden: HiddenStates | None = None  # with few sensors, for a filter that `needs_model`


class Belief(NamedTuple):
    """What the controller has learnt so far."""

    gain: Float[Array, "m n"]
    drift: Callable[[Array, Array], Array]  # (W, x) -> 2 x'W (dx/dt - Bu), for the nominal B
    trust: Array | None  # in the drift, from 0 to 1; None if it is exact
    probing: Array | float  # the factor on the exploration's amplitude that the learner asks for
    model: Model | None  # None unless there is an observer
    plant_model: PlantModel | None = None  # for a filter that `needs_plant_model`
    is_contradicted: Array | bool = False  # whether the data refute the `model`, and so its bounds


class Target(NamedTuple):
    """The steady state to go to."""

    x: State
    u: Input


class ZeroOrderHold(NamedTuple):
    """What a sampled controller knows of the interval ahead."""

    time: Float[Array, ""]
    coasting: State  # the next state, with no input


class SensorData(NamedTuple):
    """What an observer was given at this sample."""

    y: Float[Array, " p"]
    is_valid: Bool[Array, ""]
    u: Input  # held since the last sample


class Delivery(NamedTuple):
    """The input w that the actuator delivers over one sample, as far as the controller is told."""

    mean: Input
    early: Input  # the mean of (h / 2 - t) w
    swing: Input  # a bound on how far any two of its values are apart
    # With ranges: what the mean gains at the long end of the delay's and the lag's, and how far from
    # linearly.
    slopes: Float[Array, "2 m"] | None
    bend: Float[Array, "2 m"] | None


class Lead(NamedTuple):
    """What the lead state, which allows for an actuator's delay and lag, was predicted from."""

    x: State  # as it is now
    model: Float[Array, "n width"]  # [A B offset]
    command: Input  # the last
    peak: Float[Array, " n+m"]  # a bound on the recent lead states and commands
    delivery: Delivery  # since the last sample


class Situation(NamedTuple):
    """What a safety filter sees at one time, in deviations from the operating point.

    Attributes:
        t: The time.
        x: The state, as measured or estimated. With an actuator's delay or lag, this and `t` are as they
            will be when the input acts.
        belief: What has been learnt: the `gain`; for a filter that `needs_model`, the observer's `model`; and
            for one that `needs_plant_model`, the `plant_model`.
        target: The steady state (`x`, `u`) of the set point; None if there is none.
    """

    t: Float[Array, ""]
    x: State
    exploring: Bool[Array, ""]
    belief: Belief
    hold: ZeroOrderHold | None  # None under continuous control
    target: Target | None  # None with no set point: the operating point
    reading: SensorData | None = None  # None unless there is an observer
    lead: Lead | None = None  # None unless the controller is told of an actuator
