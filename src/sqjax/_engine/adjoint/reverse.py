"""Reverse mode for a machine's loop: replay it in blocks, last first, and undo each step from a tape.

Every buffer is written before it is read, or after all that depends on the read. Any other order would
have XLA copy the whole buffer at each step.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from sqjax._engine.adjoint.machine import AbstractMachine, Buffers, Decision, floats, get_row, set_row
from sqjax._numerics.algebra import select
from sqjax._xla.hints import kernel_boundary

# Steps between checkpoints. A longer tape takes more memory, and a shorter one more checkpoints.
_TAPE = 256


class _Taped(NamedTuple):
    state: PyTree
    reads: list[Array]
    writes: Buffers
    read: list[PyTree]


class _Cotangents(NamedTuple):
    machine: PyTree
    state: PyTree
    buffers: Buffers
    spent: Buffers  # the rows that the step after this one wrote; negative before there is one


def reverse_pass(
    machine: AbstractMachine,
    perturbed: PyTree,
    start: PyTree,
    count: Array,
    state_bar: PyTree,
    log_bar: PyTree,
) -> tuple[PyTree, PyTree]:
    """The cotangents of the machine's `perturbed` leaves and of its first state, after `count` steps.

    In those of the last state and of the log, None stands for zero.
    """
    asked = jax.tree.map(lambda _: True, state_bar)
    undo = functools.partial(_undo, machine, perturbed, asked)
    ring, log = machine.empty_buffers()
    state_bar, log_bar = eqx.combine((state_bar, log_bar), _zeros(floats((start, log))))
    count = eqxi.unvmap_max(count)
    blocks = -(-count // _TAPE)
    spacing = _TAPE * jnp.maximum(-(-blocks // machine.checkpoints), 1)
    to_lay = jnp.maximum(-(-count // spacing) - 1, 0)

    def visit(turn: Array, carry: PyTree) -> PyTree:
        """The first turns lay the checkpoints, and the rest undo a block each."""
        checkpoints, tape, bars = carry
        laying = turn < to_lay
        begin = jnp.where(laying, turn * spacing, (to_lay + blocks - 1 - turn) * _TAPE)
        end = kernel_boundary(jnp.minimum(begin + jnp.where(laying, spacing, _TAPE), count))
        nearest = begin // spacing
        *reached, tape = jax.lax.fori_loop(
            nearest * spacing,
            end,
            lambda index, carry: _replay(machine.pared(asked), index, *carry),
            (*get_row(checkpoints, nearest), tape),
        )
        bars = jax.lax.fori_loop(
            0,
            jnp.where(laying, 0, end - begin),
            lambda back, bars: undo(get_row(tape, end - 1 - back), bars),
            bars,
        )
        # While undoing, the checkpoint after this one is spent.
        return set_row(checkpoints, nearest + 1, tuple(reached)), tape, bars

    none, row = jnp.int32(-1), (_look(machine, start, ring), machine.blank_decision(start))
    bars = _Cotangents(
        _zeros(eqx.filter(machine, perturbed)),
        state_bar,
        Buffers(_zeros(ring), log_bar),
        Buffers(none, none),
    )
    first = _repeat((start, ring), machine.checkpoints + 1), _repeat(row, _TAPE), bars
    bars = jax.lax.fori_loop(0, to_lay + blocks, visit, first)[2]
    return eqx.combine(bars.machine, machine), eqx.combine(bars.state, start)


def _look(machine: AbstractMachine, state: PyTree, ring: PyTree) -> _Taped:
    reads, writes = machine.rows(state, ring)
    return _Taped(state, reads, writes, [get_row(ring, row) for row in reads])


def _replay(
    machine: AbstractMachine, index: Array, state: PyTree, ring: PyTree, tape: tuple[_Taped, Decision]
) -> PyTree:
    seen = _look(machine, state, ring)
    taped = set_row(tape[0], index, seen)
    state, written, decision = machine.step(state, get_row(taped.read, index), seen.reads)
    return state, set_row(ring, seen.writes.ring, written.ring), (taped, set_row(tape[1], index, decision))


def _undo(
    machine: AbstractMachine,
    perturbed: PyTree,
    asked: PyTree,
    row: tuple[_Taped, Decision],
    bars: _Cotangents,
) -> _Cotangents:
    """`asked` has a leaf for each part of the last state that has a cotangent."""
    (taped, decision), (moving, fixed) = row, eqx.partition(machine, perturbed)

    def clear(buffer: PyTree, row: Array) -> PyTree:
        old = get_row(buffer, jnp.maximum(row, 0))
        return set_row(buffer, jnp.maximum(row, 0), select(row < 0, old, _zeros(old)))

    def step(moving: PyTree, numbers: PyTree, read: list[PyTree]) -> PyTree:
        state = eqx.combine(numbers, taped.state)
        return floats(eqx.combine(moving, fixed).pared(asked).step(state, read, taped.reads, decision)[:2])

    ring_bar, log_bar = buffers = Buffers(*map(clear, bars.buffers, bars.spent))
    _, pull = jax.vjp(step, moving, floats(taped.state), taped.read)
    pulled = pull((bars.state, Buffers(*map(get_row, buffers, taped.writes))))
    # A rejected step may have overflowed, and zero times inf is NaN.
    more_bar, state_bar, read_bar = select(
        decision.counts, pulled, (_zeros(moving), bars.state, _zeros(taped.read))
    )
    for read, bar in zip(taped.reads, read_bar, strict=True):
        ring_bar = set_row(ring_bar, read, _add(get_row(ring_bar, read), bar))
    return _Cotangents(_add(bars.machine, more_bar), state_bar, Buffers(ring_bar, log_bar), taped.writes)


def _repeat(tree: PyTree, times: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (times, *jnp.shape(leaf))), tree)


def _zeros(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def _add(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, left, right)
