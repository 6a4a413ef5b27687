"""A large loop as a few kernels, which XLA's runtime calls in turn.

For each loop that LLVM rotates or unrolls, it goes through the whole of the outermost loop around that one.
So the time to compile a kernel grows as the square of its size. Here a large loop, and each large loop or
branch within it, is opened: the runtime runs it, and the operations between such parts become a kernel each.
"""

import contextlib
import contextvars
import enum
import itertools
import math
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import mlir
from jax.interpreters.partial_eval import dce_jaxpr
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import func, stablehlo
from jaxtyping import Array

from sqjax._xla.hints import ONE_KERNEL, kernel_boundary
from sqjax._xla.jaxprs import ELEMENTWISE
from sqjax._xla.options import may_mark_kernels

# The operations from which a loop is split, and from which a part of that loop is split in turn. A smaller
# loop would compile hardly sooner, and its short steps would feel the calls.
_LARGE, _LARGE_PART = 3600, 2200
# A call takes about a microsecond, which is little only beside operations on at least so many numbers.
_WIDE = contextvars.ContextVar("numbers in the median operation", default=16)

# XLA 0.10 aborts the process if a marked kernel has an operation that needs its runtime. These never do.
_PLAIN = (
    "acos asin atan atan2 cbrt cosh erf_inv exp2 log2 logistic shift_right_arithmetic sinh tan argmax argmin "
    "cumsum dot_general reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum broadcast_in_dim "
    "concatenate copy dynamic_slice dynamic_update_slice empty2 gather iota pad reshape rev slice split "
    "squeeze stack transpose unstack random_bits random_fold_in random_split random_unwrap random_wrap "
    "closed_call cond custom_jvp_call jit platform_index remat2 scan while"
)
_OF_EQUINOX = "maybe_set nonbatchable select_if_vmap unvmap_any unvmap_max vprim"
_FOR_A_KERNEL = ELEMENTWISE | {*_PLAIN.split(), *_OF_EQUINOX.split()}
# Which argument each of these gives back, once nothing more is batched or differentiated.
_IDENTITIES = {"copy": 0, "stop_gradient": 0, "select_if_vmap": 1}


class _Kind(enum.Enum):
    OPENED = enum.auto()
    IN_KERNEL = enum.auto()
    AS_IT_IS = enum.auto()


def in_kernels(function: Callable[[], list[Array]]) -> list[Array]:
    """`function()` on the CPU, which nothing will batch or differentiate."""
    # What shares a program among devices does not see through a kernel.
    if not may_mark_kernels() or jax.device_count("cpu") > 1:
        return function()
    closed = jax.make_jaxpr(function)()
    # XLA cannot see that a kernel's result goes unread.
    jaxpr = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)[0]
    return jaxpr_as_fun(ClosedJaxpr(_split(jaxpr, in_loop=False), closed.consts))()


@contextlib.contextmanager
def at_any_width() -> Iterator[None]:
    """For lowering a program that will run for less time than it takes to compile."""
    token = _WIDE.set(0)
    try:
        yield
    finally:
        _WIDE.reset(token)


def _split(jaxpr: Any, *, in_loop: bool) -> Any:
    equations, results = _classified(jaxpr, in_loop)
    last_read = {name: at for at, (_, one) in enumerate(equations) for name in _variables(one.invars)}
    last_read |= dict.fromkeys(_variables(results), len(equations))
    split, end = [], 0
    for kind, group in itertools.groupby(equations, lambda pair: pair[0]):
        run = [one for _, one in group]
        end += len(run)
        if kind == _Kind.OPENED:
            split += [_opened(one, in_loop) for one in run]
        elif kind == _Kind.IN_KERNEL and in_loop:
            wanted = [name for one in run for name in one.outvars if last_read.get(name, -1) >= end]
            split.append(_as_kernel(run, wanted, jaxpr))
        else:
            split += run
    return jaxpr.replace(eqns=split, outvars=results)


def _classified(jaxpr: Any, in_loop: bool) -> tuple[list[tuple[_Kind, Any]], list[Any]]:
    """The equations and the results, with no identities: XLA would copy what a kernel merely hands back."""
    same, equations, opened = {}, [], set()

    def originals(names: list[Any]) -> list[Any]:
        return [name if isinstance(name, Literal) else same.get(name, name) for name in names]

    for one in jaxpr.eqns:
        name, given = one.primitive.name, originals(one.invars)
        # A loop that is opened loses the mark of `while_in_one_kernel`.
        if name in _IDENTITIES or (name == "xla_metadata_value" and opened.intersection(_variables(given))):
            same[one.outvars[0]] = given[_IDENTITIES.get(name, 0)]
            continue
        equations.append((kind := _kind(one, in_loop), one.replace(invars=given)))
        opened.update(one.outvars if kind == _Kind.OPENED else ())
    return equations, originals(jaxpr.outvars)


