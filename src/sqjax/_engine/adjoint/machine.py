"""A loop's body, with buffers that it reads and writes a row at a time."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree


class Buffers(NamedTuple):
    """Each step writes one row of both. Only the ring is read, and only the log is returned."""

    ring: PyTree
    log: PyTree


class Decision(NamedTuple):
    """What a step decided. Reverse mode keeps it, and so need not judge the step again."""

    counts: Bool[Array, ""]
    detail: PyTree


class AbstractMachine(eqx.Module):
    """The loop's body. Its leaves are the parameters."""

    checkpoints: eqx.AbstractVar[int]
    chunk: eqx.AbstractVar[int]  # as in `per_platform`

    @abc.abstractmethod
    def empty_buffers(self) -> Buffers: ...

    def map_moving(
        self, function: Callable[[PyTree], PyTree], state: Any, buffers: Buffers
    ) -> tuple[Any, Buffers]:
        """Apply `function` to the parts that will depend on nearly every parameter."""
        return state, buffers

    @abc.abstractmethod
    def blank_decision(self, state: Any) -> Decision: ...

    def pared(self, state_bar: Any) -> "AbstractMachine":
        """For reverse mode: without what cannot reach this cotangent, in which None stands for zero."""
        return self

    @abc.abstractmethod
    def running(self, state: Any) -> Bool[Array, ""]: ...

    @abc.abstractmethod
    def rows(self, state: Any, ring: PyTree) -> tuple[list[Array], Buffers]:
        """The rows of the ring that the next step reads, and the row of each buffer that it writes."""

    @abc.abstractmethod
    def step(
        self, state: Any, read: list[PyTree], rows: list[Array], decision: Decision | None = None
    ) -> tuple[Any, Buffers, Decision]:
        """The next state, what to write, and the decision. Given that, the step has a reverse mode.

        One that does not count must leave all differentiable state as it was. Once the machine has stopped
        running, none counts: under `vmap` it is stepped until its neighbours finish.
        """


def get_row(buffer: PyTree, index: Array | int) -> PyTree:
    def take(leaf: Array) -> Array:
        row = _wrap(index, leaf)
        return jax.lax.dynamic_index_in_dim(leaf, row, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(take, buffer)


def set_row(buffer: PyTree, index: Array, values: PyTree) -> PyTree:
    def put(leaf: Array, value: Array) -> Array:
        row = _wrap(index, leaf)
        return jax.lax.dynamic_update_index_in_dim(leaf, value, row, 0, allow_negative_indices=False)

    return None if buffer is None else jax.tree.map(put, buffer, values)


def _wrap(index: Array | int, leaf: Array) -> Array:
    return jax.lax.rem(jnp.asarray(index, jnp.int32), jnp.int32(len(leaf)))


def floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)
