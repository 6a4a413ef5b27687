"""`simulate` and `ode`: the pure functions of a loop, which check its parts as tables are checked."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Float

from sqjax._build.degree import highest_degree, lacks_degree, with_degree
from sqjax._build.formulas import with_formulas_read
from sqjax._build.keys import checked
from sqjax._build.nonlinear import with_prior_worked_out
from sqjax._build.tables import check_weights
from sqjax._engine.chosen import check_solver
from sqjax._engine.explicit import load_diffrax
from sqjax._errors import InputError
from sqjax._loop.closed_loop import ClosedLoop
from sqjax._loop.contracts import check_functions
from sqjax._loop.knowledge import with_defaults
from sqjax._loop.ode import Augmented, vector_field
from sqjax._loop.result import Result
from sqjax._loop.simulate import HISTORY, LONGEST_HISTORY, in_current_precision, simulate_differentiably
from sqjax._plant.fields import StaticFunction, replaced
from sqjax._xla.options import prepare_xla


def simulate(loop: ClosedLoop, *, samples: int = 0, history: int | None = None, solver: Any = None) -> Result:
    """Integrate a closed loop, the learner's weights included, with error control.

    The function is pure: `jit`, `vmap`, `grad` and `jacfwd`, JAX's or Equinox's, work on every number in
    `loop`, in any order. It computes in JAX's current precision. A run that fails raises nothing: read its
    status.

    Args:
        loop: The run.
        samples: How many even times, from 0 to the duration, to save in `Result.series`; 0 for none.
        history: The most solver steps that one delay of the learner may span: by default 512, or 8,192
            with a `solver`, which may be of low order.
        solver: An adaptive Runge-Kutta solver of diffrax, explicit or implicit, to take every step. By
            default the steps are Tsit5's, and Radau IIA's where the loop is stiff.
    """
    if samples < 0 or samples == 1:
        raise InputError(f"samples must be 0, or 2 or more, not {samples}")
    if history is None:
        history = HISTORY if solver is None else LONGEST_HISTORY
    if history < 4:
        raise InputError(f"history must be 4 or more, not {history}")
    loop = _prepared(loop)
    if solver is not None:
        check_solver(solver)
    return simulate_differentiably(loop, samples, history, solver)


def ode(loop: ClosedLoop) -> tuple[Any, Float[Array, " size"], Callable[[Array], Augmented]]:
    """The closed loop as one ODE in the plant's state, the cost and the weights, for `diffrax.diffeqsolve`.

    Nothing watches the safe set, so stop at its boundary with a `diffrax.Event`. Give the times at which the
    field switches, such as `exploration.until`, as `jump_ts`.

    If the learner has a `delay`, `args` is the past: a function from t to y, or a dense `diffrax.Solution`.

    Returns:
        A `diffrax.ODETerm`; y0, a vector; and `unpack`, which takes a y, or a stack of them, to a tuple with
            `x`, `cost`, `weights` and `filter_state`.

    Raises:
        InputError: The loop has a clock: a sample time, a learner's period or a random disturbance.
    """
    field, y0 = _vector_field(in_current_precision(_prepared(loop)))
    return load_diffrax().ODETerm(field), y0, field.unpack


_vector_field = eqx.filter_jit(lambda loop: vector_field(with_defaults(loop)))


def _prepared(loop: ClosedLoop) -> ClosedLoop:
    prepare_xla()
    loop = _with_closures_opened(with_formulas_read(checked(loop)))
    check_weights(loop)
    loop = with_prior_worked_out(loop)
    if lacks_degree(loop.safety) and not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(loop)):
        return with_degree(loop, highest_degree(with_defaults, in_current_precision(loop)))
    return loop


def _with_closures_opened(loop: ClosedLoop) -> ClosedLoop:
    """A traced value that a function closes over becomes a leaf, as the solver's derivative rules need."""
    fields = {"plant": "function", "cost": "f", "safe_set": "h", "exploration": "f", "disturbance": "f"}
    plain = [
        role
        for role, name in fields.items()
        if isinstance(getattr(getattr(loop, role), name, None), StaticFunction)
    ]
    if plain:
        check_functions(in_current_precision(loop))
    for role in plain:
        part, t, (x, u) = getattr(loop, role), jnp.zeros(()), map(jnp.zeros, loop.plant.sizes)
        parameters = in_current_precision(getattr(part, "parameters", None))
        arguments = {"plant": (t, x, u, parameters), "cost": (t, x, u), "safe_set": (t, x)}.get(role, (t,))
        function = getattr(part, fields[role])
        if role == "plant":
            function = functools.partial(part.model.rate, xp=jnp)
        opened = eqx.filter_closure_convert(function, *arguments)
        if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(opened)):
            loop = replaced(loop, {role: replaced(part, {fields[role]: opened})})
    return loop
