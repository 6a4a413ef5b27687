"""Estimating [A B d] of dx/dt = Ax + Bu + d from windows of measured states.

Weighted by a hat function w that rises over one window and falls over the next, the plant's equation is

    mean of x over this window - mean of x over the last = A int(wx) + B int(wu) + d int(w).

That is exact whatever the input was, so neither the filter nor saturation biases it, and no stabilising first
gain is needed. The sensors' noise v enters it as about dv/dt - Av. So the equations are passed through the
filter 1 / (s + |A|), which leaves their errors nearly white. Least squares is then about as accurate as an
extended Kalman filter on the state and the model, and its work grows only as the square of the states.

A disturbance, or noise in the regressor, would still bias it. So the equations are projected onto instruments
that know nothing of either: the exploration's sines and cosines, a constant, and decaying exponentials for
the response to the start (Young, Recursive Estimation and Time-Series Analysis, 2011). Once the exploration
has stopped, a plant at rest adds nothing, and loses nothing.

All is in scaled states z = x / size, with the regressor [z, u / input unit, 1].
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
    project,
    weakest_excitation,
)
from sqjax._numerics.ties import has_digits_to_spare

# With no bound, an entry of A is taken to be about this many times 1 / tau from its guess, plus the rate that
# the last fit found. The offset is taken to be this share of that, and B to err by this share of its column.
_DOUBT, _OFFSET_SHARE, _B_DOUBT = 1.0, 0.3, 0.5
# States whose ranges are within this factor, in their sizes, count as moving alike.
_EVEN = 5.0
# A bound counts as this many standard deviations, as it would if the error were uniform.
_BOUND = 3**0.5
# A model is refuted by a misfit of this many standard deviations, which chance gives once in 5e8 windows, and
# of more than this share of the data, which the rule of integration may leave.
_REFUTED, _NEGLIGIBLE = 6.0, 1e-5
# Without exploration, a window is taken only if its equation stands this far out of the noise. Such a window
# has few instruments, and biases the fit by about the inverse square: 0.1%.
_INFORMATIVE = 30.0
# Errors are smooth if this much larger within the instruments' band than outside it. After this many tau that
# counts for at most a factor of two. Both are judgements.
_SMOOTH, _LONG = 3.0, 10.0
# The time constants of the exponential instruments, in tau.
_DECAYS = (0.1, 0.3, 1.0, 3.0, 10.0)
# Equations are weighed down beyond this many sizes, so that they do not drown the rest in their round-off.
_FAR = 10.0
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
    noise: Float[Array, " n"]  # of one whitened equation, with room for the error of that
    scatter: Float[Array, " n"]  # the same as it was seen, in all bands; negative before the first fit
    rate: Float[Array, ""]  # about |A|


class Data(NamedTuple):
    evidence: Evidence
    fit: Fit
    opening: Float[Array, " n"]
    rising: Float[Array, " width"]  # the last window's half of the next equation
    closed: Float[Array, ""]  # when that window ended
    latest: Float[Array, " width"]  # the last equation, as [regressor, target]
    carried: Float[Array, " width"]  # the whitening filter's state
    variance: Float[Array, ""]  # of the error in that, against one sample's
    span: Float[Array, ""]  # the time that the evidence covers
    unfitted: Float[Array, ""]  # of that, how much came after the last fit


def units(known: Known) -> Float[Array, " size"]:
    """Of the regressor. An input's unit moves the state by its size in one tau."""
    reach = root(jnp.sum((known.B / known.rig.size[:, None]) ** 2, axis=0)) * known.rig.time_scale
    return jnp.concatenate([known.rig.size, divide(1, reach, otherwise=1.0), jnp.ones(1)])


