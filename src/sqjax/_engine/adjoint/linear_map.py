"""A linear map given by two functions: itself and its transpose. Unlike `linear_call`, it can be batched."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Map = Callable[[Any, Any], Any]


def linear_map(push: Map, pull: Map, point: PyTree, tangent: PyTree, *, like: PyTree) -> PyTree:
    """`push(point, tangent)`, shaped as `like`, whose transpose is `pull(point, cotangent)`.

    A part of the cotangent that is known to be zero is None.
    """
    fixed, point_tree = jax.tree.flatten(point)
    moving, tangent_tree = jax.tree.flatten(tangent)
    outputs, output_tree = jax.tree.flatten(like)

    def flat(function: Map, tree: Any) -> Map:
        return lambda fixed, leaves: jax.tree.leaves(
            function(jax.tree.unflatten(point_tree, fixed), jax.tree.unflatten(tree, leaves))
        )

    results = _linear.bind(
        *fixed,
        *moving,
        push=flat(push, tangent_tree),
        pull=flat(pull, output_tree),
        split=len(fixed),
        outputs=tuple((leaf.shape, leaf.dtype) for leaf in outputs),
    )
    return jax.tree.unflatten(output_tree, results)


def _evaluate(*inputs: Array, push: Map, split: int, **_: Any) -> list[Array]:
    return push(list(inputs[:split]), list(inputs[split:]))


def _transpose(cotangents: Sequence[Any], *inputs: Any, pull: Map, split: int, **_: Any) -> list[Any]:
    pulled = pull(list(inputs[:split]), [None if isinstance(bar, ad.Zero) else bar for bar in cotangents])
    wanted = [ad.is_undefined_primal(value) for value in inputs[split:]]
    return [None] * split + [bar if asked else None for bar, asked in zip(pulled, wanted, strict=True)]


def _batch(
    inputs: Sequence[Array], axes: Sequence[int | None], *, push: Map, pull: Map, split: int, outputs: Any
) -> tuple[list[Array], list[int]]:
    size = next(value.shape[axis] for value, axis in zip(inputs, axes, strict=True) if axis is not None)
    # Every tangent gets the batch axis, so that the transpose sums over it where one was shared.
    moving = [
        jnp.broadcast_to(value, (size, *jnp.shape(value))) if axis is None else jnp.moveaxis(value, axis, 0)
        for value, axis in zip(inputs[split:], axes[split:], strict=True)
    ]
    in_axes = list(axes[:split]), 0
    results = _linear.bind(
        *inputs[:split],
        *moving,
        push=jax.vmap(push, in_axes),
        pull=jax.vmap(pull, in_axes),
        split=split,
        outputs=tuple(((size, *shape), dtype) for shape, dtype in outputs),
    )
    return results, [0] * len(results)


_linear = Primitive("sqjax_linear_map")
_linear.multiple_results = True
_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *_, outputs, **__: [ShapedArray(*output) for output in outputs])
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
