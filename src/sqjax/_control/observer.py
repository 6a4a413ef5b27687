"""An extended Kalman filter on the state, the prior's uncertain entries and the offset.

In scaled states, with [A B d] = prior + sum of delta_i generator_i and Psi the integral of exp(As) over a
sample:

    x+ = x + Psi (Ax + Bu + d) + w,    delta+ = delta,    y = Cx + v

The joint filter is that of Ljung (IEEE Transactions on Automatic Control 24, 1979). A filter whose model is
wrong grows too sure of it. So when an innovation, or their running mean, is far larger than its covariance
allows, that share of the first covariance is added back which explains it. The same rule answers a
nonlinearity, a load that arrives and a plant that changes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sqjax._control.known import Known, prior_error, prior_generators, prior_model
from sqjax._control.situation import Delivery, Input, Model, State
from sqjax._numerics.algebra import cholesky, divide, dot, highest, resolution, root, symmetric
from sqjax._numerics.hold import hold_integral
from sqjax._numerics.kalman import measurement_update

# A `Model` spans this many standard deviations, which one Gaussian number passes once in 16,000 draws.
CONFIDENCE = 4.0
# The standard deviation of a number that is uniform in [-1, 1]. The estimate stays within twice the bounds.
_UNIFORM, _LEEWAY = 3**-0.5, 2.0
# An offset that is not stated is taken to move its state by about this share of its scale in one tau. More
# would follow a load sooner, and leave A and B less certain.
_UNSTATED_OFFSET = 0.1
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


class ObserverState(NamedTuple):
    mean: Float[Array, " size"]  # the scaled state, then delta
    covariance: Float[Array, "size size"]
    bias: Float[Array, " p"]  # the running mean of the innovations, each in its own standard deviations
    misfit: Float[Array, " n"]


class ScaledSensors(NamedTuple):
    C: Float[Array, "p n"]  # on scaled states, with rows of unit length
    per_unit: Float[Array, " p"]  # the factor that scales a reading so
    variance: Float[Array, " p"]


def start_observer(known: Known) -> ObserverState:
    """The first state is not told: it is about one scale from the operating point.

    An offset with no bound may be there from the start, and move its state by its size in one tau. One that
    was thought smaller than it is would be taken for an error in A.
    """
    n, size = len(known.B), len(known.B) + len(_generators(known))
    offsets = jnp.ones(n)
    if (known.prior is None or known.prior.offset_error is None) and known.rig.load is None:
        offsets = known.rig.size / known.scale / _UNSTATED_OFFSET
    variance = jnp.concatenate([jnp.ones(n), (_UNIFORM * jnp.append(jnp.ones(size - 2 * n), offsets)) ** 2])
    return ObserverState(
        jnp.zeros(size), jnp.diag(variance), jnp.zeros(len(scaled_sensors(known).C)), jnp.zeros(n)
    )


def observe(
    known: Known,
    state: ObserverState,
    u: Input,
    y: Array,
    *,
    first: Array,
    delivery: Delivery | None = None,
    is_frozen: Array | None = None,
) -> tuple[ObserverState, ObserverState]:
    """The state one sample on, before and after the measurement y. u is the input, or the `delivery`'s mean.

    While it `is_frozen`, A and B keep their estimates and their doubt, as in Schmidt's consider filter.
    """
    n, (C, per_unit, variance), tau = len(known.B), scaled_sensors(known), known.rig.time_scale
    assert known.rig.sample_time is not None
    h, generators = jnp.where(first, 0, known.rig.sample_time), _generators(known)
    mean, P = state.mean, state.covariance
    model, z = _scaled_model(known, generators, mean[n:]), mean[:n]
    Psi = hold_integral(model[:, :n], h)
    B, timing, early = model[:, n:-1], _timing_count(known), z
    if delivery is not None:
        early = z + dot(B, delivery.early)
        if delivery.slopes is not None:
            u = u + jnp.sum(mean[n : n + timing].reshape(2, -1) * delivery.slopes, axis=0)
    rest = jnp.append(u, 1)
    change = dot(Psi, dot(model, jnp.concatenate([early, rest])))
    by_delta = Psi @ dot(generators, jnp.concatenate([early + change / 2, rest])).T
    if delivery is not None and delivery.slopes is not None:
        by_delta = jnp.hstack([*(Psi @ B * slopes for slopes in delivery.slopes), by_delta[:, timing:]])

    top = jnp.hstack([jnp.eye(n) + Psi @ model[:, :n], by_delta])
    moved = top @ P
    P = jnp.block([[moved @ top.T, moved[:, n:]], [moved[:, n:].T, P[n:, n:]]])
    mean = jnp.concatenate([z + change, mean[n:]])

    offsets = jnp.sum(generators[-n:, :, -1], axis=0)
    walk = (_OFFSET_RATE / tau) ** 4 * jnp.mean(variance) * h**2 * divide(1, offsets**2)
    P += jnp.diag(jnp.concatenate([jnp.full(n, resolution(h) ** 1.25), jnp.zeros(len(generators) - n), walk]))
    if known.rig.disturbance is not None:
        pushed = Psi * (known.rig.disturbance / known.scale * _UNIFORM)
        spread = jnp.maximum(1, _CORRELATION_TIME * tau / known.rig.sample_time) * pushed @ pushed.T
        P += jnp.pad(spread, (0, len(generators)))

    is_physical = jnp.any(generators[:-n] != 0, axis=(0, 2)) | jnp.any(known.B != 0, axis=1)
    terms = dot(jnp.abs(model[:, :-1]), jnp.abs(jnp.concatenate([z, u])))
    bent = Psi * (_BEND * is_physical * terms * jnp.minimum(highest(jnp.abs(z)), 1))
    if delivery is not None and delivery.bend is not None:
        bent = jnp.hstack([bent, Psi @ B * jnp.sum(delivery.bend, axis=0)])
    P += jnp.pad(bent @ bent.T, (0, len(generators)))

    # The first covariance of delta, carried through this sample, and a rate of error in every state.
    renewed = _UNIFORM * jnp.vstack([by_delta, jnp.eye(len(generators))])
    is_held = None if is_frozen is None else is_frozen & _is_parameter(known)
    if is_held is not None:
        renewed = jnp.where(is_held[n:], 0, renewed)
    anywhere = (_UNSTATED_OFFSET * h / tau) ** 2
    innovation = y * per_unit - dot(C, mean[:n])
    expected = jnp.sum((C @ P[:n, :n]) * C, axis=1) + variance
    bias = (1 - _MEAN_WEIGHT) * state.bias + _MEAN_WEIGHT * jnp.clip(
        innovation / root(expected), -_SURPRISE, _SURPRISE
    )
    excess = jnp.maximum(
        innovation**2 - _SURPRISE**2 * expected,
        (bias**2 - _SURPRISE**2 * _MEAN_WEIGHT / 2) * _MEAN_WEIGHT**2 * expected,
    )
    share = highest(divide(jnp.maximum(excess, 0), jnp.sum((C @ renewed[:n]) ** 2, axis=1) + anywhere))
    share = jnp.where(jnp.all(jnp.isfinite(y)), share, 0)
    predicted = ObserverState(mean, P, state.bias, state.misfit)
    P += jnp.minimum(share, 1) * renewed @ renewed.T + jnp.pad(
        share * anywhere * jnp.eye(n), (0, len(generators))
    )

    def update(row: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        return measurement_update(*both, C[row], (y * per_unit)[row], variance[row])[:2]

    mean, P = jax.lax.fori_loop(0, len(C), update, (mean, P))
    mean = jnp.concatenate([mean[:n], jnp.clip(mean[n:-n], -_LEEWAY, _LEEWAY), mean[-n:]])
    if is_held is not None:
        mean = jnp.where(is_held, predicted.mean, mean)
        P = jnp.where(is_held[:, None] & is_held, predicted.covariance, P)
    # What the surprise moved the state by was not predicted.
    unforeseen = jnp.where(share > 0, divide(jnp.abs(mean[:n] - predicted.mean[:n]), h), 0)
    misfit = jnp.maximum(MISFIT_KEPT * state.misfit, unforeseen)
    return predicted, ObserverState(mean, symmetric(P), bias, misfit)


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
    (n, m), scale, generators = known.B.shape, known.scale, _generators(known)
    per_unit = scale[:, None] / _units(known)
    model = _scaled_model(known, generators, state.mean[n:]) * per_unit
    skipped = n + _timing_count(known)
    factor = cholesky(state.covariance[skipped:, skipped:])
    directions = jnp.tensordot(factor, generators[skipped - n :], (0, 0)) * (CONFIDENCE * per_unit)
    x_error = CONFIDENCE * scale[:, None] * cholesky(state.covariance[:n, :n])
    return Model(model[:, :n], model[:, n : n + m], model[:, -1], directions, x_error, state.misfit * scale)


def _timing_count(known: Known) -> int:
    """With ranges, delta begins with where each input's delay and lag lie in theirs, to keep B free of that."""
    return 2 * known.B.shape[1] if known.rig.actuator is not None and known.rig.actuator.has_range else 0


