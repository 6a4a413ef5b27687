"""Derivatives in a few numbers, in either mode, from one forward pass that finds the whole Jacobian.

Reverse mode through the solver compiles its loop four times over, and costs about ten runs. Forward mode
compiles it once, and costs less than a run for each number.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from sqjax._engine.adjoint.machine import floats
from sqjax._numerics.branching import forward_only

FEW_NUMBERS = 12


@eqx.filter_custom_jvp
def forward_if_few(inputs: PyTree, *, function: Callable[[PyTree], PyTree]) -> PyTree:
    """`function(inputs)`."""
    return function(inputs)


@forward_if_few.def_jvp
def _slopes(
    primals: tuple[PyTree], tangents: tuple[PyTree], *, function: Callable[[PyTree], PyTree]
) -> tuple[PyTree, PyTree]:
    (inputs,), (tangent,) = primals, tangents
    moving, fixed = eqx.partition(inputs, jax.tree.map(lambda _, leaf: leaf is not None, inputs, tangent))
    numbers, unravel = ravel_pytree(moving)

    def of(moving: PyTree) -> tuple[PyTree, PyTree]:
        outputs = function(eqx.combine(moving, fixed))
        return floats(outputs), outputs

    if len(numbers) > FEW_NUMBERS:
        _, pushed, outputs = jax.jvp(of, (moving,), (tangent,), has_aux=True)
        return outputs, pushed
    with forward_only(True):
        jacobian, outputs = jax.jacfwd(lambda numbers: of(unravel(numbers)), has_aux=True)(numbers)
    direction: Array = ravel_pytree(tangent)[0]
    return outputs, jax.tree.map(lambda slopes: jnp.sum(slopes * direction, axis=-1), jacobian)
