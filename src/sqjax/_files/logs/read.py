"""Opening a rig's log: text, a LabVIEW, MAT or NumPy file, a DataFrame or a mapping of columns."""

import functools
import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError, blaming
from sqjax._files.limits import MAX_LOG_BYTES, MAX_LOG_ROWS, MEGABYTE, log_limits
from sqjax._files.logs.arrays import from_arrays
from sqjax._files.logs.headings import TIME, find_columns
from sqjax._files.logs.labview import is_labview, read_labview
from sqjax._files.logs.lines import HEAD_LINES, open_text, plain_lines
from sqjax._files.logs.table import LogRequest, LogTable
from sqjax._files.logs.text import read_log_text
from sqjax._files.logs.times import to_seconds
from sqjax._files.matrices.mat import read_mat
from sqjax._files.matrices.mat_hdf5 import read_mat_hdf5
from sqjax._files.matrices.octave_text import is_octave_text
from sqjax._files.matrices.read import FileReader, binary_reader, read_binary
from sqjax._files.text import read_bytes
from sqjax._files.variables import Variables

_LEAST_ROWS = 10  # a judgement: fewer are more likely the wrong file than a log
_AS_LOG: dict[Callable[..., Variables], Callable[[bytes], Variables]] = {
    reader: functools.partial(reader, as_log=True) for reader in (read_mat, read_mat_hdf5)
}
_REFUSED = {
    (".xls", ".xlsx", ".xlsm", ".ods"): "it is a spreadsheet; save the sheet as CSV",
    (".pkl", ".pickle"): "it is a pickle, which is never loaded; save the log as CSV or .npz",
    (".parquet", ".feather", ".json", ".h5", ".tdms"): "sqjax does not read this format; save the log as CSV",
    (".gz", ".bz2", ".xz", ".zip"): "it is compressed; unpack it first",
}


class RigLog(NamedTuple):
    """Times that never fall, in seconds from the first, and a column for each name, with NaN where empty."""

    source: str
    times: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, "rows names"]
    units: tuple[str, ...]
    doubts: tuple[str, ...]  # what had to be assumed
    dropped_rows: int = 0  # of the file, which are not among these


def read_log(source: Any, request: LogRequest, label: str = "the log") -> RigLog:
    if isinstance(source, str | os.PathLike):
        label = os.fspath(source)
    # Damaged numbers may overflow, and what is not finite is then taken as empty.
    with blaming(label), np.errstate(all="ignore"):
        table = _open(source, request)
        values = np.column_stack([_numbers(table, name) for name in request.names])
        if len(values) > MAX_LOG_ROWS:
            raise InputError(f"it has more than the limit of {MAX_LOG_ROWS:,} rows; split it, or thin it")
        times, doubts = _times(table, request, len(values))
        times, values = _in_order(times, values, table)
        for name, column in zip(request.names, values.T, strict=True):
            if np.isnan(column).all():
                raise InputError(f"the column {table.columns[name].heading} is empty")
    units = tuple(table.columns[name].unit for name in request.names)
    return RigLog(label, times - times[0], values, units, (*table.doubts, *doubts), table.dropped_rows)


def _open(source: Any, request: LogRequest) -> LogTable:
    if isinstance(source, str | os.PathLike):
        try:
            return _open_file(Path(source), request)
        except OSError as error:
            raise InputError(error.strerror or str(error)) from None
    if hasattr(source, "columns") and hasattr(source, "index"):
        return _from_frame(source, request)
    if isinstance(source, np.ndarray):
        source = {name: source[name] for name in source.dtype.names} if source.dtype.names else {"": source}
    if isinstance(source, Mapping):
        return from_arrays({str(name): value for name, value in source.items()}, request)
    raise InputError(f"expected a file, a DataFrame or a mapping of columns, got a {type(source).__name__}")


def _open_file(path: Path, request: LogRequest) -> LogTable:
    if not path.is_file() or not path.stat().st_size:
        if path.exists() and not path.is_dir() and not path.is_file():
            raise InputError("it is a pipe or a device; save the log as a file")
        read_bytes(path, 0)
    if path.stat().st_size > MAX_LOG_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_LOG_BYTES // MEGABYTE} MB for a log")
    for suffixes, reason in _REFUSED.items():
        if path.suffix.lower() in suffixes:
            raise InputError(reason)
    with path.open("rb") as file:
        start = file.read(4096)
    with log_limits():
        if reader := binary_reader(start, path):
            reader = _AS_LOG.get(reader, reader)
            return from_arrays(read_binary(reader, read_bytes(path, MAX_LOG_BYTES)), request)
        if is_octave_text(start.decode(errors="replace")):
            try:
                variables = FileReader().read(path)
            except InputError as error:
                raise InputError(str(error).removeprefix(f"{path}: ")) from None
            return from_arrays(variables, request)
    with open_text(path) as file:
        head = [line for _, line, _ in itertools.islice(plain_lines(file), HEAD_LINES)]
        return (read_labview if is_labview(head) else read_log_text)(file, head, request)


