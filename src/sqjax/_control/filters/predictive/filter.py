"""The predictive safety filter.

It follows Wabersich and Zeilinger (Automatica 129, 2021): an input is passed only with a plan that keeps
every limit from then on, and the last such plan is the fallback. At each sample:

1. If the terminal set of the last proof still holds the state under the learner's input, that input passes.
2. Otherwise `search` solves a constrained LQR for the central plant (`plan`), bounds every other plant in a
   tube about that path (`tube`), and tightens the limits by the tube until the two agree.
3. If that fails, the last proven plan goes on (`fallback`). With none left, the step is unproven.

`assumptions` says what a proof rests on.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sqjax._control.causes import Cause
from sqjax._control.filters.base import AbstractFilter
from sqjax._control.filters.predictive import lead
from sqjax._control.filters.predictive.blame import blame
from sqjax._control.filters.predictive.enclosure import (
    SetEstimate,
    enclose,
    enclosed,
    gaussian_radius,
    start_enclosure,
)
from sqjax._control.filters.predictive.fallback import Fallback, choose, no_fallback
from sqjax._control.filters.predictive.hold import hold_bounds
from sqjax._control.filters.predictive.problem import CLEARANCE, HOLDS, Limits, Measured, PlantSet, lengths
from sqjax._control.filters.predictive.search import Setup
from sqjax._control.filters.predictive.tube import Feedback
from sqjax._control.known import Known, prior_error, prior_generators, prior_model
from sqjax._control.observer import CONFIDENCE
from sqjax._control.scales import hold_time, noise_level
from sqjax._control.situation import Input, Model, SensorData, Situation
from sqjax._control.unknowns import scaled_sensors
from sqjax._errors import InputError
from sqjax._numerics.algebra import (
    cholesky,
    divide,
    eigenvalues,
    frozen,
    highest,
    norm,
    root,
    select,
    smallest,
    solve,
)
from sqjax._numerics.ties import reaches, tie
from sqjax._plant.fields import optional
from sqjax._plant.sets import Box, Polytope

# By default the plan lasts this many time constants of the slowest mode of the closed loop; but no unstable
# or oscillating mode of the plant turns by more than this many radians in a hold. After the first, 3% of
# the error is left for the terminal set. The second gives 14 holds a period.
_TIME_CONSTANTS, _TURN = 3.5, 0.45
# A mode that is damped more than this does not count as oscillating: it has no resonant peak.
_WELL_DAMPED = 0.7
# Every state costs at least this share of the dearest, so that the plan leaves no mode adrift.
_LEAST_WEIGHT = 1e-6
# A nonlinearity shows in the observer's misfit only a sample late. Until then, at the state's scale, it is
# taken to be this share of each rate's terms: twice what cos(0.2) takes from the input of a pendulum.
_BEND = 0.04
# A box loses how the states' errors go together, so it must be this share of their bounds, or less.
_WORTH_A_BOX = 0.8
# While the enclosure allows no proof, it is tried again once in this many samples.
_TRIAL_SAMPLES = 10
# Of redundant sensors, none counts for less than this share of the best, so that the fit is well conditioned.
_LEAST_TRUST = 1e-4
# A contradicted model's doubt bounds nothing, and only this share of it is allowed for. With more, the filter
# pushes far from any limit, through the very actuator that it misjudges. With less, it brakes late.
_HEEDED = 0.15
_CAUSES = Cause.LIMITS + 1  # those that the filter tells itself


class Disturbed(NamedTuple):
    """Under a disturbance only the enclosure proves. Failing that, the observer's plants are a guess."""

    enclosure: SetEstimate
    is_guessing: Bool[Array, ""]
    untried: Int[Array, ""]  # samples until the enclosure is tried again


class PredictiveState(NamedTuple):
    fallback: Fallback
    has_begun: Bool[Array, ""]
    disturbed: Disturbed | None
    cause: Int[Array, ""]  # why the last step had no proof, as a `Cause`
    causes: Int[Array, " kinds"]  # the steps so far with each


