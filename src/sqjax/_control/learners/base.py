"""What a learner is."""

import inspect
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._control.known import Known, Observation
from sqjax._control.plant_model import PlantModel
from sqjax._control.situation import Model
from sqjax._errors import InputError
from sqjax._numerics.algebra import dot


class LearnerState(NamedTuple):
    """A learner's state, in two pytrees of arrays.

    Attributes:
        weights: Integrated with the plant, at the learner's `rate`.
        memory: Changed only by `update` and `begin`.
    """

    weights: Any = None
    memory: Any = None


class AbstractLearner(eqx.Module):
    """A learner for one run. Write `gain` or `act`; and to learn, `init` with `rate`, `update` or both.

    Fields that hold numbers can be swept and differentiated, as `learner.<field>`.

    Attributes:
        estimates_drift: Whether `drift` is written, which the kkt filter needs.
        estimates_plant: Whether `plant_estimate` is written. If not, it observes deviations from a set point.
        needs_plant_model: Whether it reads `known.plant_model`.
        learns: Whether it is given exploration by default.
        adapts_exploration: Whether `exploration_level` is written. The default signal then starts small.
        weight_scale: Weights smaller than this are integrated to an absolute tolerance, not a relative one.
        stiff_weights: Whether the implicit method must see the weights. For plain integrals it need not.
        default_rtol: The default of `simulation.rtol` in float64, at which a cost has about seven digits.
    """

    estimates_drift: ClassVar[bool] = False
    estimates_plant: ClassVar[bool] = False
    needs_plant_model: ClassVar[bool] = False
    learns: ClassVar[bool] = True
    adapts_exploration: ClassVar[bool] = False
    weight_scale: ClassVar[float] = 0.0
    stiff_weights: ClassVar[bool] = True
    default_rtol: ClassVar[float] = 1e-7

    @property
    def delay(self) -> Float[Array, ""] | None:
        """How far back `rate` looks, if it does."""
        return None

    @property
    def period(self) -> Float[Array, ""] | None:
        """The time between calls of `update`, if there are any."""
        return None

    def init(self, known: Known) -> LearnerState:
        """The state before the first observation. By default there is none."""
        return LearnerState()

    def gain(self, known: Known, state: LearnerState) -> Float[Array, "m n"]:
        """K in u = -Kx. By default, minus the Jacobian of `act` at t = 0 and x = 0."""
        if not has_own_law(self):
            raise InputError(
                f"learner: {type(self).__name__} must have gain(known, state), or act(known, state, t, x)"
            )
        return -jax.jacfwd(lambda x: self.act(known, state, jnp.zeros(()), x))(jnp.zeros(len(known.B)))

    def act(
        self, known: Known, state: LearnerState, t: Float[Array, ""], x: Float[Array, " n"]
    ) -> Float[Array, " m"]:
        """The input, by any law; -Kx by default. Both are deviations from the target."""
        return -dot(self.gain(known, state), x)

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

    def default_fields(self, known: Known) -> dict[str, Any]:
        """Values, by name, for the fields that were left as None."""
        return {}

    @property
    def first_periods(self) -> tuple[Array, Array] | None:
        """A shorter `period` for the first windows, and how many those are."""
        return None

    def plant_estimate(self, known: Known, state: LearnerState) -> tuple[Array, Array] | None:
        """[A B offset], and whether that is fit to use. Set points are found from it."""
        return None

    def plant_error(self, known: Known, state: LearnerState) -> Array | None:
        """A bound on the error of each entry of `plant_estimate`, to which the prior's may be narrowed."""
        return None

    def learnt_plant_model(self, known: Known, state: LearnerState) -> PlantModel | None:
        """`known.plant_model`, with the parameters and the spread that it has learnt.

        The safeguard then steers by that model's g(x), and not by B.
        """
        return None

    def exploration_level(self, state: LearnerState) -> Array | float:
        """The factor on the exploration's signal: 0 to rest it, or more than 1 to raise it."""
        return 1.0

    def is_contradicted(self, known: Known, state: LearnerState) -> Array | bool:
        """Whether the data contradict its model, so that it keeps to its last good gain."""
        return False

    def beside_observer(self) -> "AbstractLearner":
        """The learner to use when an observer estimates the state and the model."""
        return self

    def take_estimate(self, state: LearnerState, model: Model) -> LearnerState:
        """Take the observer's `A`, `B` and `offset`, before each `update`."""
        return state


def has_own_law(learner: AbstractLearner) -> bool:
    """Whether `act` is written. A field or a helper of that name, with other arguments, is not the law."""
    method = inspect.getattr_static(learner, "act")
    is_written = method is not inspect.getattr_static(AbstractLearner, "act") and "act" not in vars(learner)
    return is_written and len(inspect.signature(learner.act).parameters) == 4