def _kind(equation: Any, in_loop: bool) -> _Kind:
    inside = list(_within(equation))
    sizes = [one.outvars[0].aval.size for one in inside if one.outvars and not _bodies(one)]
    is_large = len(sizes) > (_LARGE_PART if in_loop else _LARGE) and statistics.median(sizes) >= _WIDE.get()
    if is_large and _bodies(equation) and _needs_no_runtime(equation):
        return _Kind.OPENED
    return _Kind.IN_KERNEL if all(map(_needs_no_runtime, inside)) else _Kind.AS_IT_IS


def _needs_no_runtime(equation: Any) -> bool:
    if equation.primitive.name == "scatter":  # to one place, which XLA makes a slice
        return math.prod(equation.invars[1].aval.shape[:-1]) == 1
    return equation.primitive.name in _FOR_A_KERNEL


def _opened(equation: Any, in_loop: bool) -> Any:
    is_loop = equation.primitive.name == "while"

    def split(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(split, value))
        if not isinstance(value, ClosedJaxpr | Jaxpr):
            return value
        jaxpr = _split(getattr(value, "jaxpr", value), in_loop=in_loop or is_loop)
        return ClosedJaxpr(jaxpr, value.consts) if isinstance(value, ClosedJaxpr) else jaxpr

    opened = equation.replace(params={key: split(value) for key, value in equation.params.items()})
    if not is_loop or any(one.primitive.name == "sort" for one in _within(opened)):
        return opened
    # With nothing in it that needs the runtime, XLA would make the loop one kernel after all.
    test = equation.params["cond_jaxpr"]
    bounded = jax.make_jaxpr(lambda *given: kernel_boundary(jnp.int32(jaxpr_as_fun(test)(*given)[0])) > 0)
    return opened.replace(params=opened.params | {"cond_jaxpr": split(bounded(*test.in_avals))})


def _bodies(equation: Any) -> list[Any]:
    return list(jaxprs_in_params(equation.params))


def _within(equation: Any) -> Iterator[Any]:
    yield equation
    for body in _bodies(equation):
        for inner in body.eqns:
            yield from _within(inner)


def _variables(names: list[Any]) -> list[Any]:
    return [name for name in names if not isinstance(name, Literal)]


def _as_kernel(run: list[Any], results: list[Any], whole: Any) -> Any:
    made = {name for one in run for name in one.outvars}
    given = list(dict.fromkeys(name for one in run for name in _variables(one.invars) if name not in made))
    body = ClosedJaxpr(Jaxpr((), given, results, run, debug_info=whole.debug_info.with_unknown_names()), ())
    return run[0].replace(primitive=_kernel, invars=given, outvars=results, params={"jaxpr": body})


def _lower(context: Any, *arguments: Any, jaxpr: Any) -> list[Any]:
    """XLA 0.10 also aborts at an unused argument. So there is one, a tuple, whose spare entry is returned."""
    module = context.module_context
    given = stablehlo.tuple([*arguments, mlir.ir_constant(np.array(True))])
    kernel = func.FuncOp("kernel", ([given.type], []), visibility="private", ip=module.ip)
    module.symbol_table.insert(kernel)
    with ir.InsertionPoint(block := kernel.add_entry_block()):
        parts = [stablehlo.get_tuple_element(block.arguments[0], at) for at in range(len(arguments) + 1)]
        results = [*mlir.lower_fun(jaxpr_as_fun(jaxpr))(context, *parts[:-1]), parts[-1]]
        func.return_(results)
    signature = ir.FunctionType.get([given.type], [one.type for one in results])
    kernel.attributes["function_type"] = ir.TypeAttr.get(signature)
    call = func.CallOp(kernel, [given])
    marks: dict[str, ir.Attribute] = {key: ir.StringAttr.get(value) for key, value in ONE_KERNEL.items()}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(marks)
    return list(call.results)[:-1]


_kernel = Primitive("kernel")
_kernel.multiple_results = True
_kernel.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
mlir.register_lowering(_kernel, _lower)