def _from_frame(frame: Any, request: LogRequest) -> LogTable:
    headings = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    series = [frame.iloc[:, at] for at in range(len(headings))]
    # An index of whole numbers with no name only counts the rows.
    if frame.index.nlevels == 1 and (frame.index.name is not None or frame.index.dtype.kind in "fmM"):
        has_time = TIME in find_columns(headings, (), {})
        is_time = frame.index.name is None or frame.index.dtype.kind in "mM"
        headings.append(TIME if is_time and not has_time else str(frame.index.name or ""))
        series.append(frame.index.to_series())

    def array(column: Any) -> np.ndarray:
        if column.dtype.kind == "M" and column.dt.tz is not None:
            return column.dt.tz_convert(None).to_numpy()
        if column.dtype.kind in "biuf" and column.hasnans:
            return column.to_numpy(float, na_value=np.nan)
        return column.to_numpy()

    columns = find_columns(headings, request.names, request.picked)
    return LogTable(columns, {name: array(series[column.position]) for name, column in columns.items()})


def _numbers(table: LogTable, name: str) -> Float[np.ndarray, " rows"]:
    values, heading = table.values[name], table.columns[name].heading
    try:
        if values.dtype.kind in "cmM":
            raise TypeError(f"its type is {values.dtype}")
        numbers = np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the column {heading} does not hold real numbers ({error})") from None
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _times(table: LogTable, request: LogRequest, rows: int) -> tuple[Float[np.ndarray, " rows"], list[str]]:
    if rows < _LEAST_ROWS:
        raise InputError(f"it has {rows} rows, and a fit needs at least {_LEAST_ROWS}")
    if request.sample_time is not None:
        return np.arange(rows) * request.sample_time, []
    if TIME in table.columns:
        times = table.values[TIME]
        if times.dtype.kind == "O" and not any(isinstance(time, str) for time in times[:100]):
            is_moment = any(hasattr(time, "isoformat") for time in times[:100])
            times = np.array(list(map(str, times)), object) if is_moment else _numbers(table, TIME)
        times = _numbers(table, TIME) if times.dtype.kind in "cV" else times
        times = times.astype(np.int64) if times.dtype.kind in "ub" else times
        return to_seconds(times, table.columns[TIME], request.time_unit, request.expected_step)
    if request.expected_step is None:
        raise InputError(
            f"no column holds the time; pick one with --column {TIME}=HEADING, or give --sample-time SECONDS"
        )
    step = request.expected_step
    return np.arange(rows) * step, [f"no column holds the time, so rows are taken to be {step:g} s apart"]


def _in_order(
    times: Float[np.ndarray, " rows"], values: Float[np.ndarray, "rows names"], table: LogTable
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows names"]]:
    rows = np.flatnonzero(np.isfinite(times))
    if (np.diff(times[rows]) <= 0).all():
        rows = rows[::-1]  # the newest row came first
    steps = np.diff(times[rows])
    if (steps < 0).any():
        at = int(np.argmax(steps < 0))
        place: Sequence[Any] = ("row", rows[at + 1] + 1)
        place = place if table.lines is None else ("line", table.lines[rows[at + 1]])
        raise InputError(
            f"{place[0]} {place[1]}: the time goes back by {-steps[at]:.6g} s. If a new recording starts "
            "there, put it in a file of its own; if the clock is at fault, give --sample-time SECONDS"
        )
    if len(rows) < _LEAST_ROWS or not steps.any():
        raise InputError("its time does not advance; pick another column, or give --sample-time SECONDS")
    # A row with no time is taken to keep the pace of those around it.
    order = slice(None, None, 1 if rows[0] < rows[-1] else -1)
    every, known = np.arange(len(times)), rows[order]
    pace = (times[known[-1]] - times[known[0]]) / (known[-1] - known[0])
    times = np.interp(every, known, times[known]) + pace * (every - np.clip(every, known[0], known[-1]))
    return times[order], values[order]
