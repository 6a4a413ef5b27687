"""The search for a proven plan: propose one, bound its errors, tighten the limits by them, and repeat."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sqjax._control.filters.predictive import plan
from sqjax._control.filters.predictive.hold import HoldBounds, hold_bounds
from sqjax._control.filters.predictive.problem import CLEARANCE, HOLDS, Limits, PlantSet
from sqjax._control.filters.predictive.tube import Envelope, Feedback, envelope
from sqjax._numerics.algebra import divide, greatest, select
from sqjax._numerics.ties import reaches
from sqjax._xla.branching import retry, when

# After the first plan there are at most this many, which bounds the time of a step. A proof that needs more
# is missed, and the fallback goes on.
_PROPOSALS = 4
# A proposal's errors are not quite those of the one before, by which it is tightened. This allows for that.
_HEADROOM = 1.05
# Wider margins give a milder plan, which needs narrower ones, and so on by turns. So the next sample's guess
# goes only this share of the way from the margins that were tried to those that were needed.
_RELAXATION = 0.3
# The bound on second-order errors is loose, but shrinks as the square of the set of plants. So a set whose
# loop gain is above _WIDE is halved this many times, and each cell is bounded alone.
_HALVINGS, _WIDE = 4, 0.2
# The errors grow as 1 / (1 - loop gain). Cells are worth their cost at every sample if they divide that so.
_WORTH = 1.5
# A prediction across the actuator errs with the peaks of the state and the input. A proof allows for this
# many times those that the plan's margins suggest, and for at least this share of the scales.
_PEAK_HEADROOM, _LEAST_PEAK = 1.25, 0.05
# The feedback of a plan is mild enough that, through that error, it feeds about this share back on itself.
_ECHO = 0.15
# A plan's feedback on hidden states is eased once their error passes this share of their scale.
_DOUBT = 0.1
# With no proof, the near margins stop growing at this hold, as the plan will be made anew by then. The far
# ones keep the means to retreat. None takes more than this share of a limit.
_TRUSTED_HOLD, _LARGEST_SHARE = 2, 0.25


class Setup(NamedTuple):
    """What is fixed for a run. Every state and input is in units of its scale."""

    limits: Limits
    weights: Float[Array, "2 n+m n+m"]  # of the cost, and of the feedback that holds a plant to a plan
    sample_time: Float[Array, ""]
    stride: Float[Array, ""]  # the samples in a hold

    def holds(self, plants: PlantSet) -> HoldBounds:
        """The bounds for the first hold and for the others, stacked."""
        times = self.sample_time * jnp.stack([jnp.ones_like(self.stride), self.stride])
        return jax.vmap(hold_bounds, (None, 0))(plants.centre[:, : len(plants.x)], times)


class Proof(NamedTuple):
    """A plan that keeps every limit for ever, and its terminal set, as in `Envelope`."""

    plan: Feedback
    states: Float[Array, "2 holds n"]  # bounds on x and -x, in each hold and after the last
    terminal: Float[Array, "2 faces+m"]
    growth: Float[Array, "faces+m 2*n+m"]
    disturbance: Float[Array, " n"]  # what was allowed for
    misread: Float[Array, " m"]  # and the error of the feedback, but for white noise
    lateness: Float[Array, " n"] | None = None  # and that of the prediction


class Found(NamedTuple):
    change: Float[Array, " m"]  # of the learner's input
    is_proven: Bool[Array, ""]
    is_void: Bool[Array, ""]  # whether no plan at all could be proven for these plants
    was_split: Bool[Array, ""]
    needs_cells: Bool[Array, ""]  # whether the next search should begin with them
    proof: Proof
    margins: Float[Array, "2 rows"]  # to try first at the next sample


class _Attempt(NamedTuple):
    variables: Array
    plan: Feedback
    envelope: Envelope
    tried: Array  # the margins with which the plan was made
    margins: Array  # by which the envelope passes the plan
    is_split: Array
    whole_gain: Array  # the loop gain of the whole set, if that has been bounded
    is_proven: Array
    is_hopeless: Array  # no proof is within reach, so the next plan is the one of least harm
    is_last: Array
    lateness: Array | None  # what the envelope allows for


def search(
    design: Setup,
    plants: PlantSet,
    nominal: Float[Array, " m"],
    target: Float[Array, " size"],
    *,
    guess: Float[Array, "2 rows"],
    may_split: Bool[Array, ""],
    must_act: Bool[Array, ""],
    needs_cells: Bool[Array, ""] | bool = False,
) -> Found:
    """A proven plan if one is found; otherwise, if the filter `must_act`, the plan that does the least harm.

    The first plan has a `guess` at its margins. A set that `needs_cells` keeps those until it `may_split`.
    """
    limits, n, holds = design.limits, len(plants.x), design.holds(plants)
    long = jax.tree.map(lambda both: both[1], holds)
    weights, late = _eased(design.weights, plants), plants.lateness
    regulators = jax.vmap(plan.regulator, (None, None, 0))(plants, long, weights)
    optimal, K = jax.tree.map(lambda both: both[0], regulators), regulators.K[1]
    paths = plan.paths(plants, holds, optimal, 1 / design.stride, nominal, target)
    values, distance = plan.limited_values(plants, holds, limits.C, paths), paths[-2, :n] - paths[-1, :n]
    halved = _halved_directions(plants, regulators.P[1])

    def feedback(variables: Array) -> Feedback:
        path = paths @ variables
        aims = path[:, n:-1] + path[:, :n] @ K.T
        return Feedback(path[0, n:-1], jnp.vstack([aims[:HOLDS], aims[-1]]), K, path[-1, :n])

    one, no = jnp.eye(len(values), dtype=values.dtype)[0], jnp.array(False)
    like = jax.eval_shape(envelope, plants, holds, limits.C, feedback(one))
    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)

    def cover(proposed: Feedback, is_split: Array, allowed: Array | None) -> Envelope:
        whole = plants._replace(lateness=late and late._replace(allowed=allowed))

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def widen(index: Array, so_far: Envelope) -> Envelope:
            def bound() -> Envelope:
                cell = select(is_split, _cell(whole, halved, index), whole)
                found = envelope(cell, design.holds(cell), limits.C, proposed)
                return select(index == 0, found, jax.tree.map(jnp.maximum, found, so_far))

            return when((index == 0) | (is_split & ~so_far.is_void), bound, so_far, costly=True)

        return jax.lax.fori_loop(0, 2**_HALVINGS, widen, nothing)

    def attempt(turn: Array, last: _Attempt) -> _Attempt:
        splits = may_split & (turn == 1) & (last.envelope.loop_gain > _WIDE)
        is_last = (last.is_hopeless & ~splits) | (turn == _PROPOSALS)
        # Margins that only grow cannot go round in a circle.
        margins = jnp.maximum(_HEADROOM * last.margins, jnp.where(turn > 1, last.tried, 0))
        margins = jnp.where(splits, jnp.where(needs_cells, guess, 0), margins)
        margins = jnp.where(is_last, _without_proof(limits, last.margins), margins)
        growth = jnp.where(splits | is_last, 0, last.envelope.growth[:, :n])
        variables, gave_way = when(
            must_act | ~is_last,
            lambda: plan.propose(limits, values, margins, distance, growth, is_last),
            (one, no),
            costly=True,
        )
        proposed, is_split = feedback(variables), last.is_split | splits
        allowed = None
        if late is not None:
            expected = plan.peaks(jnp.abs(variables @ values) + jnp.maximum(*margins), len(limits.C), n)
            allowed = _PEAK_HEADROOM * late.within(expected + _LEAST_PEAK)
        found = when(~is_last, lambda: cover(proposed, is_split, allowed), last.envelope, costly=True)
        is_proven = ~is_last & _keeps_limits(limits, found)
        if late is not None and allowed is not None:
            is_proven &= jnp.all(late.within(_peak(found, n)) <= allowed)
        return _Attempt(
            variables=variables,
            plan=proposed,
            envelope=found,
            tried=margins,
            margins=_margins(found, variables @ values, distance @ variables),
            is_split=is_split,
            whole_gain=jnp.where(is_split, last.whole_gain, found.loop_gain),
            is_proven=is_proven,
            is_hopeless=found.is_void | (gave_way & ((turn > 0) | jnp.all(guess == 0))),
            is_last=is_last,
            lateness=allowed,
        )

    keeps_cells = needs_cells & ~may_split
    start = _Attempt(
        one,
        feedback(one),
        nothing,
        guess,
        guess,
        keeps_cells,
        nothing.loop_gain,
        no,
        no,
        no,
        late and late.allowed,
    )
    best = retry(attempt, start, until=lambda last: last.is_proven | last.is_last, most=_PROPOSALS + 1)
    found, change = best.envelope, paths[0, n:-1, 1:] @ best.variables[1:]
    states = jnp.concatenate([greatest(found.faces[..., :n], 2), found.after[:, None, :n]], axis=1)
    helped = 1 - found.loop_gain > _WORTH * (1 - best.whole_gain)
    tried = best.tried / _HEADROOM
    margins = jnp.maximum(best.margins, tried + _RELAXATION * (best.margins - tried))
    return Found(
        # A model that cannot be stabilised has no plan at all, and so no proof.
        change=jnp.where(jnp.all(jnp.isfinite(change)), change, 0),
        is_proven=best.is_proven,
        is_void=found.is_void,
        was_split=best.is_split & ~keeps_cells,
        needs_cells=keeps_cells | (best.is_proven & best.is_split & helped),
        proof=Proof(
            best.plan,
            states,
            found.terminal,
            found.growth,
            plants.disturbance,
            plants.allowed_errors(K)[1],
            best.lateness,
        ),
        margins=jnp.where(best.is_proven, margins, 0),
    )


def _eased(weights: Float[Array, "2 size size"], plants: PlantSet) -> Float[Array, "2 size size"]:
    """With dearer inputs for the plan's feedback, where that would act on a poor estimate or prediction."""
    n, more = len(plants.x), jnp.zeros(weights.shape[1] - len(plants.x))
    if plants.lateness is not None:
        more += jnp.maximum(jnp.sum(plants.lateness.per_peak[:, n:-1] ** 2, axis=0) / _ECHO**2 - 1, 0)
    if plants.measured is None:
        more += jnp.sum(plants.x_error**2) / _DOUBT**2
    return jnp.stack([weights[0], weights[1] + jnp.diag(jnp.pad(more, (n, 0)))])