def start(known: Known) -> tuple[Window, Data]:
    n, size, zero = len(known.B), sum(known.B.shape) + 1, jnp.zeros(())
    guess = to_scaled(known, prior_model(known))
    fit = Fit(
        guess, jnp.zeros((draws_for(n), n, size)), jnp.zeros(n), -jnp.ones(n), _rate(known, guess[:, :n])
    )
    count = len(jax.eval_shape(lambda: _instruments(known, zero, zero, zero, zero)))
    row, evidence = jnp.zeros(size + n), no_evidence(size, n, count)
    return Window(row[: size - 1], row[: size - 1]), Data(
        evidence, fit, row[:n], row, zero, row, row, zero + 1, zero, zero
    )


def to_scaled(known: Known, model: Array) -> Array:
    return model * units(known) / known.rig.size[:, None]


def from_scaled(known: Known, theta: Array) -> Array:
    return theta * known.rig.size[:, None] / units(known)


def window_rate(known: Known, window: Window, now: Observation) -> Window:
    return Window(jnp.concatenate([now.x, now.u]) * (1 / units(known)[:-1]), window.once)


def open_window(known: Known, data: Data, now: Observation) -> Data:
    """After a gap in the measurements, the last window's half does not join this one's."""
    joins = now.t == data.closed
    return data._replace(
        opening=now.x * (1 / known.rig.size),
        rising=jnp.where(joins, data.rising, 0),
        carried=jnp.where(joins, data.carried, 0),
        variance=jnp.where(joins, data.variance, 1),
    )


def close_window(
    known: Known, data: Data, window: Window, now: Observation, elapsed: Array, T: Array
) -> tuple[Data, Array, Array, Array]:
    """The equation of the hat that ends now, as [regressor, target]; the same whitened; and its weight."""
    n, z, (once, twice) = len(known.B), now.x * (1 / known.rig.size), window
    if (h := known.rig.sample_time) is not None:
        # Heun's method leaves this out of the trapezoidal rule's second integral.
        twice += jnp.pad(h**2 / 4 * (z - data.opening), (0, len(twice) - n))
    falling = jnp.concatenate([twice / elapsed, elapsed[None] / 2, once[:n] / elapsed - data.opening])
    rising = jnp.concatenate([once - twice / elapsed, elapsed[None] / 2, z - once[:n] / elapsed])
    row = data.rising + falling
    data, white = _whiten(known, data._replace(rising=rising, closed=now.t), row / T, elapsed, T)
    return data, row / row[len(once)], white, row[len(once)]


def _whiten(known: Known, data: Data, row: Array, elapsed: Array, T: Array) -> tuple[Data, Array]:
    """The innovation of a Kalman filter for one state, which walks at the plant's rate and is read in noise.

    Variances are in units of the error in a window's mean, plus that of a window's disturbance.
    """
    if (h := known.rig.sample_time) is None:
        return data, row
    share = _noise_share(known, T)
    reading, before = share * T / elapsed, share * data.variance * T / h
    total = reading + before + share * data.fit.rate**2 * T * elapsed + 1 - share
    row, kept = row + data.carried, reading / total
    return data._replace(carried=kept * row, variance=(1 - kept) * h / elapsed), row * jax.lax.rsqrt(total)


def _noise_share(known: Known, T: Array) -> Array | float:
    """Of the stated errors in a window, the sensors' share. If none is stated, all are taken to be theirs."""
    if known.rig.disturbance is None:
        return 1.0
    noise = norm(_stated_noise(known, T)) ** 2
    return divide(noise, noise + norm(known.rig.disturbance / known.rig.size) ** 2, otherwise=1.0)


def _stated_noise(known: Known, T: Array) -> Float[Array, " n"]:
    """The error in a window's mean state, over T."""
    noise, h = known.rig.noise, known.rig.sample_time
    return (
        jnp.zeros(len(known.B))
        if noise is None or h is None
        else noise / known.rig.size * jnp.sqrt(h / T) / T
    )


def _rate(known: Known, A: Array) -> Float[Array, ""]:
    """|A|, as the root mean square of its singular values, and at least 1 / tau."""
    return root(jnp.sum(A**2) / len(A) + known.rig.time_scale**-2)


