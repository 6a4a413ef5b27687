"""Derivatives in a few numbers, in either mode, from one forward pass that finds the whole Jacobian.

Reverse mode through the solver compiles its loop four times over, and costs about ten runs. Forward mode
compiles it once, and costs less than a run for each number.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from sqjax._engine.adjoint.machine import floats
from sqjax._xla.per_platform import Together, per_platform
from sqjax._xla.tracing import forward_only

# At this many, by the costs above, the two modes take about as long.
FEW_NUMBERS = 12


@eqx.filter_custom_jvp
def forward_if_few(
    inputs: PyTree, *, function: Callable[[PyTree], PyTree], chunk: int, together: Together | None
) -> PyTree:
    """`function(inputs)`. The rest is as in `per_platform`, and only the value is found `together`."""
    return per_platform(eqx.Partial(_value, function), inputs, chunk=chunk, together=together)


def _value(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    with forward_only(True):
        return function(inputs)


@forward_if_few.def_jvp
def _slopes(
    primals: tuple[PyTree],
    tangents: tuple[PyTree],
    *,
    function: Callable[[PyTree], PyTree],
    chunk: int,
    **_: Any,
) -> tuple[PyTree, PyTree]:
    (inputs,), (tangent,) = primals, tangents
    moving, fixed = eqx.partition(inputs, jax.tree.map(lambda _, leaf: leaf is not None, inputs, tangent))
    direction: Array = ravel_pytree(tangent)[0]
    if len(direction) > FEW_NUMBERS:
        _, pushed, outputs = jax.jvp(_of_moving(function, fixed), (moving,), (tangent,), has_aux=True)
        return outputs, pushed
    jacobian, outputs = per_platform(_jacobian, function, moving, fixed, chunk=chunk)
    return outputs, jax.tree.map(lambda slopes: jnp.sum(slopes * direction, axis=-1), jacobian)


def _jacobian(function: Callable[[PyTree], PyTree], moving: PyTree, fixed: PyTree) -> tuple[PyTree, PyTree]:
    numbers, unravel = ravel_pytree(moving)
    with forward_only(True):
        return jax.jacfwd(lambda numbers: _of_moving(function, fixed)(unravel(numbers)), has_aux=True)(
            numbers
        )


def _of_moving(
    function: Callable[[PyTree], PyTree], fixed: PyTree
) -> Callable[[PyTree], tuple[PyTree, PyTree]]:
    def of(moving: PyTree) -> tuple[PyTree, PyTree]:
        outputs = function(eqx.combine(moving, fixed))
        return floats(outputs), outputs

    return of
