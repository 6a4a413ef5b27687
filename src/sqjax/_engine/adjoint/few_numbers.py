"""Derivatives in a few numbers, in either mode, from one forward pass that finds the whole Jacobian.

Reverse mode through the solver compiles its loop four times over, and costs about ten runs. Forward mode
compiles it once, and costs less than a run for each number.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from sqjax._engine.adjoint.machine import floats
from sqjax._xla.branching import forward_only

# At this many, by the costs above, the two modes take about as long.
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
    direction: Array = ravel_pytree(tangent)[0]
    if len(direction) > FEW_NUMBERS:
        _, pushed, outputs = jax.jvp(_of_moving(function, fixed), (moving,), (tangent,), has_aux=True)
        return outputs, pushed
    jacobian, outputs = _jacobian(moving, fixed, function=function)
    return outputs, jax.tree.map(lambda slopes: jnp.sum(slopes * direction, axis=-1), jacobian)


# Being a custom rule also keeps reverse mode from tracing the loop again, to look for a linear part.
@eqx.filter_custom_jvp
def _jacobian(
    moving: PyTree, fixed: PyTree, *, function: Callable[[PyTree], PyTree]
) -> tuple[PyTree, PyTree]:
    numbers, unravel = ravel_pytree(moving)
    with forward_only(True):
        return jax.jacfwd(lambda numbers: _of_moving(function, fixed)(unravel(numbers)), has_aux=True)(
            numbers
        )


@_jacobian.def_jvp
def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise NotImplementedError("a run has no second derivatives")


def _of_moving(
    function: Callable[[PyTree], PyTree], fixed: PyTree
) -> Callable[[PyTree], tuple[PyTree, PyTree]]:
    def of(moving: PyTree) -> tuple[PyTree, PyTree]:
        outputs = function(eqx.combine(moving, fixed))
        return floats(outputs), outputs

    return of
