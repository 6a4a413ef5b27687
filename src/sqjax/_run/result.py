"""The result of `run`, and how it shows in a terminal and in a notebook."""

import html
import math
import os
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sqjax._files.writing import write_atomically
from sqjax._run import export
from sqjax._run.advice import explain_cost
from sqjax._run.folder import read_run, save_run
from sqjax._run.record import RunData
from sqjax._scenario.formulas import has_constraints
from sqjax._scenario.linear import input_range

if TYPE_CHECKING:
    import pandas
    import xarray


@dataclass(frozen=True, eq=False, repr=False)
class Run(RunData):
    """One finished run, in NumPy arrays. `run` and `load_run` make it.

    Attributes:
        scenario: What was simulated.
        summary: `status` (as text), `cost`, `peak_input`, `min_margin`, `gain`, `gain_error` and more.
            Read them as `summary.cost` or `summary["cost"]`, and likewise for the next three.
        series: `t`, `x`, `u` and the other signals, time first. They are NaN after a run has stopped.
        diagnostics: What this kind of learner can tell, such as its estimate of A.
        settings: Every numeric key of the scenario, with the defaults that were chosen.
        warnings: What was warned of during the run.
        own: By role, the parts that took the place of the scenario's. A stored run has only their names, in
            `run.json`.
        state_names: The plant's own names, or x1, x2, ...
        input_names: The plant's own names, or u1, u2, ...
    """

    def to_xarray(self) -> "xarray.Dataset":
        """The series over `time`, `state` and `input`, and the summary.

        A summary value that shares its name with a series is called `final_x`, `final_cost` and so on.
        """
        return export.to_xarray(self)

    def to_pandas(self) -> "pandas.DataFrame":
        """The series, indexed by time, in columns such as `x[angle]`, `u[force]` and `gain[force,angle]`."""
        import pandas

        return pandas.DataFrame(export.columns(self)).set_index("t")

    def to_control(self) -> Any:
        """The learnt closed loop ẋ = (A − BK)x + Bv, y = x, as a python-control `StateSpace`.

        A is the plant's at the end of the run. The safety filter and the input limit are left out.
        """
        return export.to_control(self)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of `to_pandas`, with a last column that holds the format version."""
        write_atomically(path, export.table_bytes(export.columns(self)))

    def to_mat(self, path: str | os.PathLike[str]) -> None:
        """Write a MATLAB file: the structs `summary`, `series` and `diagnostics`, the plant and the names."""
        write_atomically(path, export.mat_bytes(self))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Store the run for `load_run` and `sqjax plot`, with exports beside it. Replaces an earlier run."""
        save_run(self, folder)

    def __repr__(self) -> str:
        lines = [f"{name:<21}{value:<14}{meaning}".rstrip() for name, value, meaning in _rows(self)]
        table = _gain_table(self)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines.append("")
        for label, *cells in table:
            lines.append("  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
        if found := explain_cost(self):
            lines += ["", textwrap.fill(f"{found.text[0].upper()}{found.text[1:]}.", 100)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><b>Warning:</b> {html.escape(message)}</p>" for message in self.warnings)
        return f"<div>{_html_table(_rows(self))}{_html_table(_gain_table(self))}{notes}</div>"


def load_run(folder: str | os.PathLike[str]) -> Run:
    """Open a run that `Run.save` or `sqjax run --out` stored."""
    return Run(**vars(read_run(folder)))


_MEANINGS = {
    "status": "",
    "violation_time": "s, when the state reached the boundary",
    "end_time": "s",
    "cost": "",
    "optimal_cost": "knowing A, with no constraint",
    "peak_input": "",
    "saturated_time": "s at the input limit",
    "min_margin": "1 at the operating point, 0 on the boundary",
    "filter_time": "s in which the filter changed the input",
    "unproven_time": "s in which it had no proof of safety",
    "tracking_error": "from the set point, at the end",
    "gain_error": "relative to the optimal gain",
    "gain_error_estimate": "the learner's own, without A",
    "excitation": "",
}
_MOST_COLUMNS = 10


def _html_table(rows: list[list[str]]) -> str:
    def row(label: str, *cells: str) -> str:
        data = "".join(f'<td style="text-align:left">{html.escape(cell)}</td>' for cell in cells)
        return f"<tr><th>{html.escape(label)}</th>{data}</tr>"

    return f"<table>{''.join(row(*cells) for cells in rows)}</table>"


def _rows(run: Run) -> list[list[str]]:
    """The summary's single values, less those that do not apply to this run."""
    summary = run.summary
    applies = {
        "violation_time": math.isfinite(summary.violation_time),
        "end_time": summary.status != "ok",
        "saturated_time": np.isfinite(input_range(run.scenario)).any(),
        "tracking_error": run.scenario.reference is not None,
        **{name: not math.isnan(summary.get(name, math.nan)) for name in ("filter_time", "unproven_time")},
        "min_margin": run.has_safe_set,
        **dict.fromkeys(("optimal_cost", "gain_error"), "cost" not in run.own),
        "gain_error_estimate": not math.isnan(summary.gain_error_estimate),
        "excitation": not math.isnan(summary.excitation),
    }
    is_function = run.scenario.safe_set is None or has_constraints(run.scenario)
    meanings = _MEANINGS | ({"min_margin": "0 on the boundary"} if is_function else {})
    return [[name, _cell(summary[name]), text] for name, text in meanings.items() if applies.get(name, True)]


def _gain_table(run: Run) -> list[list[str]]:
    table = [["at the end", *run.state_names], ["x", *map(_cell, run.summary.x)]]
    for name, row in zip(run.input_names, np.asarray(run.summary.gain), strict=True):
        table.append([f"gain of {name}", *map(_cell, row)])
    if run.scenario.n > _MOST_COLUMNS:
        return [[*row[:_MOST_COLUMNS], "..."] for row in table]
    return table


def _cell(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.6g}"
