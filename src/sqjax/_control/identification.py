"""Estimating [A B d] of dx/dt = Ax + Bu + d from windows of measured states.

Weighted by a hat function w that rises over one window and falls over the next, the plant's equation is

    mean of x over this window - mean of x over the last = A int(wx) + B int(wu) + d int(w).

That is exact whatever the input was, so neither the filter nor saturation biases it, and no stabilising first
gain is needed. Every sample enters it, which averages the sensors' noise. Noise in the regressor, and
feedback of that noise, would still bias least squares. So the equations are projected onto instruments that
know nothing of the noise: the exploration's own sines and cosines, and a constant (Soderstrom and Stoica,
Instrumental Variable Methods for System Identification, 1983). Once the exploration has stopped, a plant at
rest adds nothing, and loses nothing.

All is in scaled states z = x / scale, with the regressor [z, u / input unit, 1].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sqjax._control.known import Known, Observation, prior_error, prior_model
from sqjax._control.optimum import draws_for
from sqjax._numerics.algebra import divide, dot, highest, norm, resolution, root, sine
from sqjax._numerics.hold import from_trapezoid, to_trapezoid
from sqjax._numerics.least_squares import (
    Evidence,
    Reduced,
    add_row,
    no_evidence,
    posterior,
    reduce,
    share_beyond,
)
from sqjax._numerics.ties import has_digits_to_spare

# With no bound, an entry is taken to be about this many times 1 / window from its guess: a faster plant could
# not be told from such windows.
_DOUBT = 0.5
# A bound counts as this many standard deviations, as it would if the error were uniform.
_BOUND = 3**0.5
# A model is refuted by a misfit of this many standard deviations, which chance gives once in 5e8 windows, and
# of more than this share of the data, which the rule of integration may leave.
_REFUTED, _NEGLIGIBLE = 6.0, 1e-5
# Without exploration, a window is taken only if the state moves this many times as fast as the noise
# suggests. Such a window has no instrument, and biases the fit by about the inverse square: 0.1%.
_INFORMATIVE = 30.0
# Errors are smooth if this much larger within the instruments' band than outside it; a sensor's noise is
# smaller there. After this many tau that counts for at most a factor of two. Both are judgements.
_SMOOTH, _LONG = 3.0, 10.0
# The weight of the latest window in the running mean that is watched for a change. A smaller one would see a
# smaller change under noise, and see it later.
_MEAN_WEIGHT = 1 / 16
# A saturated input is collinear with the offset. A prior of 1 / (this T) parts them, and biases no entry.
_RIDGE = 1e-4
# The instruments' dither repeats after a prime number of windows, which are counted away from round-off.
_DITHER_PERIOD, _OFF_A_TIE = 251, 0.1234


class Window(NamedTuple):
    """Integrals of [z, u] since the window opened."""

    once: Float[Array, " size"]
    twice: Float[Array, " size"]


class Fit(NamedTuple):
    """theta, for which dz/dt = theta [z, u, 1]. Under sampling it is that of the trapezoidal rule."""

    theta: Float[Array, "n size"]
    errors: Float[Array, "draws n size"]  # draws of its error
    noise: Float[Array, " n"]  # of one equation, in the band of the instruments
    scatter: Float[Array, " n"]  # of one equation, in all; negative before the first fit


class Data(NamedTuple):
    evidence: Evidence
    fit: Fit
    opening: Float[Array, " n"]
    rising: Float[Array, " width"]  # the last window's half of the next equation
    closed: Float[Array, ""]  # when that window ended
    latest: Float[Array, " width"]  # the last equation, as [regressor, target]
    mean: Float[Array, " width"]  # the running mean of those
    span: Float[Array, ""]  # the time that the evidence covers
    unfitted: Float[Array, ""]  # of that, how much came after the last fit


def units(known: Known) -> Float[Array, " size"]:
    """Of the regressor. An input's unit moves the state by its scale in one tau."""
    reach = root(jnp.sum((known.B / known.scale[:, None]) ** 2, axis=0)) * known.rig.time_scale
    return jnp.concatenate([known.scale, divide(1, reach, otherwise=1.0), jnp.ones(1)])


