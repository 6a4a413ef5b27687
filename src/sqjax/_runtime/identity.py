"""Identifying a computation by what it is traced to, and not by the text or the name of its code.

JAX finds compiled code by a function's identity, so it misses a change in a global or a helper that the
function reads. Tracing each method of a closed loop once, without the integrator, takes a small share of
the time that tracing a run does, and shows every such change.
"""

import contextlib
import hashlib
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PyTree

from sqjax._build.blueprint import Blueprint
from sqjax._engine.clock import passed_stops, start_clock
from sqjax._engine.integrate import Solution
from sqjax._engine.tally import Tally
from sqjax._loop.dynamics import make_dynamics
from sqjax._loop.result import Result
from sqjax._loop.summary import report

# Constants count to about twelve digits: another machine's logarithm may round the last ones differently.
_BITS = 40
_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")
_REMEMBERED = 8

# Part of the key of every cache in JAX, so that what was traced from other code is not found.
_code = jax.make_user_context(None)
_recent: list[tuple[dict[str, Any], str]] = []
_tracing = threading.Lock()


class Outline(NamedTuple):
    digest: str
    """The same in every process that would compute the same, whatever the numbers of the scenario."""
    result: Result
    """The shape and type of each part of a run's result."""


def outline(blueprint: Blueprint, samples: int) -> Outline:
    """Trace the closed loop's methods afresh, and the defaults with them, in JAX's current precision."""
    # A new context reaches the helpers that a user has compiled with `jax.jit`.
    with fixed_options(), _code(object() if blueprint.own else None):
        digest, (result, _) = _trace(lambda blueprint: _call_each_method(blueprint, samples), blueprint)
    return Outline(digest, result)


def digest_of(function: Callable[..., PyTree], *arguments: PyTree) -> str:
    """A hash of what `function` computes, for arrays of the arguments' shapes."""
    with fixed_options(), _code(object()):
        return _trace(function, *arguments)[0]


def digest_of_numbers(tree: PyTree) -> str:
    numbers = [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array_like(leaf)]
    return hashlib.sha256(_describe(numbers).encode()).hexdigest()


@contextlib.contextmanager
def fixed_options() -> Iterator[None]:
    """A seed keeps its draws, and a float32 product its digits: NVIDIA cards would use TF32, with three."""
    with jax.threefry_partitionable(True), jax.default_matmul_precision("highest"):
        yield


@contextlib.contextmanager
def own_code(blueprint: Blueprint, digest: str | None = None) -> Iterator[None]:
    """Within this, nothing is reused that was traced from an earlier state of the user's modules.

    `digest` is that of the blueprint's `outline`, if it is at hand.
    """
    with _code((current_code() or digest or _own_digest(blueprint)) if blueprint.own else None):
        yield


def current_code() -> Any:
    return _code.value


def _own_digest(blueprint: Blueprint) -> str:
    """Traced once for each call of the public functions: each makes a blueprint, whose copies share `own`."""
    with _tracing:
        for own, digest in _recent:
            if own is blueprint.own:
                return digest
        digest = outline(blueprint, samples=2).digest
        _recent[:] = [(blueprint.own, digest), *_recent[: _REMEMBERED - 1]]
        return digest


def _call_each_method(blueprint: Blueprint, samples: int) -> tuple[Result, PyTree]:
    system = make_dynamics(blueprint.build())
    schedule = system.schedule
    clock = start_clock(schedule)
    t, count, passed = clock.t, clock.saved, passed_stops(schedule, clock)
    flow, held = system.start(passed)
    signals = system.watch(t, passed, flow, held)
    rate = system.field(t, passed, flow, held, signals.record)
    ticks = [system.tick(name, count, t, passed, flow, held) for name in sorted(schedule.periods)]
    series = None
    if samples:
        snapshot = system.snapshot(t, passed, flow, held, signals.record)
        # Saved values are floats, since they are NaN once a run has stopped.
        series = jax.tree.map(lambda leaf: jnp.full((samples, *jnp.shape(leaf)), leaf * 1.0), snapshot)
    solution = Solution(flow, held, Tally(*[t] * len(Tally._fields)), count, count, series)
    return report(system, solution), (schedule, system.accuracy, system.stops_at_exit, signals, rate, ticks)


def _trace(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[str, Any]:
    def is_traced(leaf: Any) -> bool:
        return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)

    arrays, static = eqx.partition(arguments, is_traced)
    jaxpr, shapes = jax.make_jaxpr(lambda arrays: function(*eqx.combine(arrays, static)), return_shape=True)(
        arrays
    )
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(shapes)]
    digest = hashlib.sha256(_describe([jaxpr, names]).encode()).hexdigest()
    return digest, shapes


def _describe(value: Any) -> str:
    """Text with no address, name of a function or line number in it. Printing would cut long constants."""
    if hasattr(value, "eqns"):
        return _describe_jaxpr(value)
    if isinstance(value, list | tuple):
        return f"({','.join(map(_describe, value))})"
    if isinstance(value, dict):
        return _describe(sorted(value.items(), key=lambda item: str(item[0])))
    if isinstance(value, set | frozenset):
        return repr(sorted(map(_describe, value)))
    if isinstance(value, type | np.dtype):
        return repr(value)
    if isinstance(value, float) or hasattr(value, "__array__"):
        return _describe_array(value)
    if callable(value) or type(value).__module__.startswith("jax._src.linear_util"):
        return "function"  # a derivative's rule or a callback, which is not traced
    return _ADDRESS.sub("", repr(value))


def _describe_jaxpr(closed: Any) -> str:
    jaxpr, numbers = getattr(closed, "jaxpr", closed), {}

    def name(variable: Any) -> str:
        if isinstance(variable, Literal):
            return f"{_describe(variable.val)}:{variable.aval}"
        return f"{numbers.setdefault(variable, len(numbers))}:{variable.aval}"

    lines = [_describe(list(getattr(closed, "consts", ()))), *map(name, [*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        params = {key: value for key, value in equation.params.items() if key != "name"}
        lines += [
            equation.primitive.name,
            _describe(params),
            *map(name, [*equation.invars, *equation.outvars]),
        ]
    return hashlib.sha256(" ".join([*lines, *map(name, jaxpr.outvars)]).encode()).hexdigest()


def _describe_array(value: Any) -> str:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype == object:
        return _describe(array.tolist())
    if array.dtype == np.float64:
        mantissa, exponent = np.frexp(array)
        with np.errstate(over="ignore"):
            array = np.ldexp(np.round(mantissa * 2**_BITS), exponent - _BITS)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