def _halved_directions(plants: PlantSet, P: Float[Array, "n n"]) -> Bool[Array, "halvings count"]:
    """Each halving takes the direction that then matters most, by the size that P gives to its effect."""
    directions = jax.lax.stop_gradient(plants.directions[..., :-1])
    sizes, chosen = jnp.sum(directions * (jax.lax.stop_gradient(P) @ directions), axis=(1, 2)), []
    for _ in range(_HALVINGS):
        chosen.append(jnp.arange(len(sizes)) == jnp.argmax(reaches(sizes, jnp.max(sizes))))
        sizes = jnp.where(chosen[-1], sizes / 4, sizes)
    return jnp.stack(chosen)


def _cell(plants: PlantSet, halved: Bool[Array, "halvings count"], index: Int[Array, ""]) -> PlantSet:
    """The cell whose sides are given by the bits of `index`."""
    width = jnp.ones(halved.shape[1], plants.x.dtype)
    middle = 0 * width
    for bit, chosen in enumerate(halved):
        width = jnp.where(chosen, width / 2, width)
        middle += jnp.where(chosen, jnp.where((index >> bit) & 1, width, -width), 0)
    return plants._replace(
        centre=plants.centre + jnp.sum(middle[:, None, None] * plants.directions, axis=0),
        directions=width[:, None, None] * plants.directions,
        boxed=plants.boxed | (width < 1),
    )