def instrument_count(known: Known) -> int:
    return 1 + (
        0 if known.exploration is None else len(known.exploration.instrument_frequencies(len(known.B)))
    )


def start(known: Known) -> tuple[Window, Data]:
    n, size, zero = len(known.B), sum(known.B.shape) + 1, jnp.zeros(())
    fit = Fit(
        to_scaled(known, prior_model(known)), jnp.zeros((draws_for(n), n, size)), jnp.zeros(n), -jnp.ones(n)
    )
    row, evidence = jnp.zeros(size + n), no_evidence(size, n, instrument_count(known))
    return Window(row[: size - 1], row[: size - 1]), Data(
        evidence, fit, row[:n], row, zero, row, row, zero, zero
    )


def to_scaled(known: Known, model: Array) -> Array:
    return model * units(known) / known.scale[:, None]


def window_rate(known: Known, window: Window, now: Observation) -> Window:
    return Window(jnp.concatenate([now.x, now.u]) * (1 / units(known)[:-1]), window.once)


def open_window(known: Known, data: Data, now: Observation) -> Data:
    """After a gap in the measurements, the last window's half does not join this one's."""
    return data._replace(
        opening=now.x * (1 / known.scale), rising=jnp.where(now.t == data.closed, data.rising, 0)
    )


def close_window(
    known: Known, data: Data, window: Window, now: Observation, T: Array
) -> tuple[Data, Array, Array]:
    """The equation of the hat that ends now, as [regressor, target] for a weight of one, and its weight."""
    n, z, (once, twice) = len(known.B), now.x * (1 / known.scale), window
    if (h := known.rig.sample_time) is not None:
        # Heun's method leaves this out of the trapezoidal rule's second integral.
        twice += jnp.pad(h**2 / 4 * (z - data.opening), (0, len(twice) - n))
    falling = jnp.concatenate([twice / T, T[None] / 2, once[:n] / T - data.opening])
    rising = jnp.concatenate([once - twice / T, T[None] / 2, z - once[:n] / T])
    row = data.rising + falling
    return data._replace(rising=rising, closed=now.t), row / row[len(once)], row[len(once)]


def is_exact(fit: Fit, T: Array) -> Bool[Array, ""]:
    """Whether the equations hold to eleven digits of the states' scales, which no sensor's would."""
    return highest(fit.scatter) * T < resolution(T) ** 0.8


def is_informative(data: Data, row: Array) -> Bool[Array, ""]:
    n = len(data.opening)
    return (data.fit.scatter[0] < 0) | (norm(row[-n:]) > _INFORMATIVE * norm(data.fit.scatter))


def has_changed(data: Data, row: Array, span: Array, T: Array) -> tuple[Data, Bool[Array, ""]]:
    """Whether the latest equations refute the fit, by either of two tests.

    The running mean of their errors shows a bias under noise. For exact data, the difference of two equations
    is free of the offset, and so shows a change however small the state has become.
    """
    (theta, errors, noise, scatter), n = jax.lax.stop_gradient(data.fit), len(data.opening)
    row, span, T = jax.lax.stop_gradient((row, span, T))

    def refutes(row: Array, variance: Array) -> Array:
        spread = jnp.sum(dot(errors, row[:-n]) ** 2, axis=0) / len(errors)
        floor = _NEGLIGIBLE * dot(jnp.abs(theta), jnp.abs(row[:-n]))
        return jnp.any(jnp.abs(row[-n:] - dot(theta, row[:-n])) > _REFUTED * root(variance + spread) + floor)

    mean = data.mean + _MEAN_WEIGHT * (row * span / T - data.mean)
    # With room to spare, since a false alarm drops all the evidence.
    round_off = (
        1e3
        * resolution(T)
        * (highest(jnp.abs(row[:n])) / span + dot(jnp.abs(theta[:, :-1]), jnp.abs(row[: -n - 1])))
    )
    by_mean = refutes(mean, 2 * (_MEAN_WEIGHT * scatter) ** 2 + noise**2 + round_off**2)
    by_difference = is_exact(data.fit, T) & refutes(row - data.latest, round_off**2)
    return data._replace(latest=row, mean=mean), (scatter[0] >= 0) & (by_mean | by_difference)


