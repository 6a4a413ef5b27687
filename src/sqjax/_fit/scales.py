"""The sizes of a log's signals and states, from which the search takes its first guesses and its limits."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from sqjax._fit.samples import Samples, quantum
from sqjax._fit.unknowns import Unknowns

# A sensor's noise is taken to be at least this share of its signal, which keeps the filter well conditioned.
_LEAST_NOISE = 1e-6


class SignalScales(NamedTuple):
    sample_time: float
    time: float  # in which the quickest sensor changes by its own size
    x: Float[np.ndarray, " n"]
    u: Float[np.ndarray, " m"]
    y: Float[np.ndarray, " p"]
    centre: Float[np.ndarray, " n+m"]  # a typical state and input
    noise: Float[np.ndarray, " p"]  # a first guess
    least_noise: Float[np.ndarray, " p"]


def measure_scales(unknowns: Unknowns, samples: Samples) -> SignalScales:
    h, C, guess = float(np.median(samples.step)), unknowns.C, unknowns.coefficients[unknowns.places]
    y_size, u_size = _size(samples.y), _size(samples.u)
    measured = [signal[np.isfinite(signal)] for signal in samples.y.T]
    times = np.array([h * len(samples.t) / len(signal) * _correlation_lag(signal) for signal in measured])
    u_centre = samples.u.mean(axis=0)
    x_centre = resting_states(unknowns, guess, np.nanmean(samples.y, axis=0)[None], u_centre[None])[0]

    # A state that is not measured is as large as would move some sensor by its size within its time.
    reach = np.where(np.isfinite(unknowns.upper), unknowns.upper - guess, 0.0)
    tangent = unknowns.linearise(guess + 0.3 * reach, x_centre, u_centre)  # off centre, where no term is 0
    A = np.nan_to_num(tangent[:, : C.shape[1]], posinf=0, neginf=0)
    fastest = max(np.real(np.linalg.eigvals(A)).max(), 1e-300)
    effects = [
        np.abs(row @ scipy.linalg.expm(A * min(time, 1 / fastest) * share)) / size
        for row, size, time in zip(C, y_size, times, strict=True)
        for share in (0.01, 0.1, 0.3, 1.0)
    ]
    direct, indirect = (np.abs(C) / y_size[:, None]).max(axis=0), np.max(effects, axis=0)
    effect = np.where(direct > 0, direct, indirect)

    # Rounding to a step q adds a noise of variance q²/12.
    least = np.maximum(_LEAST_NOISE * y_size, [quantum(signal) / np.sqrt(12) for signal in measured])
    # The third differences of white noise have 20 times its variance, and little of a smooth signal.
    rough = [np.std(np.diff(signal, 3)) / np.sqrt(20) if len(signal) > 4 else 0.0 for signal in measured]
    x_size, centre = 1 / np.where(effect > 0, effect, 1.0), np.concatenate([x_centre, u_centre])
    return SignalScales(
        h, float(times.min()), x_size, u_size, y_size, centre, np.maximum(rough, 2 * least), least
    )


def resting_states(
    unknowns: Unknowns, values: np.ndarray, y: Float[np.ndarray, "points p"], u: Float[np.ndarray, "points m"]
) -> Float[np.ndarray, "points n"]:
    """States that give these measurements. What the sensors leave open is chosen to keep them still."""
    C, n = unknowns.C, unknowns.C.shape[1]
    states = unknowns.point[:n] + (y - C @ unknowns.point[:n]) @ np.linalg.pinv(C).T
    hidden = scipy.linalg.null_space(C)
    for x, held in zip(states, u, strict=True) if hidden.size else ():
        if np.isfinite(tangent := unknowns.linearise(values, x, held)).all():
            step = -hidden @ np.linalg.pinv(C @ tangent[:, :n] @ hidden) @ C @ tangent[:, -1]
            x += unknowns.defined_part(values, x, held, step)
    return states


def _size(signals: Float[np.ndarray, "rows k"]) -> Float[np.ndarray, " k"]:
    spread, level = np.nanstd(signals, axis=0), np.abs(np.nanmean(signals, axis=0))
    return np.where(spread > 1e-12 * level, spread, np.where(level > 0, level, 1.0))


def _correlation_lag(signal: np.ndarray) -> int:
    """The lag, to a factor of two, at which the signal's correlation has fallen to a half."""
    lag, variance = 1, np.var(signal)
    while 4 * lag < len(signal) and np.mean((signal[lag:] - signal[:-lag]) ** 2) <= variance:
        lag *= 2
    return lag