def _margins(found: Envelope, values: Array, distance: Float[Array, " n"]) -> Float[Array, "2 rows"]:
    """How far the envelope reaches beyond its plan's `values`, less what the plan's last `distance` adds."""
    start, middle, end = jnp.unstack(found.faces, axis=2)
    # The end of one hold is the start of the next.
    end = jnp.maximum(end, jnp.concatenate([start[:, 1:], end[:, -1:]], axis=1))
    after = found.after - found.growth[:, : len(distance)] @ jnp.abs(distance)
    reach = plan.by_row(jnp.stack([middle, end], axis=2), found.inputs, after)
    return jnp.maximum(reach - jnp.stack([values, -values]), 0)


def _peak(found: Envelope, n: int) -> Float[Array, " size"]:
    """Of each state and input, over all time."""
    m = found.inputs.shape[-1]
    states = jnp.vstack([found.faces[..., :n].reshape(-1, n), found.after[:, :n]])
    inputs = jnp.vstack([found.inputs.reshape(-1, m), found.after[:, -m:]])
    return jnp.concatenate([greatest(states, 0), greatest(inputs, 0)])


def keeps_slew(limits: Limits, inputs: Float[Array, "2 holds m"]) -> Bool[Array, ""]:
    """Whether inputs within these bounds on u and -u, the last for ever, change slowly enough."""
    if (slew := limits.slew) is None:
        return jnp.array(True)
    bounds = jnp.concatenate([jnp.stack([slew.last, -slew.last])[:, None], inputs, inputs[:, -1:]], axis=1)
    return jnp.all(
        (bounds[:, 1:] + bounds[::-1, :-1]) * slew.per_step <= 1 + jnp.finfo(inputs.dtype).eps ** 0.5
    )


def _without_proof(limits: Limits, margins: Float[Array, "2 rows"]) -> Float[Array, "2 rows"]:
    faces = len(limits.C)
    most, end = divide(_LARGEST_SHARE, limits.sides), _TRUSTED_HOLD * (faces + limits.sides.shape[1]) + faces
    near = jnp.fmin(margins[:, end : end + faces], most[:, :faces])
    is_far = (jnp.arange(HOLDS) >= plan.FAR)[:, None]
    on_faces = jnp.where(is_far, most[:, None, :faces], near[:, None])[:, :, None]
    return jnp.fmin(margins, plan.by_row(on_faces, jnp.where(is_far, most[:, None, faces:], 0), most))


def _keeps_limits(limits: Limits, found: Envelope) -> Bool[Array, ""]:
    on_faces, on_inputs = jnp.split(limits.sides, [len(limits.C)], axis=1)
    faces, inputs = found.faces * on_faces[:, None, None], found.inputs * on_inputs[:, None]
    # The present state and input are what they are, and need no clearance.
    present = jnp.maximum(jnp.max(faces[:, 0, 0]), jnp.max(inputs[:, 0]) - jnp.finfo(faces.dtype).eps ** 0.5)
    later = faces[:, 0, 1:], faces[:, 1:], inputs[:, 1:], found.after * limits.sides
    return (
        ~found.is_void
        & (present <= 1)
        & keeps_slew(limits, jnp.concatenate([found.inputs, found.after[:, None, len(limits.C) :]], axis=1))
        & jnp.all(jnp.stack([jnp.all(part <= 1 - CLEARANCE) for part in later]))
    )
