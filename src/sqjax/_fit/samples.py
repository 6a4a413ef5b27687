"""Logs as the predictor takes them: one array of rows, with gaps bridged and each record's start marked."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from sqjax._errors import InputError
from sqjax._files.logs.read import RigLog
from sqjax._scenario.numeric import LARGEST

# These are judgements, between mending a good row and leaving a fault for the fit to set aside.
# A gap of more samples than this is not bridged: the state after it is estimated afresh.
LONGEST_BRIDGE = 20
# A step nearer to two samples than to one is a gap, if the rows after it stay late.
_GAP = 1.5
# If a larger share of the steps is far from the usual one, the log has no sample time to restore.
_IRREGULAR_SHARE = 0.3
# A spike leaves and returns in one sample each, by this many times the signal's large steps.
_SPIKE = 6.0


class InputHistory(NamedTuple):
    """Every row's input, so that a part of the logs can look back beyond its own rows."""

    u: Float[np.ndarray, "all m"]
    variance: Float[np.ndarray, "all m"]  # of an input that was filled in, up to a factor
    first: Int[np.ndarray, " all"]  # the first row of each row's record
    variance_before: Float[np.ndarray, " m"]  # of the input before a record, which no log holds


class Samples(NamedTuple):
    """The input of a row is held until the next row."""

    t: Float[np.ndarray, " rows"]  # from the first row of its own log
    step: Float[np.ndarray, " rows"]  # to the next row, on a regular clock
    stamped_step: Float[np.ndarray, " rows"]  # the same by the log's own times
    y: Float[np.ndarray, "rows p"]  # NaN where not measured
    u: Float[np.ndarray, "rows m"]
    is_first: Bool[np.ndarray, " rows"]  # of a record: a log, or the part of one after a long gap
    log: Int[np.ndarray, " rows"]
    row: Int[np.ndarray, " rows"]  # its place in the history
    history: InputHistory

    def take(self, rows: np.ndarray) -> "Samples":
        """These rows. Each run of consecutive ones starts a record."""
        taken = self._make([*(part[rows] for part in self[:-1]), self.history])
        return taken._replace(is_first=taken.is_first | (np.diff(rows, prepend=-2) != 1))

    def earlier_inputs(
        self, rows: slice | np.ndarray, lags: Int[np.ndarray, " m"]
    ) -> tuple[Float[np.ndarray, "some m"], Float[np.ndarray, "some m"]]:
        """Each input so many samples before these rows, and its variance."""
        history, now = self.history, self.row[rows][:, None]
        then, inputs = np.maximum(now - lags, history.first[now]), np.arange(len(lags))
        variance = np.where(then > now - lags, history.variance_before, history.variance[then, inputs])
        return history.u[then, inputs], variance

    def age(self) -> Int[np.ndarray, " rows"]:
        """How many rows of its record precede each row."""
        rows = np.arange(len(self.t))
        return rows - np.maximum.accumulate(np.where(self.is_first, rows, 0))


def check_units(logs: Sequence[RigLog], names: Sequence[str]) -> None:
    for at, name in enumerate(names):
        units = {_unit(log.units[at]): log for log in logs if log.units[at]}
        if len(units) > 1:
            listed = ", and in ".join(f"{log.units[at]} in {log.source}" for log in units.values())
            raise InputError(f"{name} is in {listed}; convert one, as sqjax converts no signal")


def _unit(text: str) -> str:
    """The start of the word, so that "rad" is "radians". LabVIEW writes "Volts" and "Amps"."""
    return {"vol": "v", "amp": "a"}.get(start := text.casefold()[:3], start)


def check_sizes(logs: Sequence[RigLog], names: Sequence[str]) -> None:
    """The fit squares the ratios of these numbers, which must not overflow."""
    for log in logs:
        sizes = np.fmax.reduce(np.abs(log.values)).tolist()
        for name, size in zip(("the time", *names), (log.times[-1], *sizes), strict=True):
            if size and not 1 / LARGEST <= size <= LARGEST:
                raise InputError(
                    f"{log.source}: the largest value of {name} is {size:.3g}, and a fit takes sizes from "
                    f"{1 / LARGEST:g} to {LARGEST:g}; check its units, and empty the cells that mark a fault"
                )


def make_samples(logs: Sequence[RigLog], p: int, *, drop_spikes: bool) -> tuple[Samples, dict[str, int]]:
    """The rows, and counts of what was wrong with them. The first p columns are sensors."""
    counts = Counter[str](
        rows=0, dropped_rows=0, gaps=0, missing_rows=0, empty_cells=0, repeated_rows=0, spikes=0
    )
    parts = [_prepare(log, number, p, counts, drop_spikes) for number, log in enumerate(logs)]
    t, step, stamped, y, u, variance, is_first, log = map(np.concatenate, zip(*parts, strict=True))
    rows = np.arange(len(t))
    first = np.maximum.accumulate(np.where(is_first, rows, 0))
    history = InputHistory(u, variance, first, np.mean((u - u[first]) ** 2, axis=0))
    return Samples(t, step, stamped, y, u, is_first, log, rows, history), dict(counts)


def quantum(signal: np.ndarray) -> float:
    """The step of a quantised signal, or 0."""
    levels = np.unique(signal := signal[np.isfinite(signal)])
    return float(np.diff(levels).min()) if 2 < len(levels) < 0.9 * len(signal) else 0.0


