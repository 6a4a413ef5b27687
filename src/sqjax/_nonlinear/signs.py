"""The signs of the state in a rate, such as the sign(v) of dry friction, found in its trace."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._xla.jaxprs import bind, interpret

Rate = Callable[[Array, Array, Array], Array]
"""Of t, x and u."""


class _Operand(NamedTuple):
    array: Any
    reads: frozenset[str] = frozenset()  # of "x", "u" and "sign"


def count_signs(rate: Rate, n: int, m: int) -> int:
    return len(jax.eval_shape(lambda: with_signs(rate, jnp.zeros(()), jnp.zeros(n), jnp.zeros(m), None)[1]))


def with_signs(
    rate: Rate, t: Float[Array, ""], x: Float[Array, " n"], u: Float[Array, " m"], signs: Array | None
) -> tuple[Float[Array, " n"], Float[Array, " k"]]:
    """The rate with `signs` in place of each sign(g(t, x)), and each g.

    A sign is left as it is if its argument reads the input or another such sign, or not the state; if it
    only multiplies its argument; or if it is inside a branch, a loop or a function with its own derivative.
    """
    arguments: list[Array] = []

    def replace(argument: Array) -> Array:
        first = sum(map(len, arguments))
        arguments.append(jnp.ravel(argument).astype(x.dtype))
        if signs is None:
            return jnp.sign(argument)
        return signs[first : first + argument.size].reshape(argument.shape).astype(argument.dtype)

    inputs = [_Operand(t), _Operand(x, frozenset("x")), _Operand(u, frozenset("u"))]
    (found,) = _evaluate(jax.make_jaxpr(rate)(t, x, u), inputs, replace)
    return jnp.asarray(found.array), jnp.concatenate([x[:0], *arguments])


def _evaluate(closed: Any, inputs: Sequence[_Operand], replace: Callable[[Array], Array]) -> list[_Operand]:
    def apply(equation: Any, values: list[_Operand]) -> list[_Operand]:
        name, reads = equation.primitive.name, frozenset[str]().union(*(value.reads for value in values))
        if name == "jit":
            return _evaluate(equation.params["jaxpr"], values, replace)
        if name == "sign" and reads == {"x"} and _is_jump(equation, closed.jaxpr):
            return [_Operand(replace(values[0].array), reads | {"sign"})]
        return [_Operand(array, reads) for array in bind(equation, *(one.array for one in values))]

    return interpret(closed, inputs, lambda array, _: _Operand(array), apply)


def _is_jump(sign: Any, jaxpr: Any) -> bool:
    """g sign(g), which is how equations write abs(g), has none."""
    (argument,), (result,) = sign.invars, sign.outvars

    def holds(names: Sequence[Any], name: Any) -> bool:
        return any(one is name for one in names)

    users = [equation for equation in jaxpr.eqns if holds(equation.invars, result)]
    is_abs = all(user.primitive.name == "mul" and holds(user.invars, argument) for user in users)
    return jnp.issubdtype(argument.aval.dtype, jnp.floating) and (holds(jaxpr.outvars, result) or not is_abs)
