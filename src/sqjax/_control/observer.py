"""An extended Kalman filter on the state and on the `unknowns`, delta.

In scaled states, with Psi the integral of exp(As) over a sample:

    x+ = x + Psi (Ax + Bu + d) + w,    delta+ = delta,    y = Cx + v

The joint filter is that of Ljung (IEEE Transactions on Automatic Control 24, 1979). A filter whose model is
wrong grows too sure of it. So when an innovation, or their running mean, is far larger than its covariance
allows, that share of the first covariance is added back which explains it. The same rule answers a
nonlinearity, a load that arrives and a plant that changes.

If by its `standing` no constant model fits, it starts afresh as a plain Kalman filter on the last good model.
What that model lacks is then taken for white noise and a walking offset in each input.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._control.known import Known
from sqjax._control.scales import input_scale
from sqjax._control.situation import Delivery, HiddenStates, Input, Model, State
from sqjax._control.standing import Standing, judged, start_standing
from sqjax._control.unknowns import (
    UNSTATED_OFFSET,
    column_units,
    has_few_sensors,
    offset_shape,
    offset_sizes,
    parameter_entries,
    scaled_generators,
    scaled_model,
    scaled_sensors,
    seen_or_stated,
    stated_share,
    timing_count,
    unseen_offsets,
)
from sqjax._numerics.algebra import cholesky, divide, dot, highest, resolution, root, solve, symmetric
from sqjax._numerics.hold import hold_integral
from sqjax._numerics.kalman import measurement_update
from sqjax._numerics.ties import reaches
from sqjax._plant.sets import Ellipsoid
from sqjax._xla.branching import when

# A `Model` spans this many standard deviations, which one Gaussian number passes once in 16,000 draws.
CONFIDENCE = 4.0
# The standard deviation of a number that is uniform in [-1, 1]. The estimate stays within twice the bounds.
_UNIFORM, _LEEWAY = 3**-0.5, 2.0
# The innovation gate: a surprise is past this many standard deviations, by chance once in 5e8 samples.
_SURPRISE = 6.0
# The weight of the latest innovation in their running mean, and what is left of the misfit after a sample.
# They remember 20 samples and 5.
_MEAN_WEIGHT, MISFIT_KEPT = 0.05, 0.8
# The offset's random walk is sized so that, against the sensors' noise, it is followed at this rate, in 1 /
# tau: a quarter of the default rate of integral action.
_OFFSET_RATE = 0.5
# A disturbance that varies is taken to stay alike for this share of tau, as the default `random` one does.
_CORRELATION_TIME = 0.1
# At its scale, a plant is taken to depart from any linear model by this share of each rate's terms, and
# nearer in as the square. With exact sensors, the first few samples would otherwise be fitted to every digit.
_BEND = 0.002
# On a fixed model, each input's noise moves the state by its scale in one tau, and each state's own by this
# share of that. The input's offset is followed at the rate below, in 1 / tau. These and the next are
# judgements, tried on benchmarks/campaigns/hardware.py.
_STATE_NOISE, _FIXED_OFFSET_RATE = 0.1, 2.5
# This share of that offset is cancelled, by at most the second of the input's scale. A dead zone's offset is
# small. A delay's grows with the input, and cancelling it would feed an oscillation.
_CANCELLED, _MOST_CANCELLED = 0.7, 0.5
# It also starts afresh when a reading jumps by this share of its size, as into or out of a fault. The
# state starts from its last estimate, unless the run is younger than tau or that is past the second
# number of scales.
_JUMP, _PLAUSIBLE = 0.5, 2.0
# A frozen model's doubt is taken to act on states and inputs at this share of their scales. Their present
# values would tie the filter's gain to the noise, and bias the offset.
_TYPICAL = 0.3


class ObserverState(NamedTuple):
    mean: Float[Array, " size"]  # the scaled state, then delta
    covariance: Float[Array, "size size"]
    bias: Float[Array, " p"]  # the running mean of the innovations, each in its own standard deviations
    misfit: Float[Array, " n"]
    standing: Standing


def start_observer(known: Known) -> ObserverState:
    """The first state is not told: it is about one scale from the operating point, or within the ellipsoid.

    An offset with no bound may be there from the start, and move its state by its size in one tau. One that
    was thought smaller than it is would be taken for an error in A.
    """
    n, count, scale = len(known.B), len(scaled_generators(known)) - len(known.B), known.scale
    states, shape = jnp.eye(n), offset_shape(known)
    offsets = _UNIFORM * (jnp.eye(n) if shape is None else shape)
    if (known.prior is None or known.prior.offset_error is None) and known.rig.load is None:
        offsets *= known.rig.size / scale / UNSTATED_OFFSET
    if has_few_sensors(known) and isinstance(region := known.rig.guarded or known.rig.safe_set, Ellipsoid):
        states = solve(region.S * scale * scale[:, None], states)
    P = jax.scipy.linalg.block_diag(states, _UNIFORM**2 * jnp.eye(count), offsets @ offsets.T)
    bias = jnp.zeros(len(scaled_sensors(known).C))
    return ObserverState(jnp.zeros(len(P)), P, bias, jnp.zeros(n), start_standing(count))


def observe(
    known: Known,
    state: ObserverState,
    u: Input,
    y: Array,
    *,
    t: Array,
    delivery: Delivery | None = None,
    is_frozen: Array | None = None,
) -> tuple[ObserverState, ObserverState]:
    """The state one sample on, before and after the measurement y. u is the input, or the `delivery`'s mean.

    While it `is_frozen`, A and B keep their estimates and their doubt, whose effect counts as noise.
    """
    n, (C, per_unit, variance), tau = len(known.B), scaled_sensors(known), known.rig.time_scale
    assert known.rig.sample_time is not None
    first = t == 0
    h, y, is_fixed = jnp.where(first, 0, known.rig.sample_time), y * per_unit, state.standing.is_contradicted
    predicted, by_delta = _predict(known, state, u, h, delivery, is_frozen)
    mean, P, count = predicted.mean, predicted.covariance, by_delta.shape[1]

    # The first covariance of delta, carried through this sample, and a rate of error in every state.
    renewed = _UNIFORM * jnp.vstack([by_delta, jnp.eye(count)])
    if has_few_sensors(known):
        renewed = jnp.hstack([renewed[:, :-n], renewed[:, -n:] @ seen_or_stated(known)])
    if is_frozen is not None:
        renewed = jnp.where(is_frozen & parameter_entries(known)[n:], 0, renewed)
    anywhere = (UNSTATED_OFFSET * h / tau) ** 2
    innovation = y - dot(C, mean[:n])
    expected = jnp.sum((C @ P[:n, :n]) * C, axis=1) + variance
    bias = (1 - _MEAN_WEIGHT) * state.bias + _MEAN_WEIGHT * jnp.clip(
        innovation / root(expected), -_SURPRISE, _SURPRISE
    )
    excess = jnp.maximum(
        innovation**2 - _SURPRISE**2 * expected,
        (bias**2 - _SURPRISE**2 * _MEAN_WEIGHT / 2) * _MEAN_WEIGHT**2 * expected,
    )
    share = highest(divide(jnp.maximum(excess, 0), jnp.sum((C @ renewed[:n]) ** 2, axis=1) + anywhere))
    share = jnp.where(jnp.all(jnp.isfinite(y)) & ~is_fixed, share, 0)
    P += jnp.minimum(share, 1) * renewed @ renewed.T + jnp.pad(share * anywhere * jnp.eye(n), (0, count))

    mean, P = _correct(known, mean, P, y)
    kept = jnp.clip(mean[n:-n], -_LEEWAY, _LEEWAY)
    # A model that is held at its bound does little harm, unless the estimate of a hidden state rests on it.
    is_held = has_few_sensors(known) & (jnp.abs(mean[n:-n]) > _LEEWAY)
    standing = judged(state.standing, mean[n:-n] - predicted.mean[n:-n], kept, is_held, share > 0, h / tau)
    # What the surprise moved the state by was not predicted.
    unforeseen = jnp.where(share > 0, divide(jnp.abs(mean[:n] - predicted.mean[:n]), h), 0)
    misfit = jnp.maximum(MISFIT_KEPT * state.misfit, unforeseen)
    updated = ObserverState(
        jnp.concatenate([mean[:n], kept, mean[-n:]]), symmetric(P), bias, misfit, standing
    )
    far = _JUMP * jnp.maximum(highest(jnp.abs(dot(C, predicted.mean[:n]))), 1)
    has_jumped = jnp.any(innovation**2 > jnp.maximum(_SURPRISE**2 * expected, far**2))
    restarts = (standing.is_contradicted & ~is_fixed) | (has_jumped & ~first)
    if is_frozen is not None:
        standing = standing._replace(good=jnp.where(is_frozen & restarts, kept, standing.good))
    return predicted, when(restarts, lambda: _afresh(known, standing, predicted.mean[:n], y, t), updated)


def _correct(
    known: Known, mean: Array, P: Array, y: Float[Array, " p"], *, joseph: bool = False
) -> tuple[Array, Array]:
    C, _, variance = scaled_sensors(known)

    def update(row: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        return measurement_update(*both, C[row], y[row], variance[row], joseph=joseph)[:2]

    return jax.lax.fori_loop(0, len(C), update, (mean, P))


def _predict(
    known: Known, state: ObserverState, u: Input, h: Array, delivery: Delivery | None, is_frozen: Array | None
) -> tuple[ObserverState, Float[Array, "n count"]]:
    """After the time h, and the slope of that state in delta."""
    n, tau, rig, generators = len(known.B), known.rig.time_scale, known.rig, scaled_generators(known)
    assert rig.sample_time is not None
    z, delta, P = state.mean[:n], state.mean[n:], state.covariance
    model = scaled_model(known, generators, delta)
    Psi, B, start, slopes = hold_integral(model[:, :n], h), model[:, n:-1], z, delivery and delivery.slopes
    if delivery is not None:
        start = z + dot(B, delivery.early)
    if slopes is not None:
        u = u + jnp.sum(delta[: slopes.size].reshape(slopes.shape) * slopes, axis=0)
    rest = jnp.append(u, 1)
    change = dot(Psi, dot(model, jnp.concatenate([start, rest])))
    by_delta = Psi @ dot(generators, jnp.concatenate([start + change / 2, rest])).T
    if slopes is not None:
        by_delta = jnp.hstack([Psi @ B * slopes[0], Psi @ B * slopes[1], by_delta[:, slopes.size :]])

    if is_frozen is not None:
        is_parameter = parameter_entries(known)
        by_delta = jnp.where(is_frozen & is_parameter[n:], 0, by_delta)
        P = jnp.where(is_frozen & (is_parameter[:, None] != is_parameter), 0, P)

    top = jnp.hstack([jnp.eye(n) + Psi @ model[:, :n], by_delta])
    moved = top @ P
    P = jnp.block([[moved @ top.T, moved[:, n:]], [moved[:, n:].T, P[n:, n:]]])

    # The noise of the rates, and then the offsets' walk.
    is_physical = jnp.any(generators[:-n] != 0, axis=(0, 2)) | jnp.any(known.B != 0, axis=1)
    terms, sizes = dot(jnp.abs(model[:, :-1]), jnp.abs(jnp.concatenate([z, u]))), offset_sizes(known)
    variances = (_BEND * is_physical * terms * jnp.minimum(highest(jnp.abs(z)), 1)) ** 2
    if rig.disturbance is not None:
        repeats = jnp.maximum(1, _CORRELATION_TIME * tau / rig.sample_time)
        variances += repeats * (rig.disturbance / known.scale * _UNIFORM) ** 2
    lacking = state.standing.is_contradicted / (tau * rig.sample_time)
    variances += lacking * _STATE_NOISE**2 * (sizes > 0)
    per_effect = divide(1, jnp.sum(B**2, axis=0))
    of_inputs = lacking * per_effect
    if delivery is not None and delivery.bend is not None:
        of_inputs += jnp.sum(delivery.bend, axis=0) ** 2
    of_rates = jnp.diag(variances) + B * of_inputs @ B.T

    moves = divide(B, sizes[:, None]) * (_FIXED_OFFSET_RATE * h / tau)
    walk = (_OFFSET_RATE / tau) ** 4 * jnp.mean(scaled_sensors(known).variance) * h**2 * divide(1, sizes**2)
    of_offsets = jnp.diag(walk) if (shape := offset_shape(known)) is None else shape * walk @ shape.T
    of_offsets += moves * (lacking * per_effect) @ moves.T
    if is_frozen is not None:
        # What A and B may not learn, the offset must follow, or a set point would be missed.
        each = generators[:-n, :, :-1] * _TYPICAL * jnp.concatenate([jnp.ones(n), input_scale(known)])
        unlearnt = (
            is_frozen * jnp.einsum("kic,kl,ljc->ij", each, P[n:-n, n:-n], each) * (tau / rig.sample_time)
        )
        moves = (jnp.eye(n) - unseen_offsets(known)) * divide(h / tau, sizes)
        of_rates, of_offsets = of_rates + unlearnt, of_offsets + moves @ unlearnt @ moves.T
    P += jnp.pad(Psi @ of_rates @ Psi.T + resolution(h) ** 1.25 * jnp.eye(n), (0, len(delta)))
    P += jnp.pad(of_offsets, (len(delta), 0))
    return state._replace(mean=jnp.concatenate([z + change, delta]), covariance=P), by_delta


def _afresh(known: Known, standing: Standing, last: State, y: Float[Array, " p"], t: Array) -> ObserverState:
    """On the last good model and with the first doubt, since the state and the offset may be spoilt."""
    first, is_parameter, n = start_observer(known), parameter_entries(known), len(known.B)
    is_kept = reaches(t, known.rig.time_scale) & (highest(jnp.abs(last)) < _PLAUSIBLE)
    x, P = _correct(known, jnp.where(is_kept, last, 0), first.covariance[:n, :n], y, joseph=True)
    P = first.covariance.at[:n, :n].set(symmetric(P))
    return first._replace(
        mean=jnp.concatenate([x, standing.good, jnp.zeros(n)]),
        covariance=jnp.where(standing.is_contradicted & (is_parameter[:, None] | is_parameter), 0, P),
        standing=standing,
    )


def with_prior_model(known: Known, state: ObserverState) -> ObserverState:
    """The first model and its doubt, about the present state."""
    first, n = start_observer(known), len(known.B)
    return first._replace(
        mean=first.mean.at[:n].set(state.mean[:n]),
        covariance=first.covariance.at[:n, :n].set(state.covariance[:n, :n]),
    )


def estimated_state(known: Known, state: ObserverState) -> State:
    return state.mean[: len(known.B)] * known.scale


def estimated_model(known: Known, state: ObserverState) -> Model:
    (n, m), scale, generators = known.B.shape, known.scale, scaled_generators(known)
    per_unit, timing = scale[:, None] / column_units(known), timing_count(known)
    model = scaled_model(known, generators, state.mean[n:]) * per_unit
    factor = cholesky(state.covariance[n + timing :, n + timing :])
    directions = jnp.tensordot(factor, generators[timing:], (0, 0)) * (CONFIDENCE * per_unit)
    x_error = CONFIDENCE * scale[:, None] * cholesky(state.covariance[:n, :n])
    return Model(model[:, :n], model[:, n : n + m], model[:, -1], directions, x_error, state.misfit * scale)


def state_within_prior(known: Known, state: ObserverState) -> HiddenStates:
    """By regressing x on delta, whose bounds are far tighter than a Gaussian's tail."""
    n, mean, P = len(known.B), state.mean, state.covariance
    sizes = root(jnp.diag(P)[n:])[:, None]
    correlation = divide(P[n:, n:], sizes * sizes.T) + resolution(P) ** 0.5 * jnp.eye(len(sizes))
    slopes = divide(solve(correlation, divide(P[n:, :n], sizes)), sizes).T
    width = dot(jnp.abs(slopes), jnp.concatenate([jnp.ones(len(sizes) - n), stated_share(known)]))
    rest = root(jnp.diag(P)[:n] - jnp.sum(slopes * P[:n, n:], axis=1))
    return HiddenStates(*known.scale * jnp.stack([mean[:n] - dot(slopes, mean[n:]), width, rest]))


def against_offset(known: Known, state: ObserverState) -> Input:
    """On a fixed model, the input that cancels most of a small offset, as far as one can. Otherwise zero."""
    n = len(known.B)
    model = scaled_model(known, scaled_generators(known), state.mean[n:])
    B = model[:, n:-1]
    per_effect = divide(1, root(jnp.sum(B**2, axis=0)))
    B *= per_effect
    inverse = solve(B.T @ B + resolution(B) ** 0.5 * jnp.eye(B.shape[1]), B.T)
    u, most = -_CANCELLED * per_effect * dot(inverse, model[:, -1]), _MOST_CANCELLED * input_scale(known)
    return jnp.where(state.standing.is_contradicted, jnp.clip(u, -most, most), 0)
