"""A while loop with large buffers that is differentiable in both modes.

JAX's own loop has no reverse mode, and a checkpointed one has no forward mode and would copy the buffers
at each step. Here the tangent is a linear primitive: evaluating it runs forward mode, and transposing it
runs a checkpointed reverse pass that updates the buffers and their cotangents in place.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from sqjax._engine.linear import linear_map
from sqjax._numerics import select

_TAPE = 512


class Buffers(NamedTuple):
    """Each step writes one row of both. Only the ring is read, and only the log is returned."""

    ring: PyTree
    log: PyTree


class AbstractMachine(eqx.Module):
    """The loop's body. Its leaves are the parameters."""

    checkpoints: eqx.AbstractVar[int]

    @abc.abstractmethod
    def empty_buffers(self) -> Buffers: ...

    @abc.abstractmethod
    def running(self, state: Any) -> Bool[Array, ""]: ...

    @abc.abstractmethod
    def rows(self, state: Any, ring: PyTree) -> tuple[list[Array], Buffers]:
        """The rows of the ring that the next step reads, and the row of each buffer that it writes."""

    @abc.abstractmethod
    def step(
        self, state: Any, read: list[PyTree], rows: list[Array], *, reversible: bool
    ) -> tuple[Any, Buffers, Bool[Array, ""]]:
        """The next state, what to write, and whether the step counts.

        One that does not count must leave all differentiable state as it was. Once the machine has stopped
        running, none counts: under `vmap` it is stepped until its neighbours finish.
        """


def run_machine(machine: AbstractMachine, state: PyTree) -> tuple[Any, PyTree]:
    """The last state and the log."""
    return _run((machine, state))[:2]


@eqx.filter_jit
def _loop(inputs: tuple[AbstractMachine, PyTree]) -> tuple[PyTree, PyTree, Int[Array, ""]]:
    machine, state = inputs
    (state, buffers), count = jax.lax.while_loop(
        lambda carry: eqxi.unvmap_any(machine.running(carry[0][0])),
        lambda carry: (_advance(machine, carry[0]), carry[1] + 1),
        ((state, machine.empty_buffers()), jnp.zeros((), jnp.int32)),
    )
    return state, buffers.log, count


_run = eqx.filter_custom_jvp(_loop)


@_run.def_jvp
def _run_jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    (inputs,), (tangent,) = primals, tangents
    outputs = _run(inputs)
    perturbed = jax.tree.map(lambda _, leaf: leaf is not None, inputs, tangent)
    arrays, static = eqx.partition((inputs, outputs[2]), eqx.is_array)

    def push(arrays: PyTree, tangent: PyTree) -> PyTree:
        moving, fixed = eqx.partition(eqx.combine(arrays, static)[0], perturbed)
        return jax.jvp(lambda moving: _floats(_loop(eqx.combine(moving, fixed))), (moving,), (tangent,))[1]

    def pull(arrays: PyTree, cotangent: PyTree) -> PyTree:
        (machine, state), count = eqx.combine(arrays, static)
        return eqx.filter(_reverse(machine, perturbed[0], state, count, *cotangent[:2]), perturbed)

    return outputs, linear_map(push, pull, arrays, tangent, like=_floats(outputs))