class Predictive(AbstractFilter):
    """The least change of input that leaves a plan which is safe for every plant that is still possible.

    Those are the prior's at the first sample, and fewer as the plant is learnt.
    """

    needs_model: ClassVar[bool] = True
    allows_for_actuator: ClassVar[bool] = True

    horizon: Float[Array, ""] = optional()

    def init(self, known: Known) -> PredictiveState:
        no, limits, disturbed = jnp.array(False), _limits(known, _units(known)), None
        if known.rig.load is not None or known.rig.disturbance is not None:
            enclosure = start_enclosure(limits, len(prior_generators(known)))
            disturbed = Disturbed(enclosure, no, jnp.zeros((), jnp.int32))
        fallback = no_fallback(limits, is_late=known.rig.actuator is not None)
        return PredictiveState(
            fallback, no, disturbed, jnp.int32(Cause.ESTIMATE), jnp.zeros(_CAUSES, jnp.int32)
        )

    def is_proven(self, state: PredictiveState) -> Bool[Array, ""]:
        return state.cause == Cause.NONE

    def correction(
        self, known: Known, state: PredictiveState, now: Situation, nominal: Input
    ) -> tuple[Input, PredictiveState]:
        n, units, h, told = len(now.x), _units(known), known.rig.sample_time, known.rig.actuator
        assert now.belief.model is not None and h is not None
        limits, first, no = _limits(known, units), ~state.has_begun, jnp.array(False)
        reading = now.reading or SensorData(0 * scaled_sensors(known).per_unit, no, 0 * nominal)
        prior = _prior(known, units, now, reading)
        model, is_sound = now.belief.model, jnp.logical_not(now.belief.is_contradicted)
        model = model._replace(directions=jnp.where(is_sound, 1, _HEEDED) * model.directions)
        observed = _observed(known, units, prior, model, first=first)
        sure, enclosure = observed, None
        if (old := state.disturbed) is not None:
            sure, enclosure = _enclosed(known, units, prior, old.enclosure, now, reading, first=first)
        is_exposed = no
        if told is not None and now.lead is not None:
            by = lead.lead_map(told, now.lead, now.x, _scaled(now.lead.model, units), units)
            observed, sure = lead.ahead(observed, by), lead.ahead(sure, by)
            limits = lead.limits_ahead(limits, told, now.lead, prior.disturbance, units, h)
            is_exposed = first & ~lead.starts_inside(limits, sure, by)

        # A proof is for its model, and for the input that the filter gave. Another may have been applied.
        was_applied = jnp.all(jnp.abs(reading.u / units[n:] - state.fallback.held) <= CLEARANCE)
        fallback = state.fallback._replace(is_valid=state.fallback.is_valid & is_sound & was_applied)
        design = Setup(limits, _weights(known, units), h, _stride(self.horizon, h))
        target = jnp.zeros_like(units) if now.target is None else jnp.concatenate(now.target)
        step = functools.partial(choose, design, fallback, nominal=nominal / units[n:], target=target / units)
        if old is None or enclosure is None:
            change, fallback, _ = step(observed, tried=observed, insists=no, stays_split=no)
            disturbed, is_guessing = None, no
        else:
            is_disturbed = jnp.any(prior.disturbance > 0)
            is_sure, is_trial = is_disturbed & ~old.is_guessing, old.is_guessing & (old.untried == 0)
            # The enclosure may stay as wide as the prior, and then every proof needs its cells.
            change, fallback, is_new = step(
                select(is_sure, sure, observed),
                tried=select(is_sure | is_trial, sure, observed),
                insists=is_trial,
                stays_split=is_sure | is_trial,
            )
            is_guessing = is_disturbed & ~(is_sure & fallback.is_valid) & ~(is_trial & is_new)
            untried = jnp.where(is_sure | is_trial, _TRIAL_SAMPLES, jnp.maximum(old.untried, 1)) - 1
            disturbed = Disturbed(enclosure, is_guessing, untried)

        is_proven = fallback.is_valid & ~is_guessing & ~is_exposed
        cause = jnp.where(is_proven, jnp.int32(Cause.NONE), blame(limits, sure, fallback.proof.growth))
        causes = state.causes + (jnp.arange(_CAUSES) == cause)
        return change * units[n:], PredictiveState(fallback, ~no, disturbed, cause, causes)

    def default_fields(self, known: Known) -> dict[str, Any]:
        h, known = hold_time(known), frozen(known)
        n, units = len(known.B), _units(known)
        A, B, _ = jnp.split(_scaled(prior_model(known), units), [n, len(units)], axis=1)

        def slowest(W: Array) -> Array:
            # The closed loop's poles are the stable eigenvalues of the Hamiltonian.
            hamiltonian = jnp.block([[A, -B @ solve(W[n:, n:], B.T)], [-W[:n, :n], -A.T]])
            return jnp.min(jnp.abs(eigenvalues(hamiltonian).real))

        poles = eigenvalues(A)
        fastest = jnp.max(jnp.where(~reaches(-poles.real, _WELL_DAMPED * jnp.abs(poles)), jnp.abs(poles), 0))
        rate = jnp.maximum(
            jnp.min(jax.vmap(slowest)(_weights(known, units))) / _TIME_CONSTANTS, fastest / (HOLDS * _TURN)
        )
        longest = known.rig.duration
        samples = jnp.floor(
            jax.lax.stop_gradient((1 + tie(rate)) / (jnp.maximum(rate, 1 / longest) * HOLDS * h))
        )
        return {"horizon": HOLDS * h * jnp.maximum(samples, 1)}


