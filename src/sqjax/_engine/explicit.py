"""The explicit method: diffrax's Tsit5, stepping all lanes at once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Bool, Float

from sqjax._engine.polynomial import NODES, combine
from sqjax._engine.system import AbstractSystem, Flow, StepInput, Trial, error_ratio, largest
from sqjax._numerics.algebra import divide
from sqjax._numerics.kernels import materialised

# Tsit5's stage times. The last two stages share theirs.
FRACTIONS = np.array([0, 0.161, 0.327, 0.9, 0.9800255409045097, 1])
ERROR_ORDER = 5
_BETWEEN_STAGES = (FRACTIONS[1:] + FRACTIONS[:-1]) / 2


@functools.cache
def _diffrax() -> Any:
    """Imported by the first trace, but outside it: a run from the cache does without."""
    with eval_context():
        import diffrax
    return diffrax


def _stage_weights() -> np.ndarray:
    rows = [], *_diffrax().Tsit5.tableau.a_lower
    return np.array([np.pad(row, (0, len(FRACTIONS) - len(row))) for row in rows])


def explicit_step(
    given: StepInput, rate: Array, rate_is_stale: Bool[Array, ""], *, reversible: bool
) -> tuple[Trial, Array]:
    """Try a step from a flow whose `rate` may be known from the step before. Also return the last rate."""
    lanes, length = given.lanes, given.length
    dtype = length.dtype

    def field(elapsed: Array, packed: Array, _: None) -> Array:
        past = given.past
        if past is not None:
            stage = sum((elapsed > border * length).astype(int) for border in _BETWEEN_STAGES.astype(dtype))
            past = jax.lax.dynamic_index_in_dim(past, stage, keepdims=False, allow_negative_indices=False)
        rates = lanes.map(
            lambda system, *own: system.field(given.t + elapsed, given.passed, *own),
            unpack(packed, given.flow),
            given.held,
            past,
        )
        # A stopped lane must stay finite, or it would put NaN in the gradient of what all lanes share.
        return jnp.where(given.alive, pack(rates), 0) if reversible else pack(rates)

    solver, start = _diffrax().Tsit5(scan_kind="lax"), pack(given.flow)
    if reversible:
        flow, error, dense, rate = _replay(field, length, start)
    else:
        term = _diffrax().ODETerm(field)
        flow, error, dense, kept, _ = solver.step(
            term, 0 * length, length, start, None, (rate_is_stale, rate), False
        )
        assert kept is not None and error is not None
        rate = kept[1]

    nodes = jnp.asarray(NODES.astype(dtype))
    flow, error, stages = (unpack(packed, given.flow) for packed in (flow, error, dense["k"]))
    weights = _node_weights().astype(dtype)

    def at_nodes(first: Array, moves: Array) -> Array:
        return materialised(first + combine(jnp.expand_dims(weights, range(2, 2 + first.ndim)), moves))

    inside = jax.tree.map(at_nodes, given.flow, stages)
    frozen = jax.lax.stop_gradient((given.rtol_cap, given.flow, flow, error, stages.x))
    ratio, stiffness = lanes.map(_judge, *frozen)
    return Trial(flow, ratio, given.watch(nodes, inside), stiffness), rate


@functools.cache
def _node_weights() -> Float[np.ndarray, "stages nodes"]:
    """Of diffrax's interpolant, as constants. It makes a matrix product, which splits the loop's kernel."""

    def weights() -> Array:
        count = len(FRACTIONS) + 1
        zero, each = jnp.zeros(count), jnp.eye(count)
        interpolant = _diffrax().Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=zero, y1=zero, k=each)
        return jax.vmap(interpolant.evaluate, out_axes=1)(NODES)

    with eval_context(), jax.enable_x64(True):
        return np.asarray(jax.jit(weights)())


def _replay(
    field: Callable[..., Array], length: Array, start: Array
) -> tuple[Array, Array, dict[str, Array], Array]:
    """The same step as a plain scan, whose reverse mode is far smaller than that of diffrax's stage loop."""

    def stage(carry: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], None]:
        (stages, _), (index, fraction, weights) = carry, row
        flow = start + combine(weights, stages)
        move = length * field(fraction * length, flow, None)
        return (jax.lax.dynamic_update_index_in_dim(stages, move, index, 0), flow), None

    count = len(_stage_weights())
    rows = (
        jnp.arange(count),
        np.append(FRACTIONS, 1).astype(start.dtype),
        _stage_weights().astype(start.dtype),
    )
    (stages, flow), _ = jax.lax.scan(stage, (jnp.zeros((count, *start.shape), start.dtype), start), rows)
    error = combine(_diffrax().Tsit5.tableau.b_error.astype(start.dtype), stages)
    # The first rate is computed afresh here, so none is handed on.
    return flow, error, {"y0": start, "y1": flow, "k": stages}, jnp.zeros_like(start)


def pack(flow: Flow) -> Float[Array, "size lanes"]:
    """One array makes each stage one product, and the compiled code short."""
    return jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(flow)])


def unpack(packed: Float[Array, "*points size lanes"], like: Flow) -> Flow:
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size // leaf.shape[-1] for leaf in leaves])
    parts = [packed[..., start:end, :] for start, end in zip([0, *ends], ends, strict=False)]
    shaped = [part.reshape(*packed.shape[:-2], *leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)


def _judge(
    system: AbstractSystem, rtol_cap: Array, before: Flow, after: Flow, error: Flow, stages: Array
) -> tuple[Array, Array]:
    accuracy = jax.lax.stop_gradient(system.accuracy)
    ratio = error_ratio(accuracy, jnp.minimum(accuracy.rtol, rtol_cap), before, after, error)
    # Two stages at one time give the fastest rate for nothing (Hairer and Wanner, section IV.2).
    apart = combine((_stage_weights()[-1] - _stage_weights()[-2]).astype(stages.dtype), stages)
    per_unit = 1 / accuracy.units.x
    return ratio, divide(largest((stages[-1] - stages[-2]) * per_unit), largest(apart * per_unit))