def _prepare(
    log: RigLog, number: int, p: int, counts: Counter[str], drop_spikes: bool
) -> tuple[np.ndarray, ...]:
    counts["rows"] += len(log.times)
    counts["dropped_rows"] += log.dropped_rows
    times, values = _without_repeats(log.times, log.values, counts)
    counts["empty_cells"] += int(np.isnan(values).sum())
    usual, spans, is_regular = _count_steps(times)
    counts["gaps"] += int((spans > 1).sum())
    counts["missing_rows"] += int((spans - 1).sum())
    is_break = spans > LONGEST_BRIDGE + 1
    places = np.append(0, np.cumsum(np.where(is_break, 1, spans)))
    rows = np.arange(places[-1] + 1)
    t, filled = np.interp(rows, places, times), np.full((len(rows), values.shape[1]), np.nan)
    filled[places] = values
    is_first = np.isin(rows, [0, *places[1:][is_break]])
    stamped = np.where(np.roll(is_first, -1), usual, np.diff(t, append=t[-1]))
    y, (u, variance) = filled[:, :p], np.stack([_hold(signal) for signal in filled[:, p:].T], axis=-1)
    for signal in y.T if drop_spikes else ():
        signal[spikes := _spikes(signal)] = np.nan
        counts["spikes"] += len(spikes)
    step = np.full(len(t), usual) if is_regular else stamped
    return t, step, stamped, y, u, variance, is_first, np.full(len(t), number, np.int32)


def _without_repeats(
    times: np.ndarray, values: np.ndarray, counts: Counter[str]
) -> tuple[np.ndarray, np.ndarray]:
    ticks = np.flatnonzero(np.diff(times, prepend=-1) > 0)
    same = np.flatnonzero(np.diff(times) == 0)
    is_copy = (values[same] == values[same + 1]) | np.isnan(values[same]) | np.isnan(values[same + 1])
    if len(same) < 0.05 * len(times) or is_copy.all():
        # Rows of one time are one sample, whose cells may be spread over them.
        counts["repeated_rows"] += len(same)
        return times[ticks], np.fmax.reduceat(values, ticks) if is_copy.all() else values[ticks]
    if len(ticks) < 4:
        raise InputError(
            "the log's clock ticks too seldom to tell the sample time; give --sample-time SECONDS"
        )
    # The clock is coarser than the samples. Its first and last ticks may be cut short.
    rows, inner = np.arange(len(times)), ticks[1:]
    usual = np.median(np.diff(times[inner]) / np.diff(inner))
    outside = usual * (rows - np.clip(rows, inner[0], inner[-1]))
    return np.interp(rows, inner, times[inner]) + outside, values


def _count_steps(times: np.ndarray) -> tuple[float, Int[np.ndarray, " steps"], bool]:
    """The sample time, how many of it each step spans, and whether the log keeps to one."""
    steps = np.diff(times)
    usual = float(np.median(steps))
    is_near = np.abs(steps / usual - 1) < 0.75
    if 1 - is_near.mean() > _IRREGULAR_SHARE:
        is_gap = steps > LONGEST_BRIDGE * np.quantile(steps, 0.9)
        return usual, np.where(is_gap, np.round(steps / usual), 1).astype(int), False
    usual = float(steps[is_near].mean())
    # Jitter delays a row or two, and a gap all that follow.
    excess = steps / usual - 1
    lasting = np.convolve(excess, np.array([1, 2, 3, 2, 1]) / 3)[2:-2]
    spans = np.where((steps > _GAP * usual) & (lasting > _GAP - 1), np.round(steps / usual), 1).astype(int)
    bridged = spans <= LONGEST_BRIDGE + 1
    return float(steps[bridged].sum() / spans[bridged].sum()), spans, True


def _hold(signal: np.ndarray) -> Float[np.ndarray, "2 rows"]:
    """An input with its last value in each empty cell, and the variance of that guess.

    Interpolating would be closer, but under feedback the next input holds the next sample's noise.
    """
    known, rows = np.flatnonzero(np.isfinite(signal)), np.arange(len(signal))
    before = np.maximum(np.searchsorted(known, rows, side="right") - 1, 0)
    held, following = signal[known[before]], signal[known[np.minimum(before + 1, len(known) - 1)]]
    # A column that is mostly empty was logged when it changed, or at its own slower rate.
    if len(known) < max(len(signal) / 2, 2):
        return np.stack([held, np.where(rows < known[0], np.var(held), 0.0)])
    typical = np.mean(np.diff(signal[known]) ** 2)
    age = np.abs(rows - known[before])
    return np.stack([held, np.where(age > 0, age * typical + (following - held) ** 2 / 2, 0.0)])


def _spikes(signal: np.ndarray) -> Int[np.ndarray, " spikes"]:
    known = np.flatnonzero(np.isfinite(signal))
    if len(known) < 50:
        return known[:0]
    steps = np.diff(signal[known])
    sizes = np.pad(np.abs(steps), 3)
    around = np.max([sizes[shift : shift + len(steps) - 1] for shift in (0, 1, 2, 5, 6, 7)], axis=0)
    large = np.maximum(around, max(np.quantile(np.abs(steps), 0.95), quantum(signal)))
    returns = steps[:-1] * steps[1:] < 0
    return known[1:-1][returns & (np.minimum(sizes[3:-4], sizes[4:-3]) > _SPIKE * large)]
