"""A log of named arrays, as in a MAT or NumPy file: finding each signal, and the times that are its own."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sqjax._errors import InputError
from sqjax._files.logs.headings import (
    SECONDS_IN,
    TIME,
    LogColumn,
    absent_column,
    folded,
    matches,
    pick_columns,
    time_columns,
    unit_of,
)
from sqjax._files.logs.signals import Signal, list_signals
from sqjax._files.logs.table import LogRequest, LogTable, on_one_clock
from sqjax._files.variables import OPENED, Text, Unreadable, is_member


def from_arrays(variables: Mapping[str, Any], request: LogRequest) -> LogTable:
    signals = list_signals(variables)

    def search(name: str, wanted: str) -> list[LogColumn]:
        is_picked = name in request.picked
        hits = (_by_path(signals, wanted) if is_picked else []) or _by_name(signals, name, wanted)
        if not hits and not (is_picked and wanted.isdecimal()):
            raise _absent(signals, name, wanted)
        return hits and [_only(name, hits)]

    columns = pick_columns([signal.heading for signal in signals], request.names, request.picked, search)
    values = {name: _samples(signals[column.position]) for name, column in columns.items()}
    clocks = {} if TIME in columns else _clocks(signals, columns)
    if len({clock.position for clock in clocks.values()}) > 1:
        return _merged(LogTable(columns, values), clocks, signals)
    if clocks:
        columns[TIME] = next(iter(clocks.values()))
        values[TIME] = _samples(signals[columns[TIME].position])
    _check_lengths({columns[name].heading: value for name, value in values.items()})
    return LogTable(columns, values)


def _by_name(signals: Sequence[Signal], name: str, wanted: str) -> list[LogColumn]:
    """By a plain variable's name, a label or a field's name. The first of these that fits wins."""
    names = [
        (one.heading * (not is_member(one.heading)), *one.labels, one.heading.rpartition(".")[2])
        if _length(one)
        else ("",) * 5
        for one in signals
    ]
    for headings in zip(*names, strict=True):
        if hits := matches(headings, wanted, name):
            return [_column(signals, hit.position, hit.unit) for hit in hits]
    # A lone vector y is also y1.
    return [
        _column(signals, at) for at, one in enumerate(signals) if _length(one) and f"{one.path}1" == wanted
    ]


def _by_path(signals: Sequence[Signal], wanted: str) -> list[LogColumn]:
    end = _canonical(wanted)
    paths = {at: (signal.path, *signal.aliases) for at, signal in enumerate(signals) if _length(signal)}
    for as_ending in (False, True) if re.search(r"[./({]", wanted) else ():
        if hits := [at for at, own in paths.items() if any(_fits(path, end, as_ending) for path in own)]:
            hits = [at for at in hits if signals[at].path == wanted] or hits
            return [
                _column(signals, at, unit_of(signals[at].labels[0] or signals[at].heading)) for at in hits
            ]
    return []


def _only(name: str, hits: Sequence[LogColumn]) -> LogColumn:
    if len(hits) > 1:
        rivals = " or ".join(hit.heading for hit in hits[:10]) + " or others" * (len(hits) > 10)
        raise InputError(f"{name} could be {rivals}; pick one with --column '{name}={hits[0].heading}'")
    return hits[0]


def _canonical(path: str) -> str:
    """MATLAB lets Y(1,2) stand for Y(2), X(1) for a lone X, and Data(:) or Data(:,1) for a vector."""
    path = re.sub(r"\s|\(\s*:\s*\)|['\"]", "", path)
    path = re.sub(r"(?<=[({])(?:1,(\d+)|(\d+),1)(?=[)}])", r"\1\2", path)
    return path.replace("(1)", "")


def _fits(path: str, wanted: str, as_ending: bool) -> bool:
    """A capture's variable is named after its file, so a pick for several logs must leave that out."""
    path = _canonical(path)
    if not as_ending:
        return path == wanted
    path, wanted = f".{path.casefold()}", wanted.casefold()
    return any(own.endswith((f".{wanted}", f"/{wanted}")) for own in (path, f"{path}(:,1)"))


def _column(signals: Sequence[Signal], at: int, unit: str = "") -> LogColumn:
    signal = signals[at]
    is_plain = signal.heading and not any(signal.labels)
    return LogColumn(at, signal.heading if is_plain else signal.path, signal.unit or unit)


def _length(signal: Signal) -> int:
    return 0 if isinstance(signal.values, Unreadable) else len(signal.values)


