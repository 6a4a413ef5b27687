"""A stage of the control law, and what it is shown."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float

from sqjax._control.known import Known

State = Float[Array, " n"]
Input = Float[Array, " m"]


class Belief(NamedTuple):
    """The learner's model of the plant."""

    drift: Callable[[Array, Array], Array]  # (W, x) -> x'(A'W + WA)x
    trust: Array | None  # from 0 to 1; None if the drift is exact


class ZeroOrderHold(NamedTuple):
    """What a sampled controller knows of the interval ahead."""

    time: Float[Array, ""]
    coasting: State  # the next state, with no input
    limit: Array | None  # of the input


class Situation(NamedTuple):
    t: Float[Array, ""]
    x: State
    exploring: Bool[Array, ""]
    belief: Belief
    hold: ZeroOrderHold | None  # None under continuous control


class AbstractStage(eqx.Module):
    """One term of u = sat(-Kx + exploration + safety). It sees the sum of the terms before it."""

    def init(self, known: Known) -> Any:
        """The stage's own state. It moves on at each sample, and never under continuous control."""
        return None

    @abc.abstractmethod
    def correction(self, known: Known, state: Any, now: Situation, nominal: Input) -> tuple[Input, Any]:
        """What to add to the `nominal` input, and the next state."""
