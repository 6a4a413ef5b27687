"""The explicit method: diffrax's Tsit5, stepping all lanes at once."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sqjax._engine.polynomial import NODES, combine
from sqjax._engine.system import AbstractSystem, Flow
from sqjax._engine.trial import Problem, Trial, error_ratio, largest
from sqjax._numerics import divide

_TABLEAU = diffrax.Tsit5.tableau
# The last two stages share their time.
FRACTIONS = np.concatenate([[0], _TABLEAU.c[:-1]])
ERROR_ORDER = 5
_BETWEEN_STAGES = (FRACTIONS[1:] + FRACTIONS[:-1]) / 2
_LAST_STAGES_APART = _TABLEAU.a_lower[-1] - np.append(_TABLEAU.a_lower[-2], 0)


def explicit_step(
    problem: Problem, rate: Array, rate_is_stale: Bool[Array, ""], *, reversible: bool
) -> tuple[Trial, Array]:
    """Try a step from a flow whose `rate` may be known from the step before. Also return the last rate."""
    lanes, length = problem.lanes, problem.length
    dtype = length.dtype

    def field(elapsed: Array, packed: Array, _: None) -> Array:
        past = problem.past
        if past is not None:
            stage = sum((elapsed > border * length).astype(int) for border in _BETWEEN_STAGES.astype(dtype))
            past = jax.lax.dynamic_index_in_dim(past, stage, keepdims=False, allow_negative_indices=False)
        rates = lanes.map(
            lambda system, *own: system.field(problem.t + elapsed, problem.passed, *own),
            unpack(packed, problem.flow),
            problem.held,
            past,
        )
        # A stopped lane must stay finite, or it would put NaN in the gradient of what all lanes share.
        return jnp.where(problem.alive, pack(rates), 0) if reversible else pack(rates)

    solver = diffrax.Tsit5(scan_kind="checkpointed" if reversible else "lax")
    term = diffrax.ODETerm(field)  # pyright: ignore[reportArgumentType]
    flow, error, dense, solver_state, _ = solver.step(
        term, jnp.zeros_like(length), length, pack(problem.flow), None, (rate_is_stale, rate), False
    )
    assert solver_state is not None

    nodes = jnp.asarray(NODES, dtype)
    inside = jax.vmap(solver.interpolation_cls(t0=0.0, t1=1.0, **dense).evaluate)(nodes)
    flow, error, inside, stages = (
        unpack(packed, problem.flow) for packed in (flow, error, inside, dense["k"])
    )
    frozen = jax.lax.stop_gradient((problem.rtol_cap, problem.flow, flow, error, stages.x))
    ratio, stiffness = lanes.map(_judge, *frozen)
    return Trial(flow, ratio, problem.watch(nodes, inside), stiffness), solver_state[1]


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
    apart = combine(_LAST_STAGES_APART.astype(stages.dtype), stages)
    per_unit = 1 / accuracy.units.x
    return ratio, divide(largest((stages[-1] - stages[-2]) * per_unit), largest(apart * per_unit))