def is_exact(fit: Fit, T: Array) -> Bool[Array, ""]:
    """Whether the equations hold to eleven digits of the states' scales, which no sensor's would."""
    return highest(fit.scatter) * T < resolution(T) ** 0.8


def leaves_only_noise(known: Known, fit: Fit, T: Array) -> Bool[Array, ""]:
    """Whether the stated noise accounts for the equations' errors. It does before the first fit."""
    return norm(jnp.maximum(fit.scatter, 0)) <= _SMOOTH * norm(_stated_noise(known, T))


def error_bound(known: Known, fit: Fit, model: Array) -> Float[Array, "n size"]:
    """How far each entry may be from `model` without refuting the fit; inf if there is no fit."""
    spread = _REFUTED * root(jnp.mean(fit.errors**2, axis=0))
    bound = (jnp.abs(to_scaled(known, model) - fit.theta) + spread) * known.rig.size[:, None] / units(known)
    return jnp.where(fit.scatter[0] < 0, jnp.inf, bound)


def is_informative(data: Data, white: Array) -> Bool[Array, ""]:
    n = len(data.opening)
    return (data.fit.scatter[0] < 0) | (norm(white[-n:]) > _INFORMATIVE * norm(data.fit.scatter))


def has_changed(data: Data, row: Array, white: Array, span: Array, T: Array) -> tuple[Data, Bool[Array, ""]]:
    """Whether the latest equation refutes the fit, by either of two tests.

    The whitened one shows a bias under noise. For exact data, the difference of two equations is free of the
    offset, and so shows a change however small the state has become.
    """
    (theta, errors, noise, scatter, _), n = jax.lax.stop_gradient(data.fit), len(data.opening)
    row, white, span = jax.lax.stop_gradient((row, white, span))

    def refutes(row: Array, variance: Array) -> Array:
        spread = jnp.sum(dot(errors, row[:-n]) ** 2, axis=0) / len(errors)
        floor = _NEGLIGIBLE * dot(jnp.abs(theta), jnp.abs(row[:-n]))
        return jnp.any(jnp.abs(row[-n:] - dot(theta, row[:-n])) > _REFUTED * root(variance + spread) + floor)

    # With room to spare, since a false alarm drops all the evidence.
    terms = highest(jnp.abs(row[:n])) / span + dot(jnp.abs(theta[:, :-1]), jnp.abs(row[: -n - 1]))
    round_off = 1e3 * resolution(span) * terms
    by_size = refutes(white, noise**2 + scatter**2 + round_off**2)
    by_difference = is_exact(data.fit, T) & refutes(row - data.latest, round_off**2)
    return data._replace(latest=row), (scatter[0] >= 0) & (by_size | by_difference)


def forget_all(known: Known, data: Data) -> Data:
    """Start afresh from the next window, which the change does not straddle."""
    return start(known)[1]._replace(
        closed=data.closed, fit=data.fit._replace(scatter=-jnp.ones_like(data.opening))
    )


def take(
    known: Known,
    data: Data,
    white: Array,
    now: Observation,
    elapsed: Array,
    span: Array,
    level: Array,
    keep: Array,
) -> Data:
    """Add the whitened equation of the hat that ends now."""
    t = now.t - elapsed
    count = jnp.floor(jax.lax.stop_gradient(t / span) + _OFF_A_TIE) % _DITHER_PERIOD
    weight = _FAR / jnp.maximum(highest(jnp.abs(now.x / known.rig.size)), _FAR)
    row = jnp.concatenate([_instruments(known, t, data.span, level, count), weight * white])
    return data._replace(
        evidence=add_row(data.evidence, row, keep),
        span=keep * data.span + span,
        unfitted=data.unfitted + span,
    )


def _instruments(known: Known, t: Array, age: Array, level: Array, count: Array) -> Float[Array, " count"]:
    tau, signal = known.rig.time_scale, known.exploration
    waves = jnp.exp(-age / tau * np.reciprocal(_DECAYS).astype(t.dtype))
    if signal is not None:
        waves = jnp.concatenate([waves, level * signal.instruments(t, len(known.B), tau)])
    # Over a short time they are collinear. With no dither, round-off would decide what they span.
    dither = sine(count**2 * np.sqrt(np.arange(len(waves)) + 0.5).astype(t.dtype))
    return jnp.append(1, waves + resolution(t) ** 0.3 * dither)


