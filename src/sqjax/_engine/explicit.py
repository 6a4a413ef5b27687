"""The explicit method: diffrax's Tsit5, stepping all runs at once."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Bool, Float

from sqjax._engine.polynomial import NODES, combine, mix
from sqjax._engine.system import (
    AbstractSystem,
    Flow,
    StepInput,
    Trial,
    error_ratio,
    largest,
    stiff_part,
    tolerances,
)
from sqjax._numerics.algebra import divide, highest
from sqjax._xla.hints import materialised, recomputed
from sqjax._xla.tracing import is_for_accelerator

# Tsit5's stage times. The last two stages share theirs.
FRACTIONS = np.array([0, 0.161, 0.327, 0.9, 0.9800255409045097, 1])
ERROR_ORDER = 5
_BETWEEN_STAGES = (FRACTIONS[1:] + FRACTIONS[:-1]) / 2
# The weight of each stage in Tsit5's interpolant, at the nodes after the first. A test holds it to diffrax.
_AT_NODES = [
    [0.10433293248722017, 0.10741235230096871, 0.09200177319904819, 0.09646076681806515],
    [0.002867022320958923, 0.01135625, 0.011283998087204343, 0.010000000000000012],
    [0.08881297558530533, 0.39560903056045305, 0.49273493138638796, 0.47988965041449955],
    [-0.22856618592671538, -0.34475214352593553, 0.9321419890408692, 1.379008574103742],
    [0.7065160309657482, 1.3161853649581645, -2.062727507103083, -3.2900695154360826],
    [-0.5276424240003408, -1.0170608542936508, 1.4290607904880082, 2.324710524099774],
    [0.026352813213835105, 0.031249999999999993, -0.06716913974444734, 0.0],
]
TO_NODES = np.vstack([np.zeros(len(_AT_NODES)), np.transpose(_AT_NODES)])


@functools.cache
def load_diffrax() -> Any:
    """Imported by the first trace, but outside it: a run from the cache does without."""
    with eval_context():
        import diffrax
    return diffrax


def _stage_weights() -> np.ndarray:
    rows = [], *load_diffrax().Tsit5.tableau.a_lower
    return np.array([np.pad(row, (0, len(FRACTIONS) - len(row))) for row in rows])


def explicit_step(
    given: StepInput, rate: Array, rate_is_stale: Bool[Array, ""], *, reversible: bool
) -> tuple[Trial, Array]:
    """Try a step from a flow whose `rate` may be known from the step before. Also return the last rate."""
    batch, length = given.batch, given.length
    dtype = length.dtype

    def field(elapsed: Array, packed: Array, _: None) -> Array:
        past = given.past
        if past is not None:
            stage = sum((elapsed > border * length).astype(int) for border in _BETWEEN_STAGES.astype(dtype))
            past = jax.lax.dynamic_index_in_dim(past, stage, keepdims=False, allow_negative_indices=False)
        rates = batch.map(
            lambda system, *own: system.field(given.t + elapsed, given.passed, *own),
            unpack(packed, given.flow),
            given.held,
            past,
        )
        # A stopped run must stay finite, or it would put NaN in the gradient of what all runs share.
        return jnp.where(given.alive, pack(rates), 0) if reversible else pack(rates)

    solver, start = load_diffrax().Tsit5(scan_kind="lax"), pack(given.flow)
    if reversible or is_for_accelerator():
        flow, error, dense, rate = _replay(field, length, start)
    else:
        term = load_diffrax().ODETerm(field)
        flow, error, dense, kept, _ = solver.step(
            term, 0 * length, length, start, None, (rate_is_stale, rate), False
        )
        assert kept is not None and error is not None
        rate = kept[1]

    nodes = jnp.asarray(NODES.astype(dtype))
    flow, error, stages = (unpack(packed, given.flow) for packed in (flow, error, dense["k"]))
    inside = jax.tree.map(lambda first, moves: materialised(first + mix(TO_NODES, moves)), given.flow, stages)
    frozen = jax.lax.stop_gradient((given.rtol_cap, given.flow, flow, error, stages))
    ratio, stiffness = batch.map(_judge, *frozen)
    return Trial(flow, ratio, given.watch(nodes, inside), stiffness), rate


def _replay(
    field: Callable[..., Array], length: Array, start: Array
) -> tuple[Array, Array, dict[str, Array], Array]:
    """The same step as a plain scan. diffrax's stage loop has an unknown length, and a far larger adjoint."""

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
    (stages, flow), _ = jax.lax.scan(
        recomputed(stage), (jnp.zeros((count, *start.shape), start.dtype), start), rows
    )
    error = combine(load_diffrax().Tsit5.tableau.b_error.astype(start.dtype), stages)
    # The first rate is computed afresh here, so none is handed on.
    return flow, error, {"y0": start, "y1": flow, "k": stages}, jnp.zeros_like(start)


def pack(flow: Flow) -> Float[Array, "size runs"]:
    """One array makes each stage one product, and the compiled code short."""
    return jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(flow)])


def unpack(packed: Float[Array, "*points size runs"], like: Flow) -> Flow:
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size // leaf.shape[-1] for leaf in leaves])
    parts = [packed[..., start:end, :] for start, end in zip([0, *ends], ends, strict=False)]
    shaped = [part.reshape(*packed.shape[:-2], *leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)


def _judge(
    system: AbstractSystem, rtol_cap: Array, before: Flow, after: Flow, error: Flow, stages: Flow
) -> tuple[Array, Array]:
    accuracy = jax.lax.stop_gradient(system.accuracy)
    ratio = error_ratio(accuracy, jnp.minimum(accuracy.rtol, rtol_cap), before, after, error)
    # Two stages at one time give the fastest rate for nothing (Hairer and Wanner, section IV.2).
    weights = (_stage_weights()[-1] - _stage_weights()[-2]).astype(before.x.dtype)
    marks = stiff_part(system, before)
    moves = jax.tree.leaves(eqx.filter(stages, marks))
    units = accuracy.units if len(moves) == 1 else tolerances(accuracy, accuracy.rtol, before, after)
    pairs = list(zip(moves, (1 / unit for unit in jax.tree.leaves(eqx.filter(units, marks))), strict=True))
    rises = jnp.stack([largest((move[-1] - move[-2]) * per_unit) for move, per_unit in pairs])
    gaps = jnp.stack([largest(combine(weights, move) * per_unit) for move, per_unit in pairs])
    return ratio, divide(highest(rises), highest(gaps))
