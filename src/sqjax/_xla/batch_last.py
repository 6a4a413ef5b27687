"""A `vmap` that keeps the batch axis last in every intermediate value.

`jax.vmap` moves it to the front at each concatenation, broadcast, product and loop. The innermost loop then
runs over two or three states, not over the runs, and XLA cannot vectorise it. This interpreter has its own
rule for those operations, in the cases that it knows exactly. It hands every other case to `jax.vmap`, so it
takes any function that `vmap` takes, and gives the same types, and the same values to round-off.
"""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Literal, jaxpr_as_fun
from jaxtyping import Array, PyTree

from sqjax._xla.batch_rules import Value, by_rule, shape_of, spread
from sqjax._xla.branching import GROUP_SIZES
from sqjax._xla.hints import MAIN_LOOP, materialised
from sqjax._xla.jaxprs import bind, callee, interpret, parts_of_scan, parts_of_while
from sqjax._xla.plain import IS_PLAIN
from sqjax._xla.scalars import in_scalars
from sqjax._xla.tracing import is_for_accelerator

_ACROSS_RUNS = ("unvmap_any", "unvmap_max")
_IS_FINAL = contextvars.ContextVar("no derivative will be taken", default=False)


def vmap_last(
    function: Callable[..., PyTree],
    arguments: Sequence[Array],
    varies: Sequence[bool],
    width: int,
    wanted: Array | None = None,
) -> PyTree:
    """`function(*arguments)` along the last axis of those that vary. Every result has that axis.

    The results of a run that is not `wanted` may be anything.
    """
    if width == 1:
        lone = [array[..., 0] if own else array for array, own in zip(arguments, varies, strict=True)]
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], function(*lone))
    if IS_PLAIN:
        return jax.vmap(function, tuple(-1 if own else None for own in varies), -1, axis_size=width)(
            *arguments
        )
    values = [Value(*pair) for pair in zip(arguments, varies, strict=True)]
    types = [jax.typeof(value.array) for value in values]
    shapes = [
        jax.ShapeDtypeStruct(shape_of(value), like.dtype, weak_type=like.weak_type)
        for value, like in zip(values, types, strict=True)
    ]
    jaxpr, like = jax.make_jaxpr(function, return_shape=True)(*shapes)
    results = [spread(value, width) for value in _evaluate(jaxpr, values, width, wanted)]
    return jax.tree.unflatten(jax.tree.structure(like), results)


def map_program(jaxpr: Any, arguments: Sequence[Array], varies: Sequence[bool], width: int) -> list[Array]:
    """`vmap_last` of a whole program, which nothing will differentiate."""
    if width == 1:
        return vmap_last(jaxpr_as_fun(jaxpr), arguments, varies, width)
    token = _IS_FINAL.set(True)
    try:
        results = _evaluate(jaxpr, list(map(Value, arguments, varies)), width)
    finally:
        _IS_FINAL.reset(token)
    return [spread(value, width) for value in results]


def joined(chunks: Array) -> Array:
    """Chunks that are stacked along the first axis, as one batch along the last."""
    return jnp.moveaxis(chunks, 0, -2).reshape(*chunks.shape[1:-1], len(chunks) * chunks.shape[-1])


def _evaluate(closed: Any, inputs: Sequence[Value], width: int, wanted: Array | None = None) -> list[Value]:
    apply = functools.partial(_apply, width=width, wanted=wanted)
    return interpret(closed, inputs, lambda array, _: Value(array, False), apply)