def forget_all(known: Known, data: Data) -> Data:
    """Start afresh from the next window, which the change does not straddle."""
    return start(known)[1]._replace(
        closed=data.closed, fit=data.fit._replace(scatter=-jnp.ones_like(data.opening))
    )


def take(
    known: Known, data: Data, row: Array, t: Array, span: Array, T: Array, level: Array, keep: Array
) -> Data:
    """Add the equation of the hat that peaks at t, with the weight span / T."""
    instruments = jnp.ones(1)
    if known.exploration is not None:
        waves = known.exploration.instruments(t, len(known.B), known.rig.time_scale)
        # Over a short time the sines are collinear. Without a dither, round-off would decide what they span.
        count = jnp.floor(jax.lax.stop_gradient(t / span) + _OFF_A_TIE) % _DITHER_PERIOD
        dither = resolution(T) ** 0.3 * sine(count**2 * np.sqrt(np.arange(len(waves)) + 0.5).astype(T.dtype))
        instruments = jnp.concatenate([instruments, level * (waves + dither)])
    # A state far beyond its scale must not drown the rest of the data in its round-off.
    weight = span / T / jnp.maximum(highest(jnp.abs(row[: len(known.B)])), 1)
    evidence = add_row(data.evidence, jnp.concatenate([instruments, weight * row]), keep, level > 0)
    return data._replace(evidence=evidence, span=keep * data.span + span, unfitted=data.unfitted + span)


