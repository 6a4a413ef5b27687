"""An accelerator's main loop, with its small arrays taken apart into numbers and its short loops written out.

Under `vmap` each number is then one vector over the runs, and nearly every operation is elementwise. XLA
fuses those into a few kernels, where it would end one at most slices, concatenations and sums. That takes
long to compile, so a branch, which few steps take, keeps its arrays.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer

from sqjax._xla.jaxprs import bind, callee, holds_numbers, interpret, parts_of_scan, parts_of_while
from sqjax._xla.scalar_rules import by_entry, table_of

# A kernel has at most 96 operands and results, so larger arrays would only make more kernels.
_MOST_ENTRIES = 24
# So many take XLA about two minutes, which grows faster than they do. A longer step keeps its arrays.
_MOST_OPERATIONS = 25_000
# A loop of up to so many operations in all is written out, so that its turns can fuse.
_MOST_UNROLLED = 4000


class _Value(NamedTuple):
    like: Any
    array: Any = None
    table: np.ndarray | None = None  # in place of the array: a traced or a known number in each place

    def whole(self) -> Any:
        if self.table is None:
            return self.array
        flat, shape = list(self.table.flat), self.like.shape
        if not any(isinstance(number, Tracer) for number in flat):
            return np.array(flat, self.like.dtype).reshape(shape)
        return jnp.stack(flat).reshape(shape) if shape else flat[0]

    def entries(self) -> np.ndarray:
        if self.table is not None:
            return self.table
        if not isinstance(self.array, Tracer):
            return table_of(np.asarray(self.array, self.like.dtype).flat, self.like.shape)
        return table_of(self.array.ravel() if self.like.shape else [self.array], self.like.shape)


def in_scalars(closed: Any) -> Any:
    """A trace that computes the same. It has no derivative."""

    def traced(most: int) -> Any:
        def compute(*arrays: Any) -> list[Any]:
            return [
                value.whole() for value in _evaluate(closed, list(map(_Value, closed.in_avals, arrays)), most)
            ]

        return jax.make_jaxpr(compute)(*closed.in_avals)

    apart = traced(_MOST_ENTRIES)
    steps = [one.params["body_jaxpr"].jaxpr for one in apart.jaxpr.eqns if one.primitive.name == "while"]
    return apart if sum(len(step.eqns) for step in steps) <= _MOST_OPERATIONS else traced(0)


def _evaluate(closed: Any, inputs: Sequence[_Value], most: int) -> list[_Value]:
    """Arrays of up to `most` entries are taken apart."""
    return interpret(closed, inputs, lambda array, like: _Value(like, array), functools.partial(_apply, most))


def _is_small(like: Any, most: int) -> bool:
    return 0 < math.prod(like.shape) <= most and holds_numbers(like)


def _apply(most: int, equation: Any, values: list[_Value]) -> list[_Value]:
    name, params, likes = equation.primitive.name, equation.params, [out.aval for out in equation.outvars]
    if (called := callee(equation)) is not None:
        return _evaluate(called, values, most)
    if name in ("materialise", "stop_gradient"):
        return values
    if name == "while" and not equation.params["cond_jaxpr"].out_avals[0].shape:
        return _while(equation, values, most)
    if name == "scan" and 0 < params["length"] * _operations(params["jaxpr"]) <= _MOST_UNROLLED:
        return _unrolled(equation, values, most)
    if name == "cond" and not params.get("branches_platforms"):
        index, *given = (_Value(value.like, value.whole()) for value in values)
        branches = [
            lambda branch=branch: [value.whole() for value in _evaluate(branch, given, 0)]
            for branch in params["branches"]
        ]
        return list(map(_Value, likes, lax.switch(index.array, branches)))
    if all(_is_small(like, most) for like in (*likes, *(value.like for value in values))):
        tables = by_entry(equation, [value.entries() for value in values])
        if tables is not None:
            return [_Value(like, table=table) for like, table in zip(likes, tables, strict=True)]
    return list(map(_Value, likes, bind(equation, *(value.whole() for value in values))))


def _while(equation: Any, values: list[_Value], most: int) -> list[_Value]:
    (of_test, of_body, start), params = parts_of_while(equation, values), equation.params

    def packed(carry: list[_Value]) -> list[Any]:
        return [list(one.entries().flat) if _is_small(one.like, most) else one.whole() for one in carry]

    def unpacked(carry: list[Any]) -> list[_Value]:
        return [
            _Value(like, table=table_of(one, like.shape)) if isinstance(one, list) else _Value(like, one)
            for one, (like, *_) in zip(carry, start, strict=True)
        ]

    return unpacked(
        lax.while_loop(
            lambda carry: _evaluate(params["cond_jaxpr"], of_test + unpacked(carry), most)[0].whole(),
            lambda carry: packed(_evaluate(params["body_jaxpr"], of_body + unpacked(carry), most)),
            packed(start),
        )
    )


def _operations(closed: Any) -> float:
    """With each inner loop written out. Writing out a branch, or a loop of unknown length, gains nothing."""
    total = 0.0
    for equation in getattr(closed, "jaxpr", closed).eqns:
        if equation.primitive.name in ("while", "cond"):
            return math.inf
        if equation.primitive.name == "scan":
            total += equation.params["length"] * _operations(equation.params["jaxpr"])
        else:
            total += 1 if (called := callee(equation)) is None else _operations(called)
    return total


def _unrolled(equation: Any, values: list[_Value], most: int) -> list[_Value]:
    params, (constants, carry, inputs) = equation.params, parts_of_scan(equation, values)
    body, rows = params["jaxpr"], {}
    for turn in sorted(range(params["length"]), reverse=params["reverse"]):
        likes = body.in_avals[len(constants) + len(carry) :]
        sliced = [_Value(like, value.whole()[turn]) for like, value in zip(likes, inputs, strict=True)]
        results = _evaluate(body, [*constants, *carry, *sliced], most)
        carry, rows[turn] = results[: len(carry)], [value.whole() for value in results[len(carry) :]]
    columns = zip(*(rows[turn] for turn in sorted(rows)), strict=True)
    stacked = zip(equation.outvars[len(carry) :], columns, strict=True)
    return [*carry, *(_Value(out.aval, jnp.stack(column)) for out, column in stacked)]
