"""A `vmap` that keeps the batch axis last in every intermediate value.

`jax.vmap` moves it to the front at each concatenation, broadcast, product and loop. The innermost loop then
runs over two or three states, not over the runs, and XLA cannot vectorise it. This interpreter has its own
rule for those operations, in the cases that it knows exactly. It hands every other case to `jax.vmap`, so it
takes any function that `vmap` takes, and gives the same types, and the same values to round-off.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal
from jaxtyping import Array, PyTree

from sqjax._xla.branching import GROUP_SIZES
from sqjax._xla.hints import materialised
from sqjax._xla.plain import IS_PLAIN
from sqjax._xla.vectorised import cosine, sine

# Rules that would be the same with one more trailing axis.
_SHAPED = (
    "concatenate stack split unstack squeeze rev reduce_sum reduce_max reduce_min reduce_and reduce_or argmax"
)
_ELEMENTWISE = (
    "add add_any sub mul div rem neg abs sign max min pow integer_pow square sqrt rsqrt exp expm1 log log1p "
    "sin cos tanh round floor ceil is_finite eq ne lt le gt ge and or not select_n convert_element_type "
    "stop_gradient materialise xor shift_left shift_right_logical bitcast_convert_type clamp"
)
# Every parameter that those rules, and the ones written out below, allow for.
_PARAMETERS = (
    "accuracy axes axis broadcast_dimensions dimension dimension_numbers dimensions index_dtype "
    "limit_indices new_dtype new_sizes out_dtype permutation precision preferred_element_type "
    "rounding_method shape sizes slice_sizes start_indices strides weak_type y"
)
# A longer product is faster as a dot, one run after another.
_LONGEST_SUM = 40
# XLA's own take one number at a time in float64.
_SERIES = {"sin": sine, "cos": cosine}


class _Value(NamedTuple):
    array: Any
    varies: bool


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
    values = [_Value(*pair) for pair in zip(arguments, varies, strict=True)]
    types = [jax.typeof(value.array) for value in values]
    shapes = [
        jax.ShapeDtypeStruct(_shape(value), like.dtype, weak_type=like.weak_type)
        for value, like in zip(values, types, strict=True)
    ]
    jaxpr, like = jax.make_jaxpr(function, return_shape=True)(*shapes)
    results = [_spread(value, width) for value in _evaluate(jaxpr, values, width, wanted)]
    return jax.tree.unflatten(jax.tree.structure(like), results)


def _evaluate(closed: Any, inputs: Sequence[_Value], width: int, wanted: Array | None = None) -> list[_Value]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {name: _Value(value, False) for name, value in zip(jaxpr.constvars, closed.consts, strict=True)}

    def read(name: Any) -> _Value:
        return _Value(name.val, False) if isinstance(name, Literal) else known[name]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(name) for name in equation.invars], width, wanted)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(name) for name in jaxpr.outvars]


def _apply(equation: Any, values: list[_Value], width: int, wanted: Array | None) -> list[_Value]:
    name, params = equation.primitive.name, equation.params

    def bind(*arrays: Any) -> list[Array]:
        # The context holds options under which the equation was traced, such as how a seed gives its draws.
        with equation.ctx.manager:
            result = equation.primitive.bind(*arrays, **equation.primitive.get_bind_params(params))
        return list(result) if equation.primitive.multiple_results else [result]

    if not any(value.varies for value in values):
        return [_Value(array, False) for array in bind(*[value.array for value in values])]
    if name == "jit" and width > (size := GROUP_SIZES.get(params["name"], width)):
        due = _spread(values[-1], width)
        return _in_groups(params["jaxpr"], bind, values, due if wanted is None else due & wanted, size)
    if name == "jit":
        return _evaluate(params["jaxpr"], values, width, wanted)
    if name == "unvmap_any":
        return [_Value(bind(values[0].array if wanted is None else values[0].array & wanted)[0], False)]
    if name == "select_if_vmap":
        condition, new, old = values
        both = _spread(new, width), _spread(old, width)
        chosen = jnp.where(condition.array, *both) if condition.varies else bind(condition.array, *both)[0]
        return [_Value(chosen, True)]
    if name == "while" and (results := _while(params, values, width, wanted)) is not None:
        return results
    if name == "scan" and _only_carries(equation):
        return _loop(params["jaxpr"], params["length"], values, width)

    arrays = None
    if name == "cond" and not values[0].varies:
        branches = [
            lambda branch=branch: [
                _spread(value, width) for value in _evaluate(branch, values[1:], width, wanted)
            ]
            for branch in params["branches"]
        ]
        arrays = lax.switch(values[0].array, branches)
    elif _is_ordinary(equation):
        if name in _SERIES and values[0].array.dtype == jnp.float64 and params.get("accuracy") is None:
            arrays = [materialised(_SERIES[name](values[0].array))]
        elif name in _ELEMENTWISE.split():
            shape = (*equation.outvars[0].aval.shape, width)
            arrays = bind(*[jnp.broadcast_to(_spread(value, width), shape) for value in values])
        elif name in _SHAPED.split():
            arrays = bind(*[_spread(value, width) for value in values])
        elif (array := _rearrange(name, params, values, width)) is not None:
            arrays = [array]
    expected = [((*out.aval.shape, width), out.aval.dtype) for out in equation.outvars]
    if arrays is None or [(array.shape, array.dtype) for array in arrays] != expected:
        axes = [-1 if value.varies else None for value in values]
        arrays = jax.vmap(bind, tuple(axes), -1)(*[value.array for value in values])
    return [_Value(array, True) for array in arrays]


def _in_groups(
    function: Any, alone: Callable[..., list[Array]], values: list[_Value], due: Array, size: int
) -> list[_Value]:
    """For the runs that are `due` only, packed into as few groups as they fill."""
    runs = jnp.arange(len(due), dtype=jnp.int32)
    rank = jnp.where(due, jnp.sum(due & (runs < runs[:, None]), axis=1, dtype=jnp.int32), -1)
    last = jnp.max(rank)

    def group(first: Array) -> list[Array]:
        members = jnp.argmax(rank == jnp.minimum(first + runs[:size], last)[:, None], axis=1)
        own = [
            _Value(materialised(jnp.take(array, members, axis=-1, mode="clip")) if varies else array, varies)
            for array, varies in values
        ]
        if size == 1:  # so that it takes its own branches
            return [one[..., None] for one in alone(*[a[..., 0] if varies else a for a, varies in own])]
        return materialised([_spread(value, size) for value in _evaluate(function, own, size)])

    def nothing(_: Array) -> list[Array]:
        return [jnp.zeros((*like.shape, size), like.dtype) for like in function.out_avals]

    groups = lax.map(lambda first: lax.cond(first <= last, group, nothing, first), runs[::size])
    packed = [jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], len(array) * size) for array in groups]
    return [_Value(jnp.take(array, rank, axis=-1, mode="clip"), True) for array in packed]


def _is_ordinary(equation: Any) -> bool:
    """Whether it acts on numbers, and not on random keys, with no parameter that a rule here might miss."""
    kinds = [name.aval.dtype for name in (*equation.invars, *equation.outvars)]
    numbers = all(jnp.issubdtype(kind, jnp.number) or kind == jnp.bool_ for kind in kinds)
    given = {key for key, value in equation.params.items() if value is not None}
    return numbers and given <= set(_PARAMETERS.split())


def _rearrange(name: str, params: dict[str, Any], values: list[_Value], width: int) -> Array | None:
    first, rank = values[0].array, len(_shape(values[0]))
    if name == "broadcast_in_dim":
        shape = params["shape"]
        return lax.broadcast_in_dim(first, (*shape, width), (*params["broadcast_dimensions"], len(shape)))
    if name == "reshape" and params["dimensions"] is None:
        return first.reshape(*params["new_sizes"], width)
    if name == "transpose":
        return lax.transpose(first, (*params["permutation"], rank))
    if name == "slice":
        strides = params["strides"] and (*params["strides"], 1)
        return lax.slice(first, (*params["start_indices"], 0), (*params["limit_indices"], width), strides)
    if name == "dynamic_slice" and rank and not any(value.varies for value in values[1:]):
        return lax.dynamic_slice(
            first, _corner(values[1:]), (*params["slice_sizes"], width), allow_negative_indices=False
        )
    if name == "dynamic_update_slice" and rank and not any(value.varies for value in values[2:]):
        whole, part = (_spread(value, width) for value in values[:2])
        return lax.dynamic_update_slice(whole, part, _corner(values[2:]), allow_negative_indices=False)
    if name == "dot_general" and _is_ordinary_product(params, *values):
        return _product(params["dimension_numbers"], values[0], values[1], width)
    return None


def _is_ordinary_product(params: dict[str, Any], left: _Value, right: _Value) -> bool:
    """Of floats of one type. A sum would count booleans, widen integers, and round half precision sooner."""
    kind = jnp.result_type(left.array)
    return (
        kind in (jnp.float32, jnp.float64)
        and jnp.result_type(right.array) == kind
        and (params["preferred_element_type"] or kind) == kind
        and isinstance(params["precision"], tuple | None)
    )


def _product(dimensions: Any, left: _Value, right: _Value, width: int) -> Array | None:
    """A small matrix product as multiplications and a sum, which vectorise across the batch."""
    (left_sum, right_sum), (left_batch, right_batch) = dimensions
    if len(left_sum) != 1 or _shape(left)[left_sum[0]] > _LONGEST_SUM:
        return None
    shared = len(left_sum) + len(left_batch)
    a = jnp.moveaxis(_spread(left, width), (*left_sum, *left_batch), range(shared))
    b = jnp.moveaxis(_spread(right, width), (*right_sum, *right_batch), range(shared))
    free_a, free_b = a.ndim - shared - 1, b.ndim - shared - 1
    a = jnp.expand_dims(a, range(shared + free_a, shared + free_a + free_b))
    b = jnp.expand_dims(b, range(shared, shared + free_a))
    return jnp.sum(a * b, axis=0)


def _only_carries(equation: Any) -> bool:
    """Whether a scan is a `fori_loop`: it neither slices an input nor stacks an output."""
    body = equation.params["jaxpr"].jaxpr
    inside, outside = [*body.invars, *body.outvars], [*equation.invars, *equation.outvars]
    return [name.aval.shape for name in inside] == [name.aval.shape for name in outside]


def _loop(body: Any, length: int, values: list[_Value], width: int) -> list[_Value]:
    split = len(values) - len(body.jaxpr.outvars)
    constants, start = values[:split], values[split:]
    varies = _carried(body, constants, start)

    def step(carry: list[Array], _: None) -> tuple[list[Array], None]:
        return _pack(_evaluate(body, [*constants, *map(_Value, carry, varies)], width), varies, width), None

    return list(map(_Value, lax.scan(step, _pack(start, varies, width), length=length)[0], varies))


def _while(
    params: dict[str, Any], values: list[_Value], width: int, wanted: Array | None
) -> list[_Value] | None:
    """A loop that all runs leave together, or None if they may not."""
    test, body, first = params["cond_jaxpr"], params["body_jaxpr"], params["cond_nconsts"]
    split = first + params["body_nconsts"]
    of_test, of_body, start = values[:first], values[first:split], values[split:]
    varies = _carried(body, of_body, start)
    if _dependent(test.jaxpr, [value.varies for value in of_test] + varies)[0]:
        return None

    def goes_on(carry: list[Array]) -> Array:
        return _evaluate(test, [*of_test, *map(_Value, carry, varies)], width)[0].array

    def step(carry: list[Array]) -> list[Array]:
        return _pack(_evaluate(body, [*of_body, *map(_Value, carry, varies)], width, wanted), varies, width)

    return list(map(_Value, lax.while_loop(goes_on, step, _pack(start, varies, width)), varies))


def _pack(carry: list[_Value], varies: list[bool], width: int) -> list[Array]:
    return [_spread(value, width) if own else value.array for value, own in zip(carry, varies, strict=True)]


def _carried(body: Any, constants: list[_Value], start: list[_Value]) -> list[bool]:
    """Which carries differ among runs. A counter stays shared, so that it gives a slice and not a gather."""
    varies, before = [value.varies for value in start], None
    while varies != before:
        reached = _dependent(body.jaxpr, [value.varies for value in constants] + varies)
        varies, before = [a or b for a, b in zip(varies, reached, strict=True)], varies
    return varies


def _dependent(jaxpr: Any, inputs: list[bool]) -> list[bool]:
    reached = {name for name, varies in zip(jaxpr.invars, inputs, strict=True) if varies}
    for equation in jaxpr.eqns:
        reads = any(not isinstance(name, Literal) and name in reached for name in equation.invars)
        if reads and equation.primitive.name != "unvmap_any":
            reached.update(equation.outvars)
    return [not isinstance(name, Literal) and name in reached for name in jaxpr.outvars]


def _corner(indices: list[_Value]) -> list[Array]:
    corner = [jnp.asarray(index.array) for index in indices]
    return [*corner, jnp.zeros_like(corner[0])]


def _shape(value: _Value) -> tuple[int, ...]:
    return jnp.shape(value.array)[: -1 if value.varies else None]


def _spread(value: _Value, width: int) -> Array:
    shape = _shape(value)
    return (
        value.array if value.varies else lax.broadcast_in_dim(value.array, (*shape, width), range(len(shape)))
    )
