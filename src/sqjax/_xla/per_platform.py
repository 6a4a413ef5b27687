"""A call whose batching and whose program are chosen last, once the platform is known.

Under `jax.vmap` it only notes which arguments vary. The CPU then takes the batch in chunks that stay in its
cache, by `vmap_last`. An accelerator takes all of it at once, and has the function traced again for it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import ShapedArray, Tracer
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

from sqjax._xla.batch_last import joined, map_program
from sqjax._xla.digest import digest
from sqjax._xla.hints import kernel_boundary
from sqjax._xla.kernels import in_kernels
from sqjax._xla.plain import IS_PLAIN
from sqjax._xla.tracing import accelerator_is_forced, for_accelerator, is_for_accelerator, quick_tracing

# Given `member`, which takes a row to its arguments, and the rows of a chunk: the results with the members
# first, and which of those are to be redone alone. Or None, if these members cannot go together.
Together = Callable[[Callable[[PyTree], tuple[PyTree, ...]], PyTree], tuple[PyTree, Array] | None]

# A chunk is a whole number of vector registers.
_LANES = 8
# Up to this many members, a second program costs more to compile than it saves.
_MOST_APART = 32


def cpu_chunk(states: int) -> int:
    """How many runs a core takes at once. They should stay in its cache, which a large plant fills alone."""
    return 128 if states <= 4 else 32 if states <= 12 else 1


@eqx.filter_jit
def per_platform(
    function: Callable[..., PyTree], *arguments: PyTree, chunk: int, together: Together | None = None
) -> PyTree:
    """`function(*arguments)`, which has no derivative.

    The CPU takes `chunk` members of a batch at a time, and tries `together` on them first.
    """
    return _deferred(arguments, function=function, chunk=chunk, together=together)


@eqx.filter_custom_jvp
def _deferred(
    arguments: tuple[PyTree, ...], *, function: Callable[..., PyTree], chunk: int, together: Together | None
) -> PyTree:
    if IS_PLAIN:
        return function(*arguments)
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf)]
    program = _Program(function, arguments, [jax.typeof(leaf) for leaf in leaves], chunk, together)
    jaxpr, like = program.trace(program.forced)
    # The primitive can hold neither a user's `jax.debug.print`, nor a traced value that is no argument.
    if jaxpr.effects or any(isinstance(value, Tracer) for value in jaxpr.consts):
        results = jaxpr_as_fun(jaxpr)(*leaves)
    else:
        results = _call.bind(*leaves, program=program, varies=(False,) * len(leaves), width=None)
    return jax.tree.unflatten(jax.tree.structure(like), results)


@_deferred.def_jvp
def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise NotImplementedError("a run has no second derivatives")


class _Program:
    """Opaque to JAX, which would otherwise walk through the trace at each transformation."""

    def __init__(
        self,
        function: Callable[..., PyTree],
        arguments: tuple[PyTree, ...],
        types: Sequence[Any],
        chunk: int,
        together: Together | None,
    ) -> None:
        arrays, self._static = eqx.partition(arguments, eqx.is_array)
        self._structure, self._function = jax.tree.structure(arrays), function
        self._shapes = [jax.ShapeDtypeStruct(one.shape, one.dtype, weak_type=one.weak_type) for one in types]
        self._traces: dict[bool, tuple[Any, PyTree]] = {}
        self.chunk, self.together, self.x64 = chunk, together, jax.config.values["jax_enable_x64"]
        self.forced = is_for_accelerator() or accelerator_is_forced()

    def __repr__(self) -> str:
        return digest(self.trace(self.forced)[0])

    def arguments(self, leaves: Sequence[Array]) -> tuple[PyTree, ...]:
        return eqx.combine(jax.tree.unflatten(self._structure, leaves), self._static)

    def trace(self, accelerator: bool) -> tuple[Any, PyTree]:
        if accelerator not in self._traces:
            with jax.enable_x64(self.x64), for_accelerator(accelerator), quick_tracing():
                self._traces[accelerator] = jax.make_jaxpr(
                    lambda *leaves: self._function(*self.arguments(leaves)), return_shape=True
                )(*self._shapes)
        return self._traces[accelerator]


def _results(*_: Any, program: _Program, width: int | None, **__: Any) -> list[ShapedArray]:
    batch, results = () if width is None else (width,), program.trace(program.forced)[0].out_avals
    return [ShapedArray((*one.shape, *batch), one.dtype, one.weak_type) for one in results]


def _batch(
    inputs: Sequence[Array],
    axes: Sequence[int | None],
    *,
    program: _Program,
    varies: tuple[bool, ...],
    width: int | None,
) -> tuple[list[Array], list[int]]:
    """Nested batches become one, along the last axis."""
    size = next(value.shape[axis] for value, axis in zip(inputs, axes, strict=True) if axis is not None)
    both = (1 if width is None else width, size)

    def merged(value: Array, inner: bool, axis: int | None) -> Array:
        if axis is None and not inner:
            return value
        value = value[..., None] if axis is None else jnp.moveaxis(value, axis, -1)
        value = value if inner else value[..., None, :]
        return jnp.broadcast_to(value, value.shape[:-2] + both).reshape(*value.shape[:-2], both[0] * size)

    results = _call.bind(
        *map(merged, inputs, varies, axes),
        program=program,
        varies=tuple(inner or axis is not None for inner, axis in zip(varies, axes, strict=True)),
        width=both[0] * size,
    )
    if width is not None:
        results = [result.reshape(result.shape[:-1] + both) for result in results]
    return results, [result.ndim - 1 for result in results]


def _lowered(
    *inputs: Array, accelerator: bool, program: _Program, varies: tuple[bool, ...], width: int | None
) -> list[Array]:
    accelerator |= program.forced
    jaxpr = program.trace(accelerator)[0]
    with jax.enable_x64(program.x64), for_accelerator(accelerator), quick_tracing():
        if width is None:
            whole = functools.partial(jaxpr_as_fun(jaxpr), *inputs)
            return whole() if accelerator else in_kernels(whole)
        if width == 0:
            return [jnp.zeros((*like.shape, 0), like.dtype) for like in jaxpr.out_avals]
        if accelerator:
            return map_program(jaxpr, inputs, varies, width)
        return in_kernels(lambda: _on_cpu(program, inputs, varies, width))


def _on_cpu(program: _Program, inputs: Sequence[Array], varies: Sequence[bool], width: int) -> list[Array]:
    jaxpr, count = program.trace(False)[0], -(-width // program.chunk)
    size = width if count == 1 else min(-(-width // (count * _LANES)) * _LANES, program.chunk)

    def with_own(rows: Sequence[Array]) -> list[Array]:
        """The inputs, with `rows` in place of those that vary."""
        given = iter(rows)
        return [next(given) if own else value for value, own in zip(inputs, varies, strict=True)]

    def columns(members: Array) -> list[Array]:
        # The last chunk is filled with copies of the last member.
        own = [value for value, differs in zip(inputs, varies, strict=True) if differs]
        return [jnp.take(value, members, axis=-1, mode="clip") for value in own]

    def one_chunk(first: Array) -> tuple[list[Array], Array | None]:
        own = columns(first + jnp.arange(size))
        if program.together is not None and width > _MOST_APART and size > 1:
            rows = [jnp.moveaxis(column, -1, 0) for column in own]
            if (found := program.together(lambda row: program.arguments(with_own(row)), rows)) is not None:
                return [jnp.moveaxis(leaf, 0, -1) for leaf in jax.tree.leaves(found[0])], found[1]
        return map_program(jaxpr, with_own(own), varies, size), None

    chunks = jax.lax.map(lambda first: one_chunk(kernel_boundary(first)), size * jnp.arange(count))
    results, unsettled = jax.tree.map(lambda stacked: joined(stacked)[..., :width], chunks)
    if unsettled is None:
        return results
    order = jnp.argsort(~unsettled)

    def redo(turn: Array, results: list[Array]) -> list[Array]:
        member = order[kernel_boundary(turn)]
        alone = jaxpr_as_fun(jaxpr)(*with_own(columns(member)))
        return [
            jax.lax.dynamic_update_index_in_dim(whole, one, member, whole.ndim - 1)
            for whole, one in zip(results, alone, strict=True)
        ]

    return jax.lax.fori_loop(0, jnp.sum(unsettled), redo, results)


_call = Primitive("per_platform")
_call.multiple_results = True
_call.def_impl(lambda *inputs, **settings: jax.jit(functools.partial(_call.bind, **settings))(*inputs))
_call.def_abstract_eval(_results)
mlir.register_lowering(_call, mlir.lower_fun(functools.partial(_lowered, accelerator=True)))
mlir.register_lowering(_call, mlir.lower_fun(functools.partial(_lowered, accelerator=False)), platform="cpu")
batching.primitive_batchers[_call] = _batch
