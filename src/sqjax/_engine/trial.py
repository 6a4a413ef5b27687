"""What both methods are given to try a step, and what they hand back."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from sqjax._engine.system import AbstractSystem, Accuracy, Flow, Lanes, Passed, Signals
from sqjax._numerics.algebra import highest


class StepInput(NamedTuple):
    lanes: Lanes
    t: Float[Array, ""]
    length: Float[Array, ""]
    passed: Passed
    flow: Flow
    held: PyTree
    past: Array | None  # the delayed record at each of the method's stage times
    alive: Bool[Array, " lanes"]
    rtol_cap: Float[Array, " lanes"]

    def watch(self, fractions: Array, flows: Flow) -> Signals:
        """The signals at several points of the step."""

        def along(system: AbstractSystem, flows: Flow, held: PyTree) -> Signals:
            def at(fraction: Array, flow: Flow) -> Signals:
                return system.watch(self.t + fraction * self.length, self.passed, flow, held)

            return jax.vmap(at)(fractions, flows)

        return self.lanes.map(along, flows, self.held)


class Trial(NamedTuple):
    flow: Flow
    error: Float[Array, " lanes"]  # in units of the tolerance
    signals: Signals  # at the nodes
    stiffness: Float[Array, " lanes"]  # the step's length times the fastest rate in x


def largest(values: Array) -> Float[Array, ""]:
    return highest(jnp.abs(values).ravel())


def error_ratio(accuracy: Accuracy, rtol: Array, before: Flow, after: Flow, error: Flow) -> Float[Array, ""]:
    """The worst error of one lane, in units of its tolerance; inf if anything is not finite."""

    def ratio(unit: Array, floor: Array, before: Array, after: Array, error: Array) -> Array:
        per_unit = 1 / unit
        size = jnp.maximum(largest(jnp.maximum(jnp.abs(before), jnp.abs(after)) * per_unit), floor)
        return largest(error * per_unit) / (accuracy.atol + rtol * size) + 0 * size

    ratios = jax.tree.leaves(jax.tree.map(ratio, accuracy.units, accuracy.floors, before, after, error))
    worst = functools.reduce(jnp.maximum, ratios)
    return jnp.where(jnp.isnan(worst), jnp.inf, worst)
