"""What the integrator asks of a system, how it lays a batch side by side, and what a trial step is."""

import abc
import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from sqjax._numerics.algebra import highest
from sqjax._xla.batch_last import vmap_last
from sqjax._xla.hints import materialised

# An implicit step in so many numbers costs about as much as a few hundred explicit ones.
MOST_STIFF = 128

Passed = dict[str, Bool[Array, ""]]


class Schedule(NamedTuple):
    """The times at which a step must end. Runs that share a clock share these."""

    duration: Float[Array, ""]
    stops: dict[str, Float[Array, ""]]  # each happens once, and switches the field
    periods: dict[str, Float[Array, ""]]  # each ticks at every positive multiple
    delay: Float[Array, ""] | None
    # For some periods: a shorter one with which they begin, and for how many ticks.
    leads: dict[str, tuple[Array, Array]] | None = None
    tables: dict[str, Array] | None = None  # each ticks at its own times, which rise and end with inf

    @property
    def clocks(self) -> list[str]:
        """All that tick, in the order in which they do when their times coincide."""
        return sorted([*self.periods, *(self.tables or ())])

    def tick_time(self, name: str, count: Array) -> Float[Array, ""]:
        if self.tables and name in self.tables:
            time = jax.lax.dynamic_index_in_dim(self.tables[name], count - 1, keepdims=False)
            return jnp.minimum(time, 2 * self.duration)
        if not self.leads or name not in self.leads:
            return count * self.periods[name]
        short, ticks = self.leads[name]
        return jnp.minimum(count, ticks) * short + jnp.maximum(count - ticks, 0) * self.periods[name]


# A clock of this name also ticks at time zero.
FROM_ZERO = "sample from zero"


class Flow(NamedTuple):
    """The continuous state."""

    x: Array
    rest: PyTree


class Signals(NamedTuple):
    """What is followed between the ends of steps."""

    exits: Array | None  # the run has left its set once one of these is positive
    peaks: Array | None  # the largest magnitude is kept
    excess: Array | None  # the time for which this is positive is kept
    record: Array | None  # handed back one delay later
    path: Array | None = None  # x, if there is a `Boundary`
    overshoots: Array | None = None  # past the surfaces on which the field switches. A step may reach 1
    marks: Array | None = None  # for each of these, the time for which it is positive is kept


class Boundary(NamedTuple):
    """Exit signals that may change far faster than x does, so that the steps must follow them too."""

    exits: Callable[[Array, Array], Array]  # of t and x
    size: Float[Array, " faces"]  # a typical value of each


class Accuracy(NamedTuple):
    """Each leaf of the flow, in its `units`, errs by at most atol + rtol max(|leaf|, floor) a step."""

    rtol: Array
    atol: Array
    units: Flow
    floors: Flow
    max_steps: Array


class Propagator(NamedTuple):
    """The exact solution over one sample, for a system whose dx/dt is affine in x and constant in t."""

    Psi: Float[Array, "nodes n n"]
    length: Float[Array, ""]
    defect: Float[Array, ""]  # the quartic's error between the nodes, relative to the change in x


