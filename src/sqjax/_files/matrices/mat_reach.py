"""How far into a MAT file its readers go. A plant is plain matrices, and a log's signals lie deeper."""

import math
from collections.abc import Sequence

from sqjax._files.limits import MAX_NESTING, check_count
from sqjax._files.variables import CLOSED_MODEL, Unreadable, is_member

MOST_LETTERS = 1000  # of a label
CLOSED_SERIES = Unreadable(
    "is a MATLAB object that could not be opened as a timeseries. Export each one's samples in MATLAB with "
    "time = ts.Time; speed = squeeze(ts.Data); save('log.mat', 'time', 'speed')"
)
"""A timeseries, or an object that holds some, until their samples take its place."""

_SERIES = ("timeseries", "tscollection", "Simulink.SimulationOutput", "Simulink.SimulationData.")
_MOST_MEMBERS, _LONGEST_ARRAY = 50_000, 2000  # a judgement: a capture of 2,000 signals has 25 fields for each


class Reach:
    def __init__(self, as_log: bool) -> None:
        self.as_log = as_log
        self.most_axes = 3 if as_log else 2  # Simulink logs a matrix as rows × columns × samples
        self.room = _MOST_MEMBERS if as_log else 0
        self.arrays = 0

    def count(self, name: str) -> None:
        self.arrays += not (self.as_log and is_member(name))
        check_count(self.arrays)

    def opens(self, name: str, shape: Sequence[int], fields: int | None) -> bool:
        """Whether to read the members of a struct, or of a cell array, which has no fields."""
        if name.count(".") + name.count("{") >= MAX_NESTING:
            return False
        size = math.prod(shape)
        if size == 1 and fields is not None and not is_member(name):
            return True
        members = size * (fields or 1)
        if not self.as_log or not 0 <= size <= _LONGEST_ARRAY or members > self.room:
            return False
        self.room -= members
        return True

    def closed_structs(self) -> Unreadable:
        if self.as_log:
            return Unreadable("is too large an array of structs, or lies too deep; save the signals alone")
        return Unreadable("is an array of structs, or lies too deep; save one plant of it")

    def closed_object(self, owner: str, otherwise: Unreadable) -> Unreadable:
        if not self.as_log:
            return CLOSED_MODEL if owner == "ss" else otherwise
        if owner.startswith(_SERIES):
            return CLOSED_SERIES
        advice = (
            "write it as CSV with writetable or writetimetable" if "table" in owner else "save plain vectors"
        )
        return Unreadable(f"is a MATLAB {owner} object; {advice}")


def element_names(name: str, size: int) -> list[str]:
    return [name] if size == 1 else [f"{name}({at})" for at in range(1, size + 1)]
