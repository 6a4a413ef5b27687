"""Where to look for a dead time.

The likelihood has no slope towards a dead time that is long beside the input's changes. So the sensors are
regressed on their own past and on the inputs of k samples before, for a range of k. That needs no model, and
its residual is least near the dead time.
"""

import numpy as np
import scipy.linalg
import scipy.signal
from jaxtyping import Float

from sqjax._fit.samples import Samples
from sqjax._fit.unknowns import Unknowns

LONGEST_SOUGHT = 500.0  # in samples
_SHARE_OF_A_RECORD = 0.25  # a longer dead time leaves too little of the response
_LAGS, _TIME_CONSTANTS = 2, (2.0, 8.0, 32.0, 128.0)  # in samples: the memory of the regression
_TRIED = 24  # values of k over the whole range, and as many again about the best
_AS_GOOD = 10.0  # of twice the log-likelihood. A periodic input fits many k, of which the least is meant.
Delays = Float[np.ndarray, " m"]


def delay_limits(unknowns: Unknowns, samples: Samples, sample_time: float) -> tuple[Delays, Delays]:
    """In samples."""
    low, high = unknowns.delay.T / sample_time
    longest = min(LONGEST_SOUGHT, _SHARE_OF_A_RECORD * samples.age().max())
    return low, np.where(np.isinf(high), longest, high)


def propose_delays(samples: Samples, low: Delays, high: Delays) -> Delays:
    """The middle of the likeliest sample for each input, or 0 if that is the first."""
    rows = np.flatnonzero(samples.age() >= _LAGS)
    y, lags = np.column_stack([_filled(signal) for signal in samples.y.T]), low.astype(int)
    own_past = np.column_stack([_memory(y, rows - 1), np.ones(len(rows))])
    if len(rows) < 3 * (own_past.shape[1] + len(lags) * (_LAGS + len(_TIME_CONSTANTS))):
        return low
    basis = scipy.linalg.orth(own_past)

    def unexplained(signals: np.ndarray) -> np.ndarray:
        return signals - basis @ (basis.T @ signals)

    target = unexplained(_standardised(y)[rows])

    def misfit(input: int, lag: int) -> float:
        u = samples.earlier_inputs(slice(None), np.where(np.arange(len(lags)) == input, lag, lags))[0]
        past = unexplained(_memory(u, rows - 1))
        left = np.sum((target - past @ np.linalg.lstsq(past, target, rcond=1e-8)[0]) ** 2, axis=0)
        return len(rows) * float(np.log(left + 1e-12 * len(rows)).sum())

    def likeliest(input: int, tried: np.ndarray) -> tuple[np.ndarray, int]:
        tried = np.unique(tried.astype(int))
        misfits = np.array([misfit(input, lag) for lag in tried])
        return tried, int(np.argmax(misfits < misfits.min() + _AS_GOOD))

    free = np.flatnonzero(high > low)
    for input in np.tile(free, min(len(free), 2)):  # each input's best depends on the others'
        tried, at = likeliest(input, low[input] + np.geomspace(1, high[input] - low[input] + 1, _TRIED) - 1)
        about = tried[max(at - 1, 0)], tried[min(at + 2, len(tried) - 1)]
        tried, at = likeliest(input, np.linspace(*about, _TRIED))
        lags[input] = tried[at]
    return np.clip(lags + 0.5 * (lags > 0), low, high)


def _filled(signal: np.ndarray) -> np.ndarray:
    known = np.flatnonzero(np.isfinite(signal))
    return np.interp(np.arange(len(signal)), known, signal[known]) if len(known) else np.zeros(len(signal))


def _standardised(signals: np.ndarray) -> np.ndarray:
    return (signals - signals[0]) / np.where((size := signals.std(axis=0)) > 0, size, 1.0)


def _memory(signals: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The last values up to these rows, and their low-pass filters."""
    signals = _standardised(signals)
    columns = [signals[rows - lag] for lag in range(_LAGS)]
    for pole in np.exp(-1 / np.array(_TIME_CONSTANTS)):
        columns.append(np.asarray(scipy.signal.lfilter([1 - pole], [1, -pole], signals, axis=0))[rows])
    return np.hstack(columns)
