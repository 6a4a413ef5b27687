"""One sample of the predictive filter: pass the input, replace it, or fall back on the last proof."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sqjax._control.filters.predictive.problem import CLEARANCE, HOLDS, Limits, PlantSet
from sqjax._control.filters.predictive.search import Found, Proof, Setup, keeps_slew, search
from sqjax._control.filters.predictive.tube import Feedback
from sqjax._numerics.algebra import dot, select
from sqjax._xla.branching import when_due

# A terminal set is drawn anew after this many samples, so that it follows the model. This and the next trade
# time for caution, and no proof rests on them.
_FRESH_SAMPLES = 50
# Splitting the set of plants is dear, so it is done at most once in this many samples.
_SPLIT_SAMPLES = 25
# The least share of the learner's move that is asked for. Six proofs in a row restore the whole.
_LEAST_SHARE = 2**-6


class Fallback(NamedTuple):
    proof: Proof
    is_valid: Bool[Array, ""]
    hold: Int[Array, ""]  # which of the plan's holds is running
    left: Int[Array, ""]  # its samples still to come
    held: Float[Array, " m"]
    fresh: Int[Array, ""]  # samples until the terminal set is drawn anew
    unsplit: Int[Array, ""]  # samples until the set of plants may be split again
    margins: Float[Array, "2 rows"]  # those of the last search
    reserve: Float[Array, ""]  # the share of the learner's move, from the fallback's, that is not asked for
    needs_cells: Bool[Array, ""]  # whether the next search begins with the set's cells


def no_fallback(limits: Limits, *, is_late: bool) -> Fallback:
    (faces, n), zero = limits.C.shape, jnp.zeros((), jnp.int32)
    m = limits.sides.shape[1] - faces
    rows = HOLDS * (2 * faces + m) + faces + m
    plan = Feedback(*map(jnp.zeros, (m, (HOLDS + 1, m), (m, n), n)))
    proof = Proof(plan, *map(jnp.zeros, ((2, HOLDS + 1, n), (2, faces + m), (faces + m, 2 * n + m), n, m)))
    proof, no = proof._replace(lateness=jnp.zeros(n) if is_late else None), jnp.array(False)
    margins = jnp.zeros((2, rows))
    return Fallback(proof, no, zero, zero, jnp.zeros(m), zero, zero, margins, jnp.zeros(()), no)


def choose(
    design: Setup,
    fallback: Fallback,
    plants: PlantSet,
    nominal: Float[Array, " m"],
    target: Float[Array, " size"],
    *,
    tried: PlantSet,
    insists: Bool[Array, ""],
    stays_split: Bool[Array, ""],
) -> tuple[Float[Array, " m"], Fallback, Bool[Array, ""]]:
    """The input's change, the next fallback, which is valid if this step has a proof, and whether it is new.

    The old proof is for the `plants`, and a new one for those that are `tried`. If the caller `insists`,
    a new one is sought and taken though the old would do. A set that `stays_split` may be so at every sample.
    """
    stride = jax.lax.stop_gradient(design.stride).astype(jnp.int32)
    old = _advance(fallback, plants, stride)
    is_safe, settled = _within_terminal_set(design.limits, old, plants, nominal, stride)
    searches, no = ~is_safe | (old.fresh == 0) | insists, jnp.array(False)
    none = no_fallback(design.limits, is_late=plants.lateness is not None)
    nothing = Found(jnp.zeros_like(nominal), no, no, no, no, none.proof, none.margins)

    # Errors grow with the move, so after a failure the filter asks for only part of it.
    reserve, plan = jnp.where(old.is_valid & ~is_safe, old.reserve, 0), old.proof.plan
    rest = jnp.concatenate([plan.goal, plan.aims[-1] - dot(plan.K, plan.goal)])
    retreat = jnp.where(reserve > 0, reserve * (old.held - nominal), 0)
    aim = jnp.where(reserve > 0, target + reserve * (rest - target), target)

    def look() -> Found:
        options = {"may_split": old.unsplit == 0, "must_act": ~old.is_valid}
        return search(
            design, tried, nominal + retreat, aim, guess=old.margins, needs_cells=old.needs_cells, **options
        )

    found = when_due(searches, look, nothing, uneven=True)
    change, zero = retreat + found.change, jnp.zeros_like(stride)
    is_safe &= ~found.is_proven | (jnp.any(change != 0) & ~insists)
    falls_back = ~is_safe & ~found.is_proven & old.is_valid
    new = old._replace(
        proof=found.proof, is_valid=found.is_proven, hold=zero, left=zero, held=nominal + change
    )
    share = (1 - reserve) * jnp.where(found.is_proven, 2, jnp.where(falls_back & ~found.is_void, 0.5, 1))
    needs_cells = stays_split & found.needs_cells
    kept = select(is_safe, settled, select(falls_back, old, new))._replace(
        fresh=jnp.where(searches, _FRESH_SAMPLES, old.fresh),
        unsplit=jnp.where(found.was_split, _SPLIT_SAMPLES, old.unsplit),
        margins=jnp.where(searches, jnp.where(found.was_split & ~needs_cells, 0, found.margins), old.margins),
        needs_cells=jnp.where(searches, needs_cells, old.needs_cells),
        reserve=1 - jnp.clip(share, _LEAST_SHARE, 1),
    )
    change = jnp.where(is_safe, 0, jnp.where(falls_back, old.held - nominal, change))
    return change, kept, found.is_proven & ~is_safe


def _advance(fallback: Fallback, plants: PlantSet, stride: Int[Array, ""]) -> Fallback:
    """The fallback one sample on. It is void if the state, or its error, is not where its proof said."""
    proof, is_due = fallback.proof, fallback.left == 0
    hold = jnp.minimum(fallback.hold + is_due, HOLDS)
    doubt = plants.reach(plants.start_error) + CLEARANCE
    is_within = jnp.all(jnp.stack([plants.x, -plants.x]) - doubt <= proof.states[:, hold])
    is_within &= jnp.all(plants.input_errors(proof.plan.K)[1] <= proof.misread)
    return fallback._replace(
        is_valid=fallback.is_valid & is_within,
        hold=hold,
        left=jnp.where(is_due, stride, fallback.left) - 1,
        held=jnp.where(is_due, proof.plan.aims[hold] - dot(proof.plan.K, plants.fed_back), fallback.held),
        fresh=jnp.maximum(fallback.fresh - 1, 0),
        unsplit=jnp.maximum(fallback.unsplit - 1, 0),
    )


def _within_terminal_set(
    limits: Limits, fallback: Fallback, plants: PlantSet, nominal: Float[Array, " m"], stride: Int[Array, ""]
) -> tuple[Bool[Array, ""], Fallback]:
    """Whether the last terminal set already proves the input safe, and the fallback that then follows it."""
    proof, plan = fallback.proof, fallback.proof.plan
    distance = jnp.abs(plants.x - plan.goal) + plants.reach(plants.start_error)
    change = jnp.abs(nominal - plan.aims[-1] + dot(plan.K, plants.x)) + plants.reach(
        plan.K @ plants.start_error
    )
    further = jnp.maximum(plants.disturbance - proof.disturbance, 0)
    bounds = proof.terminal + dot(proof.growth, jnp.concatenate([distance, change, further]))
    is_safe = fallback.is_valid & jnp.all(bounds * limits.sides <= 1 - CLEARANCE)
    of_x, of_u = bounds[:, : len(plants.x)], bounds[:, len(limits.C) :]
    is_safe &= keeps_slew(limits, jnp.stack([jnp.stack([nominal, -nominal]), of_u], axis=1))
    if plants.lateness is not None and proof.lateness is not None:
        is_safe &= jnp.all(plants.lateness.within(jnp.maximum(*jnp.hstack([of_x, of_u]))) <= proof.lateness)
    states = jnp.concatenate([proof.states[:, :-1], of_x[:, None]], axis=1)
    return is_safe, fallback._replace(
        proof=proof._replace(states=states), hold=jnp.full_like(stride, HOLDS), left=stride - 1, held=nominal
    )
