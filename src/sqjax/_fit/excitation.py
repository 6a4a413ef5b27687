"""Persistent excitation: what a log cannot tell, and what to log next.

Noise alone gives a likelihood some curvature, by which a fit would claim to know what was never excited. So
the signals are examined themselves. An input that only follows the sensors is replaced by its regression on
the state, and a direction that is only noise by its mean. Any change of the unknowns that then leaves the
rates as they are is one that the log cannot tell.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal
from jaxtyping import Float

from sqjax._fit.estimate import PlantEstimate
from sqjax._fit.samples import quantum

# The thresholds are judgements, between warning of a good log and trusting one that was not excited.
_MOST_ROWS, _RATE_ROWS = 20_000, 1000  # they bound the time
# An input is explained if less than this share of its motion is left.
_EXPLAINED = 1e-3
# A law on the true state leaves the filter's own error, times the gain; excitation must be well above that.
_ABOVE_FILTER_ERROR = 1.5
# A law with memory passes on the noise of a new sample, so that sample cuts the residual to this share.
_BELOW_PASSED_NOISE = 0.1
_LAGS, _TIME_CONSTANTS = 4, 2.0 ** np.arange(0, 10)  # in samples: the memory that a controller may have
# A direction is excited if predicting it raises twice the log-likelihood by this much for each coefficient.
_EVIDENCE = 12.0
# A sine spreads over so many frequencies on either side, and all others hold less than this share of the
# power.
_MOST_SINES, _LOBE, _BESIDE_SINES = 10, 4, 2e-3
# Feedback shows as a correlation, of this many standard deviations, between an innovation and what is new in
# one of the next inputs.
_FEEDBACK, _INPUT_LAGS = 4.0, 4
_ROUND_OFF = 1e-5  # the share of a signal below which there is no real noise


class Identifiability(NamedTuple):
    spread: Float[np.ndarray, " unknowns"]  # how far each could move unseen, within the search's widths
    findings: list[str]


def check_excitation(found: PlantEstimate) -> Identifiability:
    unknowns, samples, scales = found.predictor.unknowns, found.predictor.samples, found.scales
    n, names = len(scales.x), unknowns.scenario._input_names
    rows = np.flatnonzero(samples.age() >= min(2 * n, samples.age().max() // 2))
    rows = rows[:: -(-len(rows) // _MOST_ROWS)]
    x, u, findings = found.innovations.after[rows], samples.u[rows], []
    for direction in _unexcited(found, rows):
        findings.append(
            f"{_combination(direction * scales.y, direction, unknowns.sensor_names)} was never excited: "
            "it shows nothing but noise. Log a run that moves it, from another start or by another input"
        )
        normal = direction @ unknowns.C
        along = scales.x**2 * normal / (normal @ (scales.x**2 * normal))
        x = x - np.outer((x - x.mean(axis=0)) @ normal, along)
        x = np.where(x.std(axis=0) < _ROUND_OFF * scales.x, x.mean(axis=0), x)  # what is left is round-off
    for at, name in enumerate(names):
        others = [other for other in range(at) if np.ptp(u[:, other]) > 0]
        if np.ptp(samples.u[:, at]) == 0:
            findings.append(f"the input {name} never changed. Log a run in which it steps between two levels")
        elif others and _regress(samples.u[:, at], samples.u[:, others])[0] < _EXPLAINED * scales.u[at]:
            findings.append(
                f"the input {name} always moved with {', '.join(names[other] for other in others)}, so their "
                "effects cannot be told apart. Log a run in which each has a signal of its own"
            )
            u[:, at] = _regress(u[:, at], u[:, others])[2]
        elif _is_feedback(found, rows, x, at):
            # Under a few sines too, the input follows from the state once the start has died away.
            if 2 * (sines := count_sines(samples.u[:, at])) <= n and not has_feedback(found):
                findings.append(too_few_sines(name, sines))
            else:
                findings.append(
                    f"the input {name} was pure feedback: it follows from the sensors, so its effect cannot "
                    "be told from the plant's own motion. Log a run with a signal of your own added to it, "
                    "such as random steps well above the noise, or runs under two different gains"
                )
            u[:, at] = _regress(u[:, at], x)[2]
    if not findings:
        return Identifiability(np.zeros(len(unknowns.places)), [])
    some = slice(None, None, -(-len(rows) // _RATE_ROWS))
    return Identifiability(_null_space_spread(found, samples.t[rows][some], x[some], u[some]), findings)


def count_sines(signal: Float[np.ndarray, " rows"]) -> float:
    """How many peaks hold the signal's spectrum, but for a white noise. Infinite if a few do not."""
    spreads = [part.std() for part in np.array_split(signal, 2)]
    if min(spreads) <= max(spreads) / 2:  # a motion that dies away has a narrow spectrum too
        return np.inf
    power = scipy.signal.periodogram(signal, window="blackmanharris")[1]
    power, is_left = np.maximum(power - 3 * np.median(power), 0), np.ones(len(power), bool)
    for count in range(1, min(_MOST_SINES, len(power) // (8 * _LOBE)) + 1):
        peak = np.argmax(power * is_left)
        is_left[max(peak - _LOBE, 0) : peak + _LOBE + 1] = False
        if power[is_left].sum() < _BESIDE_SINES * power.sum():
            return count
    return np.inf


def too_few_sines(name: str, count: float) -> str:
    sines = "one sine, which fixes" if count == 1 else f"{count:.0f} sines, each of which fixes"
    return (
        f"the input {name} was {sines} only two numbers for a sensor, a gain and a phase. That is too little "
        "excitation for this model. Log a run with random steps, a chirp or more sines"
    )


def has_feedback(found: PlantEstimate) -> bool:
    """Granger's test of whether the sensors move the inputs."""
    u, z = found.predictor.samples.u[:_MOST_ROWS], found.innovations.z[:_MOST_ROWS]
    u = (u - u.mean(axis=0)) / found.scales.u
    rows = np.arange(2 * _INPUT_LAGS, len(u))
    past = np.hstack([u[rows - lag] for lag in range(1, _INPUT_LAGS + 1)])
    residuals = u[rows] - past @ np.linalg.lstsq(past, u[rows])[0]
    for lag in range(_INPUT_LAGS):
        earlier = z[rows - lag]
        if (np.abs(residuals.T @ earlier) > _FEEDBACK * np.sqrt(residuals.T**2 @ earlier**2)).any():
            return True
    return False


def _regress(target: np.ndarray, regressors: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """A regression with a constant: the residual's size, the weights and the fitted values."""
    centred = regressors - regressors.mean(axis=0)
    size = np.where(centred.std(axis=0) > 0, centred.std(axis=0), 1.0)
    weights = np.linalg.lstsq(centred / size, target - target.mean(), rcond=1e-9)[0] / size
    fitted = centred @ weights + target.mean()
    variance = np.sum((target - fitted) ** 2) / max(len(target) - len(size) - 1, 1)
    return float(np.sqrt(variance)), weights, fitted


def _is_feedback(found: PlantEstimate, rows: np.ndarray, x: np.ndarray, at: int) -> bool:
    samples, innovations, C = found.predictor.samples, found.innovations, found.predictor.unknowns.C
    signal = samples.u[:, at]
    # At its limits an input follows no linear law.
    is_free = (signal[rows] > signal.min()) & (signal[rows] < signal.max())
    is_free &= (samples.history.variance[samples.row[rows], at] == 0) & np.isfinite(samples.y[rows]).all(
        axis=1
    )
    rows, x = rows[is_free], x[is_free]
    if len(rows) < 10 * len(C.T) or np.ptp(signal[rows]) == 0:
        return False
    u = signal[rows]
    # Steps between a few levels are a signal of the user's, and not rounding.
    rounding = step / 2 if (step := quantum(signal)) < 0.2 * u.std() else 0.0
    if _regress(u, np.hstack([x, samples.y[rows]]))[0] < _EXPLAINED * u.std() + rounding:
        return True
    left, gain, _ = _regress(u, x)
    filter_error = np.sqrt(np.median(innovations.variance[rows], axis=0))
    if left < min(_ABOVE_FILTER_ERROR * np.abs(gain) @ filter_error, 0.3 * u.std()):
        return True
    if (innovations.e[rows].std(axis=0) < _ROUND_OFF * found.scales.y).all():
        return False  # there is no noise to pass on
    readings = np.where(np.isfinite(samples.y), samples.y, innovations.before @ C.T)
    history = _history(readings, np.maximum(rows - np.arange(3)[:, None], 0))
    if len(rows) < 5 * history.shape[-1]:
        return False
    # The law may take the newest sample, or the one before it.
    left = np.array([_regress(u, delayed)[0] for delayed in history])
    return bool(((left[:-1] < _BELOW_PASSED_NOISE * left[1:]) & (left[1:] > _ROUND_OFF * u.std())).any())


def _history(signals: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Lags, low-pass filters and the sum, of which any ordinary controller is nearly a linear function."""
    signals = signals - signals[0]
    columns = [signals[np.maximum(rows - lag, 0)] for lag in range(_LAGS)]
    columns += [np.cumsum(signals, axis=0)[rows]]
    for pole in np.exp(-1 / _TIME_CONSTANTS):
        columns += [np.asarray(scipy.signal.lfilter([1 - pole], [1, -pole], signals, axis=0))[rows]]
    return np.concatenate([*columns, rows[..., None]], axis=-1)


def _unexcited(found: PlantEstimate, rows: np.ndarray) -> list[np.ndarray]:
    """Combinations of the sensors that the model predicts no better than their mean does."""
    samples, scales, C = found.predictor.samples, found.scales, found.predictor.unknowns.C
    rows = rows[np.isfinite(samples.y[rows]).all(axis=1)]
    if len(rows) < 5 * len(C):
        return []
    # Of sensors that measure the same thing, the move is no direction of the state.
    basis = scipy.linalg.orth(C * scales.x / scales.y[:, None]) / scales.y[:, None]
    y = samples.y[rows] @ basis
    errors = y - found.innovations.before[rows] @ C.T @ basis
    floor = _ROUND_OFF**2 * np.eye(y.shape[1])
    signal, noise = (np.atleast_2d(np.cov(part.T)) + floor for part in (y, errors))
    ratios, directions = scipy.linalg.eigh(signal, noise)
    is_noise = len(rows) * np.log(ratios) < _EVIDENCE * (len(scales.centre) + 1)
    found_directions = (basis @ directions).T[is_noise]
    # A share within the sampling error is chance, and would spread the doubt to entries that are well known.
    shares = np.abs(found_directions * scales.y)
    by_chance = min(4 / np.sqrt(len(rows)), 0.5) * shares.max(axis=1, keepdims=True)
    return list(found_directions * (shares > by_chance))


def _combination(shares: np.ndarray, weights: np.ndarray, names: tuple[str, ...]) -> str:
    """Such as "x1 - 0.5 x2". The shares are the weights in the signals' own sizes."""
    top = np.abs(shares).argmax()
    terms = [
        f"{'-' if weights[at] / weights[top] < 0 else '+'} {abs(weights[at] / weights[top]):.2g} {name}"
        for at, name in enumerate(names)
        if at != top and abs(shares[at]) > 0.2 * abs(shares[top])
    ]
    return f"the direction {' '.join([names[top], *terms])}" if terms else names[top]


def _null_space_spread(found: PlantEstimate, t: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    unknowns = found.predictor.unknowns
    values, widths = found.plant, found.box.width[found.predictor.slices.plant]

    def rates(values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return unknowns.form.rate(t, x, u, unknowns.filled(values), unknowns.point, np)

    moves = np.diag(widths) * (1.0 if unknowns.form.model is None else 1e-6)
    slopes = np.nan_to_num(np.stack([rates(values + move) - rates(values) for move in moves], axis=-1))
    slopes /= np.maximum(np.sqrt(np.sum(slopes**2, axis=(0, 2), keepdims=True)), 1e-300)
    flat = slopes.reshape(-1, len(values))
    size = np.maximum(np.linalg.norm(flat, axis=0), 1e-9)
    levels, axes = np.linalg.eigh((flat / size).T @ (flat / size))
    # A slight nonlinearity tells the terms apart in principle, and is not to be trusted to.
    unseen = axes[:, levels < (1e-9 if unknowns.form.is_affine else 1e-3)] / size[:, None]
    return widths * np.linalg.norm(np.linalg.qr(unseen)[0], axis=1)
