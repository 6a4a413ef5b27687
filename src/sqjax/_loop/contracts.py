"""What a user's own parts must return. Each is traced by itself, so that a fault is named where it is."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from sqjax._control.exploration import ExplorationSignal
from sqjax._control.filters.base import AbstractBarrierFilter, has_flowing_state
from sqjax._control.known import Observation
from sqjax._control.learners.base import LearnerState, has_own_law
from sqjax._control.observer import estimated_model, start_observer
from sqjax._control.policy import Policy
from sqjax._control.situation import Target, ZeroOrderHold
from sqjax._errors import InputError
from sqjax._loop.closed_loop import ClosedLoop
from sqjax._plant.constraints import Constraints
from sqjax._plant.cost import RunningCost
from sqjax._plant.disturbances import DisturbanceSignal
from sqjax._plant.plant import LinearPlant


def is_own(part: Any) -> bool:
    return part is not None and not type(part).__module__.startswith("sqjax.")


def check_functions(loop: ClosedLoop) -> None:
    (n, m), t = loop.plant.sizes, jnp.zeros(())
    x, u = jnp.zeros(n), jnp.zeros(m)
    if not isinstance(loop.plant, LinearPlant):
        _traced("plant.function(t, x, u, parameters)", loop.plant.rate, t, x, u, False)
    if isinstance(loop.cost, RunningCost):
        _expect("cost: RunningCost's f(t, x, u)", [()], loop.cost.f, t, x, u)
    if isinstance(loop.safe_set, Constraints):
        where = "safe_set: Constraints' h(t, x)"
        values = jax.tree.leaves(_traced(where, loop.safe_set.h, t, x))
        if not (sum(math.prod(jnp.shape(one)) for one in values) and all(map(_is_real, values))):
            raise InputError(
                f"{where} must return real numbers, of shape (constraints,), not {_shapes(values)}"
            )
    if isinstance(loop.exploration, ExplorationSignal):
        _expect("exploration: ExplorationSignal's f(t)", [(m,), *[()] * (m == 1)], loop.exploration.f, t)
    if isinstance(loop.disturbance, DisturbanceSignal):
        _expect("disturbance: DisturbanceSignal's f(t)", [(n,), ()], loop.disturbance.f, t)


def check_methods(policy: Policy) -> None:
    safety = policy.safety
    if isinstance(safety, AbstractBarrierFilter) and is_own(barrier := safety.barrier):
        _expect(f"barrier: {type(barrier).__name__}.value", [(3,)], barrier.value, jnp.zeros(3))
    if is_own(policy.learner):
        _check_learner(policy)
    if is_own(safety):
        _check_filter(policy)


def _check_learner(policy: Policy) -> None:
    known, learner, (n, m) = policy.known, policy.learner, policy.known.B.shape
    name, t, x = f"learner: {type(learner).__name__}", jnp.zeros(()), jnp.zeros(n)
    if not isinstance(state := _traced(f"{name}.init", learner.init, known), LearnerState):
        raise InputError(f"{name}.init must return a sqjax.LearnerState, not {_shapes(state)}")
    state = _zeros(f"{name}.init", state)
    now = Observation(t, x, jnp.zeros(m), t)
    past = None if learner.delay is None else now
    if has_own_law(learner):
        _expect(f"{name}.act", [(m,)], learner.act, known, state, t, x)
    _expect(f"{name}.gain", [(m, n)], learner.gain, known, state)
    _expect_like(f"{name}.rate", state.weights, learner.rate, known, state, now, past, loosely=True)
    _expect_like(f"{name}.begin", state, learner.begin, known, state, now)
    if learner.period is not None:
        _expect_like(f"{name}.update", state, learner.update, known, state, now, t + 1)
    if not isinstance(report := _traced(f"{name}.report", learner.report, known, state), dict):
        raise InputError(f"{name}.report must return a dict of arrays, not {_shapes(report)}")


def _check_filter(policy: Policy) -> None:
    known, safety, (n, m), h = policy.known, policy.safety, policy.known.B.shape, policy.known.rig.sample_time
    assert safety is not None
    name, x, u = f"safety: {type(safety).__name__}", jnp.zeros(n), jnp.zeros(m)
    state = _traced(f"{name}.init", safety.init, known)
    if h is None and not has_flowing_state(safety):
        state = safety.init(known)  # it is never carried, so it may be anything
    else:
        state = _zeros(f"{name}.init", state)
    now = policy.situation(policy.learner.init(known), jnp.zeros(()), jnp.array(True), x)
    model = estimated_model(known, start_observer(known)) if policy.has_observer else None
    now = now._replace(
        belief=now.belief._replace(model=model),
        hold=None if h is None else ZeroOrderHold(h, x),
        target=policy.servo and Target(x, u),
    )
    pair = _traced(f"{name}.correction", safety.correction, known, state, now, u)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(
            f"{name}.correction must return (a change of shape {(m,)}, the state), not {_shapes(pair)}"
        )
    _expect(f"{name}.correction", [(m,), (), (1,)], lambda change: change, pair[0])
    if h is not None:
        _expect_like(f"{name}.correction", state, lambda state: state, pair[1])
    if has_flowing_state(safety):
        _expect_like(f"{name}.state_rate", state, safety.state_rate, known, state, now, u)


def _traced(where: str, method: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return eqx.filter_eval_shape(lambda *given: method(*given), *arguments)
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:300]}"
        if isinstance(error, jax.errors.JAXTypeError):
            cause += " JAX traces it, so use jax.numpy, and jnp.where in place of `if`"
        raise InputError(f"{where} failed with {cause}") from error


def _expect(where: str, shapes: list[tuple[int, ...]], method: Callable[..., Any], *arguments: Any) -> None:
    found = _traced(where, method, *arguments)
    if not _is_real(found) or jnp.shape(found) not in shapes:
        raise InputError(f"{where} must return an array of shape {shapes[0]}, not {_shapes(found)}")


def _expect_like(
    where: str, like: PyTree, method: Callable[..., Any], *arguments: Any, loosely: bool = False
) -> None:
    """The leaves count by their sizes. `loosely`, a list will do for a tuple."""
    found = _traced(where, method, *arguments)
    sizes = [[math.prod(jnp.shape(leaf)) for leaf in jax.tree.leaves(tree)] for tree in (like, found)]
    if sizes[0] != sizes[1] or not (loosely or jax.tree.structure(like) == jax.tree.structure(found)):
        raise InputError(
            f"{where} must return the shapes that init gave, {_shapes(like)}, not {_shapes(found)}"
        )


def _zeros(where: str, state: PyTree) -> PyTree:
    """A state of the shapes that were found."""
    for leaf in jax.tree.leaves(state):
        if not isinstance(leaf, jax.ShapeDtypeStruct | int | float):
            raise InputError(
                f"{where} must return arrays alone, not {leaf!r:.60}; for a network, keep "
                "eqx.filter(network, eqx.is_array) in the state, and eqx.combine it with the rest"
            )
        if jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
            raise InputError(f"{where} must keep a PRNG key as known.key is: as its jax.random.key_data")
    return jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf), jnp.result_type(leaf)), state)


def _is_real(leaf: Any) -> bool:
    is_number = isinstance(leaf, jax.ShapeDtypeStruct | int | float) or eqx.is_array(leaf)
    return is_number and jnp.result_type(leaf).kind in "iuf"


def _shapes(tree: PyTree) -> str:
    def describe(leaf: Any) -> Any:
        shape = getattr(leaf, "shape", None)
        return leaf if shape is None else shape if _is_real(leaf) else f"{leaf.dtype}{shape}"

    return f"{jax.tree.map(describe, tree)!r:.200}"
