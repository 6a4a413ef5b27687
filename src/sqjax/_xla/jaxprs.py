"""What the interpreters share: walking through a trace, and the parts of its equations."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array

V = TypeVar("V")

_ELEMENTWISE = (
    "add add_any sub mul div rem neg abs sign max min pow integer_pow square sqrt rsqrt exp expm1 log log1p "
    "sin cos tanh round floor ceil is_finite eq ne lt le gt ge and or not select_n convert_element_type "
    "stop_gradient materialise xor shift_left shift_right_logical bitcast_convert_type clamp"
)
# Every parameter that the interpreters' rules allow for.
_PARAMETERS = (
    "accuracy axes axis broadcast_dimensions dimension dimension_numbers dimensions index_dtype "
    "limit_indices new_dtype new_sizes out_dtype padding_config permutation precision preferred_element_type "
    "rounding_method shape sizes slice_sizes start_indices strides weak_type y"
)
ELEMENTWISE, _ALLOWED = frozenset(_ELEMENTWISE.split()), frozenset(_PARAMETERS.split())


def interpret(
    closed: Any,
    inputs: Sequence[V],
    constant: Callable[[Any, Any], V],
    apply: Callable[[Any, list[V]], list[V]],
) -> list[V]:
    """The trace's results, with `apply` for each equation. `constant` takes an array and its type."""
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {
        name: constant(value, name.aval) for name, value in zip(jaxpr.constvars, constants, strict=True)
    }

    def read(name: Any) -> V:
        return constant(name.val, name.aval) if isinstance(name, Literal) else known[name]

    for equation in jaxpr.eqns:
        results = apply(equation, [read(name) for name in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(name) for name in jaxpr.outvars]


def bind(equation: Any, *arrays: Any) -> list[Array]:
    """The equation's operation, on other arrays."""
    # The context holds options under which the equation was traced, such as how a seed gives its draws.
    with equation.ctx.manager:
        result = equation.primitive.bind(*arrays, **equation.primitive.get_bind_params(equation.params))
    return list(result) if equation.primitive.multiple_results else [result]


def callee(equation: Any) -> Any:
    """The trace that the equation merely calls, once no derivative is to be taken; or None."""
    key = {"jit": "jaxpr", "remat2": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(equation.primitive.name)
    return key and equation.params[key]


def holds_numbers(like: Any) -> bool:
    """And not random keys."""
    return jnp.issubdtype(like.dtype, jnp.number) or like.dtype == jnp.bool_


def is_ordinary(equation: Any) -> bool:
    """Whether it acts on numbers, with no parameter that a rule might miss."""
    given = {key for key, value in equation.params.items() if value is not None}
    return given <= _ALLOWED and all(holds_numbers(one.aval) for one in (*equation.invars, *equation.outvars))


def parts_of_scan(equation: Any, values: list[V]) -> tuple[list[V], list[V], list[V]]:
    """The constants, the first carry and the sliced inputs. Their ranks tell them apart in any JAX."""
    body = equation.params["jaxpr"].jaxpr

    def whole(inside: Sequence[Any], outside: Sequence[Any]) -> int:
        return sum(one.aval.ndim == other.aval.ndim for one, other in zip(inside, outside, strict=True))

    carried, given = whole(body.outvars, equation.outvars), whole(body.invars, equation.invars)
    return values[: given - carried], values[given - carried : given], values[given:]


def parts_of_while(equation: Any, values: list[V]) -> tuple[list[V], list[V], list[V]]:
    """The constants of the test, those of the body, and the first carry."""
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    return values[:first], values[first:second], values[second:]