class AbstractSystem(eqx.Module):
    """One run of a hybrid delay equation: `flow` is integrated, and `held` changes only at ticks.

    A field switches on `passed`, never on the time, so that a step's last stage stays on its own side.
    """

    @property
    @abc.abstractmethod
    def schedule(self) -> Schedule: ...

    @property
    @abc.abstractmethod
    def accuracy(self) -> Accuracy: ...

    @property
    @abc.abstractmethod
    def stops_at_exit(self) -> Bool[Array, ""]: ...

    @property
    def propagator(self) -> Propagator | None:
        return None

    @property
    def boundary(self) -> Boundary | None:
        return None

    @property
    def has_surfaces(self) -> bool:
        """Whether the field switches with the state. If so it gives `overshoots`, and has a `switch`."""
        return False

    def may_be_stiff(self, flow: Flow) -> Flow:
        """For each leaf, whether stiffness is to be looked for and treated in it."""
        return jax.tree.map(lambda _: False, flow)._replace(x=True)  # pyright: ignore[reportArgumentType]

    def has_ended(self, held: PyTree) -> Bool[Array, ""] | None:
        """For a run that may end before its clock does."""
        return None

    @abc.abstractmethod
    def start(self, passed: Passed) -> tuple[Flow, PyTree]:
        """The flow and the held state at time zero."""

    @abc.abstractmethod
    def field(self, t: Array, passed: Passed, flow: Flow, held: PyTree, past: Array | None) -> Flow:
        """The flow's rate. `past` is the record at t - delay."""

    @abc.abstractmethod
    def watch(self, t: Array, passed: Passed, flow: Flow, held: PyTree) -> Signals: ...

    def tick(
        self, name: str, count: Int[Array, ""], t: Array, passed: Passed, flow: Flow, held: PyTree
    ) -> tuple[Flow, PyTree]:
        return flow, held

    def switch(self, t: Array, passed: Passed, flow: Flow, held: PyTree, last_step: Array) -> Flow:
        """At the start and after each step: choose the side of each surface for the next step."""
        return flow

    def snapshot(self, t: Array, passed: Passed, flow: Flow, held: PyTree, past: Array | None) -> PyTree:
        """What is saved at each sample of the time series."""
        return flow


def varying(function: Callable[[PyTree], PyTree], rows: PyTree) -> list[bool]:
    """For each leaf of `function(row)`, whether it depends on the row."""
    found = []

    @jax.custom_batching.custom_vmap
    def probe(leaves: list[Array], row: PyTree) -> tuple[()]:
        return ()

    @probe.def_vmap
    def note(size: int, batched: Any, leaves: list[Array], row: PyTree) -> Any:
        found[:] = batched[0]
        return (), ()

    jax.eval_shape(jax.vmap(lambda row: probe(jax.tree.leaves(function(row)), row)), rows)
    return found


class SystemBatch(eqx.Module):
    """Systems on one clock. A leaf that differs among them has the batch as its last axis.

    XLA then vectorises across runs, and computes what they share, such as the exploration, once.
    """

    system: AbstractSystem
    axes: tuple[int | None, ...] = eqx.field(static=True)
    width: int = eqx.field(static=True)

    @classmethod
    def single(cls, system: AbstractSystem) -> "SystemBatch":
        return cls(system, (None,) * len(jax.tree.leaves(eqx.filter(system, eqx.is_array))), 1)

    @classmethod
    def stack(cls, make: Callable[[PyTree], AbstractSystem], rows: PyTree) -> "SystemBatch":
        """`make(row)` for each row, keeping one copy of every leaf that does not depend on the row."""
        structure = []

        def arrays(row: PyTree) -> list[Array]:
            dynamic, static = eqx.partition(make(row), eqx.is_array)
            structure[:] = jax.tree.structure(dynamic), static
            return jax.tree.leaves(dynamic)

        axes = [-1 if varies else None for varies in varying(arrays, rows)]
        leaves = jax.vmap(arrays, out_axes=axes)(rows)
        system = eqx.combine(jax.tree.unflatten(structure[0], leaves), structure[1])
        return cls(system, tuple(axes), len(jax.tree.leaves(rows)[0]))

    def stored(self, tree: PyTree) -> PyTree:
        """For a loop's carry. One run goes without its axis, across which XLA would not update in place."""
        return jax.tree.map(lambda leaf: leaf[..., 0], tree) if self.width == 1 else tree

    def restored(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[..., None], tree) if self.width == 1 else tree

    def map(self, function: Callable[..., Any], *arguments: PyTree, wanted: Array | None = None) -> Any:
        """`function(system, *arguments)` in each run, or at least in those that are `wanted`."""
        dynamic, static = eqx.partition(self.system, eqx.is_array)
        leaves, structure = jax.tree.flatten((dynamic, arguments))

        def in_one_run(*leaves: Array) -> Any:
            own, given = jax.tree.unflatten(structure, leaves)
            return function(eqx.combine(own, static), *given)

        varies = [axis is not None for axis in self.axes] + [True] * (len(leaves) - len(self.axes))
        return vmap_last(in_one_run, leaves, varies, self.width, wanted)