def excitation(known: Known, data: Data) -> Float[Array, ""]:
    first = len(data.evidence.table) - sum(known.B.shape) - 1
    return weakest_excitation(data.evidence, slice(first, first + len(known.B)))


def refit(known: Known, data: Data, model: Array, T: Array) -> tuple[Fit, Array, Array, Bool[Array, ""]]:
    """The fit, its [A B d] in the user's units, draws of that one's error, and if it refutes `model`."""
    (n, m), h, evidence = known.B.shape, known.rig.sample_time, data.evidence
    columns = root(jnp.sum(evidence.table[:, -2 * n - m - 1 : -n] ** 2, axis=0))
    ranges = columns[:n] / columns[-1]  # the root mean square of each state, as the last regressor is 1
    # The target is a difference of states over T, and so has their round-off over T.
    round_off = resolution(T) * norm(ranges) / T
    reduced = project(evidence, n + m + 1, _RIDGE * T, has_digits_to_spare(T) * round_off)
    # A state that moves far less than another has too large a size, and so a larger effect on that other.
    skew = jnp.where(reduced.noise > 0, jnp.maximum(ranges[:, None] / (_EVEN * ranges), 1), 1)
    noise, widened = _noise(known, data, reduced, T)
    # For exact data this is all, so neither the fit's errors nor any decision follows their residuals.
    reduced = reduced._replace(noise=widened + round_off + jnp.finfo(T.dtype).tiny ** 0.25 / T)
    model, guess = to_scaled(known, model), to_scaled(known, prior_model(known))
    loose, tight = _doubts(known, data.fit.rate, skew)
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

    fit = Fit(theta, errors, noise, reduced.scatter, _rate(known, theta[:, :n] / skew))
    exact = jnp.eye(n) if h is None else from_trapezoid(theta[:, :n], h)
    per_unit = known.rig.size[:, None] / units(known)
    return (
        fit,
        exact @ theta * per_unit,
        exact @ errors * per_unit,
        _refutes(reduced, model, free_offset=True),
    )


def _noise(known: Known, data: Data, reduced: Reduced, T: Array) -> tuple[Array, Array]:
    """The error of one equation, and the same widened for the fit if it is smooth."""
    evidence, stated = data.evidence, _stated_noise(known, T) * root(jnp.asarray(_noise_share(known, T)))
    # An estimate from few equations is itself uncertain. This is about how far Student's t exceeds the normal
    # law at four standard deviations.
    noise = jnp.maximum(reduced.noise * (1 + 4 / reduced.spare), stated)
    # A smooth error, as from a nonlinearity, does not average out, and in a short time is mostly fitted.
    rough = root(jnp.sum(evidence.residual) / jnp.maximum(evidence.rows - len(evidence.table), 1))
    smooth = divide(norm(reduced.noise), _SMOOTH * jnp.maximum(rough, norm(stated)), otherwise=jnp.inf)
    return noise, noise * jnp.clip(smooth, 1, 1 + divide(_LONG * known.rig.time_scale, data.span))


def _doubts(known: Known, rate: Array, skew: Float[Array, "n n"]) -> tuple[Array, Array]:
    """The standard deviation of each entry before any data: with A free, and within the prior's bounds."""
    (n, m), prior = known.B.shape, known.prior
    stated = to_scaled(known, prior_error(known)) / _BOUND
    free = (_DOUBT / known.rig.time_scale + rate) * jnp.hstack([skew, jnp.full((n, m + 1), _OFFSET_SHARE)])
    is_b_told = prior is None or prior.B is None
    loose = free.at[:, n:-1].set(0 if is_b_told else _B_DOUBT / known.rig.time_scale)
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