def _samples(signal: Signal) -> np.ndarray:
    if isinstance(signal.values, Unreadable):
        raise InputError(f"{signal.path} {signal.values.reason}")
    return signal.values


def _absent(signals: Sequence[Signal], name: str, wanted: str) -> InputError:
    closed = [signal for signal in signals if isinstance(signal.values, Unreadable)]
    if hits := matches([signal.heading for signal in closed], wanted, name):
        closed = [closed[hits[0].position]]
    else:
        closed = [one for one in closed if one.values is not OPENED and not isinstance(one.values, Text)]
    reasons = [f"{one.path} {one.values.reason}" for one in closed[:1] if isinstance(one.values, Unreadable)]
    # The longest come first, since a struct also holds short vectors that describe its signals.
    usable = sorted(filter(_length, signals), key=_length, reverse=True)
    if not usable:
        return InputError(reasons[0] if reasons else "it holds no vectors of numbers")
    labels = [label for signal in usable for label in signal.labels if label]
    listed = [
        f"{' or '.join(own)} = {signal.path}"
        if (own := dict.fromkeys(filter(None, signal.labels)))
        else signal.heading
        for signal in usable
    ]
    error = absent_column(name, wanted, listed, labels, "PATH" if labels else "HEADING")
    return InputError(". ".join([str(error), *reasons]))


def _clocks(signals: Sequence[Signal], columns: Mapping[str, LogColumn]) -> dict[str, LogColumn]:
    """The times of each signal that has any: those that its struct names, or else the nearest."""
    taken = {column.position for column in columns.values()}
    free = {at: signal for at, signal in enumerate(signals) if at not in taken and _length(signal)}
    clocks = {}
    for name, column in columns.items():
        signal = signals[column.position]
        if named := [at for at, other in free.items() if other.path == signal.clock]:
            clocks[name] = _column(signals, named[0], "s")
        elif hits := _nearest_times(signal, free):
            times = [_samples(free[hit.position]) for hit in hits]
            rivals = hits[:1] if all(np.array_equal(times[0], other) for other in times[1:]) else hits
            clocks[name] = _only(TIME, [_column(signals, hit.position, hit.unit) for hit in rivals])
    return clocks


def _nearest_times(signal: Signal, free: Mapping[int, Signal]) -> list[LogColumn]:
    """Times in the structs around the signal are likelier its own, and so are times of its length."""
    around = {at for at, other in free.items() if signal.path.startswith(_scope(other.path))}
    as_long = {at for at, other in free.items() if _length(other) == _length(signal)}
    plain = {at for at, other in free.items() if not is_member(other.path)}
    for pool in map(sorted, (around & as_long, as_long, around, plain)):
        names = [free[at].labels[0] or free[at].heading.removeprefix(_scope(free[at].path)) for at in pool]
        if hits := [hit._replace(position=pool[hit.position]) for hit in time_columns(names)]:
            depths = [len(_scope(free[hit.position].path)) * (hit.position in around) for hit in hits]
            return [hit for hit, depth in zip(hits, depths, strict=True) if depth == max(depths)]
    return []


def _scope(path: str) -> str:
    return found[0] if (found := re.match(r"(?:\w+(?:[({]\d+[)}])*\.)+", path)) else ""


def _merged(table: LogTable, clocks: Mapping[str, LogColumn], signals: Sequence[Signal]) -> LogTable:
    first = next(iter(clocks.values()))
    seconds = {name: SECONDS_IN.get(folded(clock.unit), 1.0) for name, clock in clocks.items()}
    times, values = {}, {}
    for name, column in table.columns.items():
        clock = clocks.get(name, first)
        own = _samples(signals[clock.position])
        _check_lengths({column.heading: table.values[name], clock.heading: own})
        if {own.dtype.kind, table.values[name].dtype.kind} - set("biuf"):
            raise InputError(f"{column.heading} has times of its own, so both must be real numbers")
        times[name] = own * (seconds.get(name, 1.0) / next(iter(seconds.values())))
        values[name] = table.values[name].astype(float)
    return on_one_clock(LogTable(table.columns | {TIME: first}, values), times)


def _check_lengths(vectors: Mapping[str, np.ndarray]) -> None:
    if len(set(map(len, vectors.values()))) > 1:
        lengths = ", ".join(f"{heading} has {len(vector):,}" for heading, vector in vectors.items())
        raise InputError(f"the signals differ in length: {lengths}")
