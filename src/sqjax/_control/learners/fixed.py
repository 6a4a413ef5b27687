"""Gains that are not learnt: one that the user gives, and the optimal one as a yardstick."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._control.known import Known
from sqjax._control.learners.base import AbstractLearner, LearnerState
from sqjax._numerics.algebra import dot
from sqjax._plant.fields import number


class FixedGain(AbstractLearner):
    """u = -Kx for a given K."""

    learns: ClassVar[bool] = False

    K: Array = number()  # the key `learner.gain`

    def gain(self, known: Known, state: LearnerState) -> Float[Array, "m n"]:
        return self.K


class LQR(AbstractLearner):
    """The yardstick. It is given the true A, and applies the optimal gain from the start."""

    learns: ClassVar[bool] = False
    estimates_drift: ClassVar[bool] = True
    estimates_plant: ClassVar[bool] = True

    def gain(self, known: Known, state: LearnerState) -> Float[Array, "m n"]:
        raise TypeError("LQR has no gain apart from a plant: put it in a ClosedLoop")


class KnownModel(AbstractLearner):
    """What `LQR` becomes once it has been given A."""

    estimates_drift: ClassVar[bool] = True
    estimates_plant: ClassVar[bool] = True
    model: Float[Array, "n width"]  # [A B offset]
    K: Float[Array, "m n"]
    # Whether no disturbance, saturation or nonlinearity lies outside the model.
    complete: bool = eqx.field(static=True)

    def gain(self, known: Known, state: LearnerState) -> Float[Array, "m n"]:
        return self.K

    def drift(
        self, known: Known, state: LearnerState, W: Float[Array, "n n"], x: Float[Array, " n"]
    ) -> Float[Array, ""]:
        return 2 * dot(dot(W, x), dot(self.model[:, : len(x)], x) + self.model[:, -1])

    def plant_estimate(self, known: Known, state: LearnerState) -> tuple[Array, Array]:
        return self.model, jnp.array(True)

    def trust(self, state: LearnerState) -> Float[Array, ""] | None:
        return None if self.complete else jnp.ones(())