def _reverse(
    machine: AbstractMachine,
    perturbed: PyTree,
    start: PyTree,
    count: Array,
    state_bar: PyTree,
    log_bar: PyTree,
) -> tuple[PyTree, PyTree]:
    """Replay the loop in blocks, last first, each from the checkpoint before it, and undo each step."""
    moving, fixed = eqx.partition(machine, perturbed)
    count = eqxi.unvmap_max(count)
    blocks = -(-count // _TAPE)
    spacing = _TAPE * jnp.maximum(-(-blocks // machine.checkpoints), 1)
    # The log is never read, so a replay need not keep it.
    first = start, machine.empty_buffers()._replace(log=None)

    def replay(carry: PyTree, tape: PyTree, begin: Array, end: Array) -> tuple[PyTree, PyTree]:
        def record(index: Array, both: PyTree) -> PyTree:
            (state, buffers), tape = both
            overwritten = _row(buffers.ring, machine.rows(state, buffers.ring)[1].ring)
            return _advance(machine, (state, buffers)), _set_row(tape, index % _TAPE, (state, overwritten))

        return jax.lax.fori_loop(begin, end, record, (carry, tape))

    def undo_step(taped: PyTree, ring: PyTree, bars: PyTree) -> tuple[PyTree, PyTree]:
        (state, overwritten), (moving_bar, state_bar, buffers_bar) = taped, bars
        reads, writes = machine.rows(state, ring)
        ring = _set_row(ring, writes.ring, overwritten)
        written_bar = Buffers(*map(_row, buffers_bar, writes))
        buffers_bar = Buffers(*map(_set_row, buffers_bar, writes, jax.tree.map(jnp.zeros_like, written_bar)))

        def step(moving: PyTree, floats: PyTree, read: list[PyTree]) -> tuple[PyTree, Array]:
            whole = eqx.combine(moving, fixed)
            after, written, counts = whole.step(eqx.combine(floats, state), read, reads, reversible=True)
            return _floats((after, written)), counts

        read = [_row(ring, row) for row in reads]
        _, pull, counts = jax.vjp(step, moving, _floats(state), read, has_aux=True)
        pulled = pull((state_bar, written_bar))
        # A rejected step may have overflowed, and zero times inf is NaN.
        nothing = jax.tree.map(jnp.zeros_like, pulled)
        more_bar, state_bar, read_bar = select(counts, pulled, (nothing[0], state_bar, nothing[2]))
        ring_bar = buffers_bar.ring
        for row, bar in zip(reads, read_bar, strict=True):
            ring_bar = _set_row(ring_bar, row, _add(_row(ring_bar, row), bar))
        return ring, (_add(moving_bar, more_bar), state_bar, Buffers(ring_bar, buffers_bar.log))

    def visit(turn: Array, carry: PyTree) -> PyTree:
        """The first turns lay the checkpoints, and the rest undo a block each: one copy of the step serves both."""
        checkpoints, tape, bars = carry
        laying = turn < to_lay
        begin = jnp.where(laying, turn * spacing, (to_lay + blocks - 1 - turn) * _TAPE)
        end = jnp.where(laying, begin + spacing, jnp.minimum(begin + _TAPE, count))
        nearest = begin // spacing
        reached, tape = replay(_row(checkpoints, nearest), tape, nearest * spacing, end)
        _, bars = jax.lax.fori_loop(
            0,
            jnp.where(laying, 0, end - begin),
            lambda back, both: undo_step(_row(tape, end - begin - 1 - back), *both),
            (reached[1].ring, bars),
        )
        # While undoing, the checkpoint after this one is spent.
        return _set_row(checkpoints, nearest + 1, reached), tape, bars

    to_lay = jnp.maximum(-(-count // spacing) - 1, 0)
    checkpoints = _repeat(first, machine.checkpoints + 1)
    tape = _repeat((start, _row(first[1].ring, 0)), _TAPE)
    moving_bar, ring_bar = jax.tree.map(jnp.zeros_like, (moving, first[1].ring))
    bars = moving_bar, state_bar, Buffers(ring_bar, _floats(log_bar))
    moving_bar, state_bar, _ = jax.lax.fori_loop(0, to_lay + blocks, visit, (checkpoints, tape, bars))[2]
    return eqx.combine(moving_bar, machine), eqx.combine(state_bar, start)


@eqx.filter_jit
def _advance(machine: AbstractMachine, carry: tuple[PyTree, Buffers]) -> tuple[PyTree, Buffers]:
    state, buffers = carry
    reads, writes = machine.rows(state, buffers.ring)
    read = [_row(buffers.ring, row) for row in reads]
    state, written, _ = machine.step(state, read, reads, reversible=False)
    return state, Buffers(*map(_set_row, buffers, writes, written))


def _row(buffer: PyTree, index: Array | int) -> PyTree:
    def take(leaf: Array) -> Array:
        row = _wrap(index, leaf)
        return jax.lax.dynamic_index_in_dim(leaf, row, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(take, buffer)


def _set_row(buffer: PyTree, index: Array, values: PyTree) -> PyTree:
    def put(leaf: Array, value: Array) -> Array:
        row = _wrap(index, leaf)
        return jax.lax.dynamic_update_index_in_dim(leaf, value, row, 0, allow_negative_indices=False)

    return None if buffer is None else jax.tree.map(put, buffer, values)


def _wrap(index: Array | int, leaf: Array) -> Array:
    return jax.lax.rem(jnp.asarray(index, jnp.int32), jnp.int32(len(leaf)))


def _repeat(tree: PyTree, times: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (times, *jnp.shape(leaf))), tree)


def _add(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, left, right)


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)