def last_plan(safety: Predictive, known: Known, state: PredictiveState) -> tuple[Feedback, Float[Array, ""]]:
    """The fallback's plan in the plant's own units, and the length of its holds after the first."""
    plan, h = state.fallback.proof.plan, hold_time(known)
    of_x, of_u = jnp.split(_units(known), [len(known.B)])
    plan = Feedback(plan.first * of_u, plan.aims * of_u, plan.K * of_u[:, None] / of_x, plan.goal * of_x)
    return plan, h * _stride(safety.horizon, h)


def _stride(horizon: Float[Array, ""], h: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.maximum(jnp.floor(jax.lax.stop_gradient(horizon / (HOLDS * h)) + 1e-3), 1)


def _units(known: Known) -> Float[Array, " size"]:
    """A scale for each state and input.

    An input's is its nearer limit, unless that is more than both the cost and the plant's own rates call for.
    """
    scale, cost, rig = known.scale, known.cost, known.rig
    A = prior_model(known)[:, : len(scale)] * scale / scale[:, None]
    by_plant = divide(norm(A) + 1 / rig.time_scale, root(jnp.sum((known.B / scale[:, None]) ** 2, axis=0)))
    inputs = jnp.maximum(by_plant, root(jnp.sum(jnp.abs(jnp.diag(cost.M)) * scale**2) / jnp.diag(cost.R)))
    if rig.limits is not None:
        inputs = jnp.minimum(inputs, jnp.minimum(-rig.limits.lower, rig.limits.upper))
    return jnp.concatenate([scale, jnp.where(inputs > 0, inputs, 1)])


def _scaled(model: Float[Array, "*count n columns"], units: Array) -> Float[Array, "*count n columns"]:
    return model * jnp.append(units, 1) / units[: model.shape[-2], None]


def _limits(known: Known, units: Array) -> Limits:
    (n, m), safe_set, inputs = known.B.shape, known.rig.safe_set, known.rig.limits
    on_inputs = jnp.zeros((2, m)) if inputs is None else _reciprocals(inputs.lower, inputs.upper) * units[n:]
    if isinstance(safe_set, Box):
        return Limits(
            jnp.eye(n), jnp.hstack([_reciprocals(safe_set.lower, safe_set.upper) * units[:n], on_inputs])
        )
    if not isinstance(safe_set, Polytope):
        raise InputError('safety.kind = "predictive" guards a box or a polytope')
    F = safe_set.normals * units[:n]
    on_faces = jnp.pad(jnp.ones((1, len(F))), ((0, 1), (n, 0)))
    return Limits(jnp.vstack([jnp.eye(n), F]), jnp.hstack([on_faces, on_inputs]))


def _reciprocals(lower: Array, upper: Array) -> Float[Array, "2 k"]:
    return jnp.stack([1 / upper, -1 / lower])


def _weights(known: Known, units: Array) -> Float[Array, "2 size size"]:
    """The cost's, and those of Bryson's rule, whose gain keeps errors small against the limits."""
    (n, m), M, R = known.B.shape, known.cost.M, known.cost.R
    W = jnp.block([[M, jnp.zeros((n, m))], [jnp.zeros((m, n)), R]]) * units * units[:, None]
    least = _LEAST_WEIGHT * jnp.diag((jnp.arange(n + m) < n).astype(W.dtype))
    return jnp.stack([W / highest(jnp.diag(W)) + least, jnp.eye(n + m)])


def _prior(known: Known, units: Array, now: Situation, reading: SensorData) -> PlantSet:
    """The prior's plants, under the stated disturbance, with the observer's state."""
    assert now.belief.model is not None
    n, rig, directions = len(now.x), known.rig, _scaled(prior_generators(known), units)
    x = (now.x if now.lead is None else now.lead.x) / units[:n]
    stated = sum((bound for bound in (rig.load, rig.disturbance) if bound is not None), jnp.zeros(n))
    return PlantSet(
        centre=_scaled(prior_model(known), units),
        directions=directions,
        boxed=jnp.ones(len(directions), bool),
        disturbance=stated / units[:n],
        x=x,
        x_error=_widening(known, n) * now.belief.model.x_error / units[:n, None],
        bend=_BEND * jnp.any(jnp.hstack([prior_error(known)[:, :-1], known.B]) != 0, axis=1),
        measured=_measured(known, reading, x),
        x_is_boxed=None if now.belief.model.hidden is None else jnp.array(False),
    )


def _observed(known: Known, units: Array, prior: PlantSet, model: Model, *, first: Array) -> PlantSet:
    """The observer's plants, unless the prior's are fewer and the observer agrees with them."""
    prior = prior._replace(disturbance=jnp.maximum(prior.disturbance, model.misfit / units[: len(prior.x)]))
    learnt = prior._replace(
        centre=_scaled(jnp.column_stack([model.A, model.B, model.offset]), units),
        directions=_widening(known, len(model.directions)) * _scaled(model.directions, units),
        boxed=~prior.boxed,
    )
    before, now = prior.entry_bounds, learnt.entry_bounds
    is_tighter = jnp.sum(before[:, :-1]) < jnp.sum(now[:, :-1])
    is_refuted = jnp.any(jnp.abs(learnt.centre - prior.centre) > before + now + 1e-6 * jnp.abs(prior.centre))
    plants = select(first | (is_tighter & ~is_refuted), prior, learnt)
    if model.hidden is None:
        return plants
    # Each state is within the observer's bound, and within the range that the prior's plants leave to it.
    (middle, width, rest), doubt = jnp.stack(model.hidden) / units[: len(prior.x)], lengths(prior.x_error)
    width += CONFIDENCE * _widening(known, len(rest)) * rest
    low, high = jnp.maximum(prior.x - doubt, middle - width), jnp.minimum(prior.x + doubt, middle + width)
    is_narrower = (
        jnp.all(low < high) & ~is_refuted & (jnp.sum(high - low) < 2 * _WORTH_A_BOX * jnp.sum(doubt))
    )
    boxed = plants._replace(x=(low + high) / 2, x_error=jnp.diag(high - low) / 2, x_is_boxed=is_narrower)
    return select(is_narrower, boxed, plants)


def _enclosed(
    known: Known,
    units: Array,
    prior: PlantSet,
    old: SetEstimate,
    now: Situation,
    reading: SensorData,
    *,
    first: Array,
) -> tuple[PlantSet, SetEstimate]:
    """The plants and the states that no disturbance of the stated size could hide."""
    n, sensors, h, u, u_error = len(prior.x), scaled_sensors(known), hold_time(known), reading.u, None
    if known.rig.actuator is not None and now.lead is not None:
        u, u_error = now.lead.delivery.mean, lead.input_error(known.rig.actuator, now.lead, h) / units[n:]
    radius = gaussian_radius(n, _samples(known))
    enclosure = enclose(
        prior,
        old,
        hold_bounds(prior.centre[:, :n], jnp.where(first, 0, h)),
        sensors,
        u / units[n:],
        reading.y * sensors.per_unit,
        is_valid=reading.is_valid,
        radius=radius,
        sample_time=h,
        u_error=u_error,
    )
    return enclosed(prior, enclosure, radius), enclosure


def _measured(known: Known, reading: SensorData, estimate: Float[Array, " n"]) -> Measured | None:
    """By least squares, if there are sensors enough. The `estimate` stands in for a faulty reading."""
    (C, per_unit, variance), (n, m) = scaled_sensors(known), known.B.shape
    if len(C) < n:
        return None
    inverse = eye = jnp.eye(n)
    if known.rig.C is not None:
        weighted = C.T * jnp.maximum(smallest(variance, 0) / variance, _LEAST_TRUST if len(C) > n else 1)
        inverse = solve(weighted @ C + jnp.finfo(C.dtype).eps * eye, weighted)
    # Any sample may begin a fallback, whose state and input at any later one are then a Gaussian vector.
    noise = gaussian_radius(n + m, _samples(known) ** 2 / 2) * cholesky(inverse * variance @ inverse.T)
    is_whole = (norm(inverse @ C - eye) < CLEARANCE / 10) & (highest(lengths(noise)) < 1)
    return Measured(jnp.where(reading.is_valid, inverse @ (reading.y * per_unit), estimate), noise, is_whole)


def _widening(known: Known, size: int) -> Float[Array, ""]:
    """The factor for which a `Model`'s bound on so many numbers holds all through a run with noise."""
    return jnp.where(noise_level(known) > 0, gaussian_radius(size, _samples(known)) / CONFIDENCE, 1)


def _samples(known: Known) -> Float[Array, ""]:
    return known.rig.duration / hold_time(known) + 1