def refit(known: Known, data: Data, model: Array, T: Array) -> tuple[Fit, Array, Array, Bool[Array, ""]]:
    """The fit, its [A B d] in the user's units, draws of that one's error, and if it refutes `model`."""
    (n, m), h, evidence = known.B.shape, known.rig.sample_time, data.evidence
    # White noise v on the states puts dv/dt - Av into an equation, whose power at w goes as w^2 + |A|^2.
    own_rate = norm(to_scaled(known, model)[:, :n]) ** 2 / n + known.rig.time_scale**-2
    colour = jnp.minimum((_frequencies(known, data.span) * T) ** 2, 1)
    table = evidence.table[:, instrument_count(known) :]
    # The target is a difference of states over T, and so has their round-off over T.
    round_off = has_digits_to_spare(T) * resolution(T) * norm(table[:, :n]) / (T * root(evidence.rows) + T)
    flat = jnp.minimum(own_rate * T**2, 1)
    reduced = reduce(evidence, instrument_count(known), colour, flat, _RIDGE * T, round_off)
    # An estimate of the noise from few equations is itself uncertain. This is about how far Student's t
    # exceeds the normal law at four standard deviations.
    noise = reduced.noise * (1 + 4 / reduced.spare)
    # A smooth error, as from a nonlinearity, does not average out, and in a short time is mostly fitted.
    rough = root(jnp.sum(evidence.residual) / jnp.maximum(evidence.rows - len(evidence.table), 1))
    smooth = divide(norm(reduced.noise) * root(reduced.in_band), _SMOOTH * rough, otherwise=jnp.inf)
    noise *= jnp.clip(smooth, 1, 1 + divide(_LONG * known.rig.time_scale, data.span))
    # For exact data this is all, so neither the fit's errors nor any decision follows their residuals.
    noise += resolution(T) * norm(reduced.R[:, :n]) / (T * root(evidence.rows) + T)
    reduced = reduced._replace(noise=noise + jnp.finfo(T.dtype).tiny ** 0.25)
    model, guess = to_scaled(known, model), to_scaled(known, prior_model(known))
    loose, tight = _doubts(known, T)
    if h is not None:
        # The prior is moved to the trapezoidal rule's terms by the best estimate so far, which may be wrong.
        shift = to_trapezoid(model[:, :n], h) @ model - model
        loose, tight = (
            doubt + jnp.abs(shift) / 2 + _NEGLIGIBLE * h / known.rig.time_scale**2 for doubt in (loose, tight)
        )
        guess, model = guess + shift, model + shift

    draws = np.random.RandomState(0).standard_normal((draws_for(n), n, n + m + 1)).astype(T.dtype)

    def fit_within(doubt: Array) -> tuple[Array, Array]:
        each_state = jax.vmap(posterior, (None, 1, 0, 0, 0, 1), (0, 1))
        return each_state(reduced.R, reduced.y, reduced.noise, guess, doubt, jnp.asarray(draws))

    if known.prior is None:
        theta, errors = fit_within(tight)
    else:
        # Data may overrule the prior's bounds.
        thetas, errors = jax.vmap(fit_within)(jnp.stack([tight, loose]))
        overruled = _refutes(reduced, thetas[0], free_offset=False)
        theta, errors = (jnp.where(overruled, both[1], both[0]) for both in (thetas, errors))

    missed = (
        jnp.sum((table[:, : n + m + 1] @ theta.T - table[:, n + m + 1 :]) ** 2, axis=0) + evidence.residual
    ) / jnp.maximum(evidence.rows - n - m - 1, 1)
    scatter = root(share_beyond(round_off, missed) * missed + round_off**2)
    fit = Fit(theta, errors, reduced.noise * root(reduced.in_band), scatter)
    exact = jnp.eye(n) if h is None else from_trapezoid(theta[:, :n], h)
    per_unit = known.scale[:, None] / units(known)
    return (
        fit,
        exact @ theta * per_unit,
        exact @ errors * per_unit,
        _refutes(reduced, model, free_offset=True),
    )


def _frequencies(known: Known, span: Array) -> Array:
    """Of each instrument, once it is made orthogonal to those before it over a `span` of time."""
    if known.exploration is None:
        return jnp.zeros(1)
    own = jnp.append(0, known.exploration.instrument_frequencies(len(known.B)))
    return jnp.maximum(own, divide(np.pi * jnp.arange(len(own)), span))


def _doubts(known: Known, T: Array) -> tuple[Array, Array]:
    """The standard deviation of each entry before any data: with A free, and within the prior's bounds."""
    (n, m), prior = known.B.shape, known.prior
    stated, free = to_scaled(known, prior_error(known)) / _BOUND, jnp.full((n, n + m + 1), _DOUBT / T)
    is_b_told = prior is None or prior.B is None
    loose = free.at[:, n:-1].set(0 if is_b_told else 1 / known.rig.time_scale)
    A = free if prior is None or prior.A_error is None else stated
    B = stated if is_b_told or prior is None or prior.B_error is not None else loose
    offset = free if prior is None or prior.offset_error is None or known.rig.load is not None else stated
    return loose, jnp.hstack([A[:, :n], B[:, n:-1], offset[:, -1:]])


def _refutes(reduced: Reduced, theta: Array, *, free_offset: bool) -> Bool[Array, ""]:
    R, y, noise, *_ = jax.lax.stop_gradient(reduced)
    missed = R @ jax.lax.stop_gradient(theta).T - y
    if free_offset:
        missed -= R[:, -1:] * divide(R[:, -1] @ missed, R[:, -1] @ R[:, -1])
    allowed = (len(R) + _REFUTED**2) * noise**2 + _NEGLIGIBLE**2 * jnp.sum(y**2)
    return jnp.any(jnp.sum(missed**2, axis=0) > allowed)