def _apply(equation: Any, values: list[Value], width: int, wanted: Array | None) -> list[Value]:
    name, params = equation.primitive.name, equation.params
    if not any(value.varies for value in values):
        return [Value(array, False) for array in bind(equation, *[value.array for value in values])]
    if name == "jit":
        return _call(equation, values, width, wanted)
    if (_IS_FINAL.get() or name == "remat2") and (called := callee(equation)) is not None:
        return _evaluate(called, values, width, wanted)
    if name in _ACROSS_RUNS:
        masked = name == "unvmap_any" and wanted is not None
        return [Value(bind(equation, values[0].array & wanted if masked else values[0].array)[0], False)]
    if name == "select_if_vmap":
        (condition, differs), *both = values
        both = [spread(value, width) for value in both]
        return [Value(jnp.where(condition, *both) if differs else bind(equation, condition, *both)[0], True)]
    if name == "while" and (results := _while(equation, values, width, wanted)) is not None:
        return results
    if name == "scan":
        return _scan(equation, values, width)
    if name == "cond" and not values[0].varies and not params.get("branches_platforms"):
        return _switch(params["branches"], values[0].array, values[1:], width, wanted)
    arrays = by_rule(equation, values, width)
    expected = [((*out.aval.shape, width), out.aval.dtype) for out in equation.outvars]
    if arrays is None or [(array.shape, array.dtype) for array in arrays] != expected:
        arrays = _by_vmap(equation, values)
    return [Value(array, True) for array in arrays]


def _by_vmap(equation: Any, values: list[Value]) -> list[Array]:
    def pinned(array: Array) -> Array:
        # An accelerator's library wants the batch first, and XLA would spread that layout to all around it.
        is_library = is_for_accelerator() and equation.params.get("branches_platforms")
        return with_layout_constraint(array, Layout(tuple(range(array.ndim)))) if is_library else array

    mapped = jax.vmap(functools.partial(bind, equation), tuple(-1 if own else None for _, own in values), -1)
    return list(map(pinned, mapped(*(pinned(array) if own else array for array, own in values))))


def _call(equation: Any, values: list[Value], width: int, wanted: Array | None) -> list[Value]:
    name, called = equation.params["name"], equation.params["jaxpr"]
    if name == MAIN_LOOP and _IS_FINAL.get():
        with jax.named_scope(MAIN_LOOP):
            return _evaluate(in_scalars(called), values, width, wanted)
    if width > GROUP_SIZES.get(name, width) and (place := _place_of_condition(called.jaxpr)) is not None:
        due = spread(values[place], width)
        return _in_groups(equation, values, due if wanted is None else due & wanted, GROUP_SIZES[name])
    return _evaluate(called, values, width, wanted)


def _switch(
    branches: Sequence[Any], index: Array, values: list[Value], width: int, wanted: Array | None
) -> list[Value]:
    def of(branch: Any) -> Callable[[], list[Array]]:
        return lambda: [spread(value, width) for value in _evaluate(branch, values, width, wanted)]

    return [Value(array, True) for array in lax.switch(index, list(map(of, branches)))]


def _place_of_condition(jaxpr: Any) -> int | None:
    """`when_due` passes it to the work, which does not read it. Differentiating may move it, or drop it."""
    read = {id(name) for one in jaxpr.eqns for name in one.invars} | set(map(id, jaxpr.outvars))
    flags = [
        place
        for place, name in enumerate(jaxpr.invars)
        if id(name) not in read and (name.aval.shape, name.aval.dtype) == ((), jnp.bool_)
    ]
    return flags[0] if len(flags) == 1 else None


def _in_groups(equation: Any, values: list[Value], due: Array, size: int) -> list[Value]:
    """For the runs that are `due` only, packed into as few groups as they fill."""
    function, runs = equation.params["jaxpr"], jnp.arange(len(due), dtype=jnp.int32)
    rank = jnp.where(due, jnp.sum(due & (runs < runs[:, None]), axis=1, dtype=jnp.int32), -1)
    last = jnp.max(rank)

    def group(first: Array) -> list[Array]:
        members = jnp.argmax(rank == jnp.minimum(first + runs[:size], last)[:, None], axis=1)
        own = [
            Value(materialised(jnp.take(array, members, axis=-1, mode="clip")) if varies else array, varies)
            for array, varies in values
        ]
        if size == 1:  # so that it takes its own branches
            return [
                one[..., None] for one in bind(equation, *[a[..., 0] if varies else a for a, varies in own])
            ]
        return materialised([spread(value, size) for value in _evaluate(function, own, size)])

    def nothing(_: Array) -> list[Array]:
        return [jnp.zeros((*like.shape, size), like.dtype) for like in function.out_avals]

    groups = lax.map(lambda first: lax.cond(first <= last, group, nothing, first), runs[::size])
    return [Value(jnp.take(joined(array), rank, axis=-1, mode="clip"), True) for array in groups]


