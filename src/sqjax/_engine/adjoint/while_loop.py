"""A while loop with large buffers that is differentiable in both modes.

JAX's own loop has no reverse mode, and a checkpointed one has no forward mode and would copy the buffers
at each step. Here the tangent is a linear primitive: evaluating it runs forward mode, and transposing it
runs a checkpointed reverse pass.
"""

import functools
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from sqjax._engine.adjoint.linear_map import linear_map
from sqjax._engine.adjoint.machine import AbstractMachine, Buffers, floats, get_row, set_row
from sqjax._engine.adjoint.reverse import reverse_pass
from sqjax._xla.hints import while_in_one_kernel
from sqjax._xla.per_platform import per_platform
from sqjax._xla.tracing import is_forward_only


def run_machine(machine: AbstractMachine, state: PyTree) -> tuple[Any, PyTree]:
    """The last state and the log."""
    # The custom rule compiles the loop twice, for the values and for the tangents.
    return (_loop if is_forward_only() else _run)((machine, state))[:2]


@eqx.filter_jit
def _loop(inputs: tuple[AbstractMachine, PyTree]) -> tuple[PyTree, PyTree, Int[Array, ""]]:
    machine, state = inputs

    def advance(carry: tuple[PyTree, Buffers, Array]) -> tuple[PyTree, Buffers, Array]:
        state, buffers, count = carry
        reads, writes = machine.rows(state, buffers.ring)
        state, written, _ = machine.step(state, [get_row(buffers.ring, row) for row in reads], reads)
        return state, Buffers(*map(set_row, buffers, writes, written)), count + 1

    buffers = machine.empty_buffers()
    if is_forward_only():
        state, buffers = machine.map_moving(functools.partial(_depending_on, _probe(inputs)), state, buffers)
    start = state, buffers, jnp.zeros((), jnp.int32)
    state, buffers, count = while_in_one_kernel(
        lambda carry: eqxi.unvmap_any(machine.running(carry[0])), advance, start
    )
    outputs = state, buffers.log
    return *(outputs if is_forward_only() else _as_batched_as(inputs, outputs)), count


def _probe(inputs: PyTree) -> Array:
    return sum((leaf.ravel()[0] for leaf in jax.tree.leaves(floats(inputs)) if leaf.size), jnp.zeros(()))


def _depending_on(probe: Array, tree: PyTree) -> PyTree:
    """The same, with tangents from the start. JAX traces a loop again whenever another carry gets one."""
    return jax.tree.map(
        lambda leaf: jnp.where(False, probe.astype(leaf.dtype), leaf) if eqx.is_inexact_array(leaf) else leaf,
        tree,
    )


def _as_batched_as(inputs: PyTree, outputs: PyTree) -> PyTree:
    """Under `vmap` every tangent has the batch axis, and JAX expects each output to have it too."""
    arrays = jax.tree.leaves(eqx.filter(inputs, eqx.is_array))
    any_input = jnp.stack([jnp.any(leaf != 0) for leaf in arrays]).any()
    return jax.tree.map(lambda leaf: jnp.where(any_input, leaf, leaf), outputs)


@eqx.filter_custom_jvp
def _run(inputs: tuple[AbstractMachine, PyTree]) -> tuple[PyTree, PyTree, Int[Array, ""]]:
    return per_platform(_loop, inputs, chunk=inputs[0].chunk)


@_run.def_jvp
def _run_jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    (inputs,), (tangent,) = primals, tangents
    outputs = _run(inputs)
    perturbed = jax.tree.map(lambda _, leaf: leaf is not None, inputs, tangent)
    arrays, static = eqx.partition((inputs, outputs[2]), eqx.is_array)

    def push(arrays: PyTree, tangent: PyTree) -> PyTree:
        moving, fixed = eqx.partition(eqx.combine(arrays, static)[0], perturbed)
        return jax.jvp(lambda moving: floats(_loop(eqx.combine(moving, fixed))), (moving,), (tangent,))[1]

    def pull(arrays: PyTree, cotangent: PyTree) -> PyTree:
        (machine, state), count = eqx.combine(arrays, static)
        return eqx.filter(reverse_pass(machine, perturbed[0], state, count, *cotangent[:2]), perturbed)

    forward, back = (functools.partial(per_platform, one, chunk=inputs[0].chunk) for one in (push, pull))
    return outputs, linear_map(forward, back, arrays, tangent, like=floats(outputs))
