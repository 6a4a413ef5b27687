"""The time of each sample in a LabVIEW file: from X_Value or else Delta_X, and on across the segments."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError
from sqjax._files.logs.labview_segments import UNTIMED, LabviewSegment
from sqjax._files.logs.table import LogRequest

Times = Float[np.ndarray, " rows"]


def channel_times(
    segments: Sequence[LabviewSegment], x_values: Mapping[str, Times], request: LogRequest
) -> tuple[dict[str, Times], list[str]]:
    """The times of each channel, or none if the file has none, and what had to be assumed."""
    first, lead = segments[0], segments[0].lead
    dimension = first.tag("x_dimension", first.columns[request.names[0]].position)
    if dimension.lower().startswith("freq"):
        raise InputError(f"its X_Dimension is {dimension}, so it holds a spectrum and no signals in time")
    ends = np.cumsum([segment.rows for segment in segments])[:-1]
    parts = {name: np.split(x, ends) for name, x in x_values.items()}
    clocks, joint = {name: [] for name in x_values}, _Joint()
    for at, segment in enumerate(segments):
        own = {name: _in_segment(segment, segment.columns[name].position, parts[name][at]) for name in parts}
        shift = joint.shift(segment, max(own.values(), key=lambda times: np.isfinite(times).sum()))
        for name, times in own.items():
            clocks[name].append(times + shift)
    joined = {name: np.concatenate(times) for name, times in clocks.items()}
    times = joined[request.names[0]]
    if np.isnan(times).all():
        return {}, []
    if request.sample_time is not None:
        return joined, []
    doubts = joint.doubts[:1]
    has_x = np.isfinite(x_values[request.names[0]]).any()
    if first.number("delta_x", lead) == UNTIMED and (np.diff(times) == UNTIMED).all():
        if request.expected_step is not None and not has_x:
            return {}, []
        doubts.append(
            "its rows are 1 s apart, which LabVIEW also writes for signals that have no timing; "
            "if they are not, give --sample-time SECONDS"
        )
    elif not has_x and first.number("samples", lead) == 1 < first.rows:
        doubts.append(
            "its rows were written one by one with no X_Value, so Delta_X may not be their step; "
            "if it is not, give --sample-time SECONDS"
        )
    return joined, doubts


def _in_segment(segment: LabviewSegment, channel: int, x: Times) -> Times:
    lead, rows = segment.lead, np.arange(segment.rows)
    start, step, samples = (segment.number(tag, channel) for tag in ("x0", "delta_x", "samples"))
    lead_start, lead_step, most = (segment.number(tag, lead) for tag in ("x0", "delta_x", "samples"))
    if np.isnan(x).all():
        x = np.nan_to_num(lead_start) + rows * (lead_step if lead_step > 0 else np.nan)
    elif segment.x_column(channel) != segment.x_column(lead):
        return x
    is_timed = step > 0 and most > 1 and (step != UNTIMED or samples != most)
    if not is_timed or not (abs(step - lead_step) > 0 or abs(start - lead_start) > 0):
        return x
    # The channel has a rate or a start of its own, but each write begins all channels on one row.
    since = rows % segment.write_size
    return x[rows - since] + np.nan_to_num(start - lead_start) + since * step


class _Joint:
    """Where X starts again, the segment's date and time place it. Without them it follows at once."""

    def __init__(self) -> None:
        self.offset = 0.0
        self.last_x = self.last_start = np.nan
        self.last_moment = (np.nan, np.nan)
        self.doubts: list[str] = []

    def shift(self, segment: LabviewSegment, x: Times) -> Times:
        """What to add to each X of the next segment."""
        shifts, known = np.full(len(x), self.offset), x[np.isfinite(x)]
        if not len(known):
            return shifts
        lead, steps = segment.lead, np.diff(known)
        step = np.median(steps[steps > 0]) if (steps > 0).any() else segment.number("delta_x", lead)
        moment = segment.start(lead)
        if known[0] <= self.last_x:
            days, seconds = np.subtract(moment, self.last_moment)
            start, end = self.last_start + 86400 * days + seconds, self.last_x + self.offset
            if not start > end:
                start = end + np.nan_to_num(step)
                self._doubt(f"in the segment at line {segment.line}")
            shifts[:] = start - known[0]
        size = segment.write_size
        writes = np.arange(size, len(x), size)
        if len(again := writes[(x[writes] == known[0]) & (x[writes - 1] > known[0])]):
            jumps = np.zeros(len(x))
            jumps[again] = x[again - 1] + step - known[0]
            shifts += np.cumsum(jumps)
            self._doubt(f"every {size:,} rows")
        self.offset, self.last_x = shifts[-1], known[-1]
        self.last_start, self.last_moment = known[0] + shifts[0], moment
        return shifts

    def _doubt(self, where: str) -> None:
        self.doubts.append(
            f"the time starts again {where}, and no header tells how much later. The rows are taken to "
            "follow without a pause; if a new recording starts there, put it in a file of its own"
        )