def _scan(equation: Any, values: list[Value], width: int) -> list[Value]:
    params, (constants, start, inputs) = equation.params, parts_of_scan(equation, values)
    sliced = [value.varies for value in inputs]
    varies, stacked = _carried(params["jaxpr"], constants, start, sliced), []

    def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        given = [*constants, *map(Value, carry, varies), *map(Value, rows, sliced)]
        results = _evaluate(params["jaxpr"], given, width)
        stacked[:] = [value.varies for value in results[len(start) :]]
        return _pack(results[: len(start)], varies, width), [value.array for value in results[len(start) :]]

    carry, rows = lax.scan(
        step,
        _pack(start, varies, width),
        [value.array for value in inputs],
        params["length"],
        params["reverse"],
    )
    return [*map(Value, carry, varies), *map(Value, rows, stacked)]


def _while(equation: Any, values: list[Value], width: int, wanted: Array | None) -> list[Value] | None:
    """A run that is done keeps its carry until all are."""
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    of_test, of_body, start = parts_of_while(equation, values)
    varies = _carried(body, of_body, start)
    apart = _dependent(test.jaxpr, [value.varies for value in of_test] + varies)[0]
    if apart := apart or bool(test.out_avals[0].shape):
        if body.effects or test.effects:
            return None
        varies, wanted = [True] * len(varies), None

    def goes_on(carry: list[Array]) -> Array:
        going = _evaluate(test, [*of_test, *map(Value, carry, varies)], width)[0]
        return spread(going, width) if apart else going.array

    def step(carry: list[Array]) -> list[Array]:
        new = _pack(_evaluate(body, [*of_body, *map(Value, carry, varies)], width, wanted), varies, width)
        if not apart:
            return new
        # A loop that was vmapped within the run has a test for each of its carry's leading axes.
        going = goes_on(carry)
        masks = (jnp.expand_dims(going, range(going.ndim - 1, one.ndim - 1)) for one in new)
        return [
            lax.select(jnp.broadcast_to(mask, a.shape), a, b)
            for mask, a, b in zip(masks, new, carry, strict=True)
        ]

    last = lax.while_loop(lambda carry: jnp.any(goes_on(carry)), step, _pack(start, varies, width))
    return list(map(Value, last, varies))


def _pack(carry: list[Value], varies: list[bool], width: int) -> list[Array]:
    return [spread(value, width) if own else value.array for value, own in zip(carry, varies, strict=True)]


def _carried(
    body: Any, constants: list[Value], start: list[Value], sliced: Sequence[bool] = ()
) -> list[bool]:
    """Which carries differ among runs. A counter stays shared, so that it gives a slice and not a gather."""
    varies, before = [value.varies for value in start], None
    while varies != before:
        reached = _dependent(body.jaxpr, [*(value.varies for value in constants), *varies, *sliced])
        varies, before = [a or b for a, b in zip(varies, reached, strict=False)], varies
    return varies


def _dependent(jaxpr: Any, inputs: list[bool]) -> list[bool]:
    reached = {name for name, varies in zip(jaxpr.invars, inputs, strict=True) if varies}
    for equation in jaxpr.eqns:
        reads = any(not isinstance(name, Literal) and name in reached for name in equation.invars)
        if reads and equation.primitive.name not in _ACROSS_RUNS:
            reached.update(equation.outvars)
    return [not isinstance(name, Literal) and name in reached for name in jaxpr.outvars]
