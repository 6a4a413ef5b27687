"""What a learner is."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._control.known import Known, Observation
from sqjax._control.situation import Model


class LearnerState(NamedTuple):
    """A learner's state, in two pytrees of arrays.

    Attributes:
        weights: Integrated with the plant, at the learner's `rate`.
        memory: Changed only by `update` and `begin`.
    """

    weights: Any = None
    memory: Any = None


class AbstractLearner(eqx.Module):
    """A learner for one run. Write `init` and `gain`, then `rate`, `update` or both.

    Fields that hold numbers can be swept and differentiated, as `learner.<field>`.
    """

    # Whether `drift` is written, which the kkt filter needs.
    estimates_drift: ClassVar[bool] = False
    # Weights smaller than this are integrated to an absolute tolerance, not a relative one.
    weight_scale: ClassVar[float] = 0.0

    @property
    def delay(self) -> Float[Array, ""] | None:
        """How far back `rate` looks, if it does."""
        return None

    @property
    def period(self) -> Float[Array, ""] | None:
        """The time between calls of `update`, if there are any."""
        return None

    @abc.abstractmethod
    def init(self, known: Known) -> LearnerState:
        """The state before the first observation."""

    @abc.abstractmethod
    def gain(self, known: Known, state: LearnerState) -> Float[Array, "m n"]:
        """K in u = -Kx."""

    def rate(self, known: Known, state: LearnerState, now: Observation, past: Observation | None) -> Any:
        """The time derivative of `state.weights`. `past` is one `delay` ago, or `now` until there is one."""
        return jax.tree.map(jnp.zeros_like, state.weights)

    def begin(self, known: Known, state: LearnerState, now: Observation) -> LearnerState:
        """Open a window: at the start, after each `update`, and after a gap in the measurements."""
        return state

    def update(self, known: Known, state: LearnerState, now: Observation, elapsed: Array) -> LearnerState:
        """Close a window that lasted `elapsed`: the `period`, or the nearest whole number of samples."""
        return state

    def drift(
        self, known: Known, state: LearnerState, W: Float[Array, "n n"], x: Float[Array, " n"]
    ) -> Float[Array, ""]:
        """The estimate of x'(A'W + WA)x, for a symmetric W."""
        raise NotImplementedError(f"{type(self).__name__} does not estimate the drift")

    def trust(self, state: LearnerState) -> Float[Array, ""] | None:
        """How far `drift` can be relied on now, from 0 to 1. None says that it is exact."""
        return jnp.zeros(())

    def series(
        self, known: Known, state: LearnerState, now: Observation, past: Observation | None
    ) -> dict[str, Array]:
        """Values to save along the run. `critic` and `td_error` join the series; others, the diagnostics."""
        return {}

    def report(self, known: Known, state: LearnerState) -> dict[str, Array]:
        """Values at the end. `critic`, `excitation` and `gain_error_estimate` join the summary."""
        return {}

    # The rest is for the built-in learners, and may change in any release.

    _has_model: ClassVar[bool] = False
    _adapts_exploration: ClassVar[bool] = False

    def _model(self, known: Known, state: LearnerState) -> tuple[Array, Array] | None:
        """Its own [A B offset], and whether that is fit to use."""
        return None

    @property
    def _lead(self) -> tuple[Array, Array] | None:
        """A shorter `period` for the first windows, and how many those are."""
        return None

    def _probing(self, state: LearnerState) -> Array | float:
        """The factor on the exploration's amplitude."""
        return 1.0

    def _observed(self) -> "AbstractLearner":
        """What it becomes beside an observer."""
        return self

    def _inform(self, state: LearnerState, model: Model) -> LearnerState:
        """Take the observer's model, before an `update`."""
        return state