def _is_parameter(known: Known) -> np.ndarray:
    """Which entries of the mean are neither the state nor the offset."""
    n = len(known.B)
    return np.pad(np.ones(len(_generators(known)) - n, bool), n)


def _units(known: Known) -> Array:
    return jnp.concatenate([known.scale, jnp.ones(known.B.shape[1] + 1)])


def _scaled_model(known: Known, generators: Array, delta: Array) -> Array:
    centre = prior_model(known) * _units(known) / known.scale[:, None]
    return centre + jnp.sum(delta[:, None, None] * generators, axis=0)


def _generators(known: Known) -> Array:
    """The prior's, in scaled states, with room for an offset that it does not state.

    Under sensors, a row that is exact and has no input, such as "the angle's rate is the speed", gets none:
    an offset there could not be told from an error in the unmeasured state.
    """
    n, rig = len(known.B), known.rig
    generators = prior_generators(known) * _units(known) / known.scale[:, None]
    unstated = jnp.full(n, _UNSTATED_OFFSET / rig.time_scale)
    if rig.C is not None:
        unstated *= jnp.any(prior_error(known) != 0, axis=1) | jnp.any(known.B != 0, axis=1)
    if rig.load is not None:
        unstated += rig.load / known.scale
    offsets = generators[-n:] + jnp.diag(unstated)[..., None] * jnp.eye(generators.shape[2])[-1]
    return jnp.concatenate([jnp.zeros((_timing_count(known), *offsets.shape[1:])), generators[:-n], offsets])


def scaled_sensors(known: Known) -> ScaledSensors:
    rig = known.rig
    C = jnp.diag(known.scale) if rig.C is None else rig.C * known.scale
    per_unit = 1 / root(jnp.sum(C**2, axis=1))
    # The floor keeps the covariance positive when the sensors are exact.
    variance = resolution(C) + (jnp.zeros(len(C)) if rig.noise is None else (rig.noise * per_unit) ** 2)
    return ScaledSensors(C * per_unit[:, None], per_unit, variance)