class StepInput(NamedTuple):
    batch: SystemBatch
    t: Float[Array, ""]
    length: Float[Array, ""]
    passed: Passed
    flow: Flow
    held: PyTree
    past: Array | None  # the delayed record at each of the method's stage times
    alive: Bool[Array, " runs"]
    rtol_cap: Float[Array, " runs"]

    def watch(self, fractions: Array, flows: Flow) -> Signals:
        """The signals at several points of the step."""

        def along(system: AbstractSystem, flows: Flow, held: PyTree) -> Signals:
            def at(fraction: Array, flow: Flow) -> Signals:
                return system.watch(self.t + fraction * self.length, self.passed, flow, held)

            return jax.vmap(at)(fractions, flows)

        return materialised(self.batch.map(along, flows, self.held))


class Trial(NamedTuple):
    flow: Flow
    error: Float[Array, " runs"]  # in units of the tolerance
    signals: Signals  # at the nodes
    stiffness: Float[Array, " runs"]  # the step's length times the fastest rate


def largest(values: Array) -> Float[Array, ""]:
    return highest(jnp.abs(values).ravel())


def stiff_part(system: AbstractSystem, flow: Flow) -> Flow:
    """`may_be_stiff`, or x alone if the Jacobian would be too large to factorise at every step."""
    marks = system.may_be_stiff(flow)
    size = sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(flow, marks)))
    return marks if size <= MOST_STIFF else AbstractSystem.may_be_stiff(system, flow)


def tolerances(accuracy: Accuracy, rtol: Array, before: Flow, after: Flow) -> Flow:
    """The error that a step may leave in each entry."""

    def tolerance(unit: Array, floor: Array, before: Array, after: Array) -> Array:
        return jnp.broadcast_to(
            unit * (accuracy.atol + rtol * _size(unit, floor, before, after)), before.shape
        )

    return jax.tree.map(tolerance, accuracy.units, accuracy.floors, before, after)


def _size(unit: Array, floor: Array, before: Array, after: Array) -> Float[Array, ""]:
    return jnp.maximum(largest(jnp.maximum(jnp.abs(before), jnp.abs(after)) * (1 / unit)), floor)


def error_ratio(accuracy: Accuracy, rtol: Array, before: Flow, after: Flow, error: Flow) -> Float[Array, ""]:
    """The worst error of one run, in units of its tolerance; inf if anything is not finite."""

    def ratio(unit: Array, floor: Array, before: Array, after: Array, error: Array) -> Array:
        size = _size(unit, floor, before, after)
        return largest(error * (1 / unit)) / (accuracy.atol + rtol * size) + 0 * size

    ratios = jax.tree.leaves(jax.tree.map(ratio, accuracy.units, accuracy.floors, before, after, error))
    worst = functools.reduce(jnp.maximum, ratios)
    return jnp.where(jnp.isnan(worst), jnp.inf, worst)


class Failure(enum.IntEnum):
    NONE = 0
    EXITED = 1  # it reached the boundary, and stops there
    ESCAPED = 2  # the state grew past any sensible size
    NOT_FINITE = 3
    STEP_TOO_SMALL = 4
    TOO_MANY_STEPS = 5
    HISTORY_FULL = 6
    PRECISION = 7  # the tolerance is below what the floating-point type can meet
    SET_ASIDE = 8  # it held its chunk back, and is to be run alone
    ENDED = 9  # it finished before the other runs, which is no failure
