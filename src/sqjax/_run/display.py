"""A run's summary for people: in a terminal, and in a notebook."""

import html
import math
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from sqjax._run.result import Run

_MEANINGS = {
    "status": "",
    "violation_time": "s, when the state reached the boundary",
    "end_time": "s",
    "cost": "",
    "optimal_cost": "knowing A, with no constraint",
    "peak_input": "",
    "saturated_time": "s at the input limit",
    "min_margin": "1 at the origin, 0 on the boundary",
    "gain_error": "relative to the optimal gain",
    "gain_error_estimate": "the learner's own, without A",
    "excitation": "",
}
_MOST_COLUMNS = 10


def as_text(run: "Run") -> str:
    lines = [f"{name:<21}{value:<14}{meaning}".rstrip() for name, value, meaning in _rows(run)]
    table = _gain_table(run)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines.append("")
    for label, *cells in table:
        lines.append("  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
    return "\n".join(lines)


def as_html(run: "Run") -> str:
    notes = "".join(f"<p><b>Warning:</b> {html.escape(message)}</p>" for message in run.warnings)
    return f"<div>{_html_table(_rows(run))}{_html_table(_gain_table(run))}{notes}</div>"


def _html_table(rows: list[list[str]]) -> str:
    def row(label: str, *cells: str) -> str:
        data = "".join(f'<td style="text-align:left">{html.escape(cell)}</td>' for cell in cells)
        return f"<tr><th>{html.escape(label)}</th>{data}</tr>"

    return f"<table>{''.join(row(*cells) for cells in rows)}</table>"


def _rows(run: "Run") -> list[list[str]]:
    """The summary's single values, less those that do not apply to this run."""
    summary = run.summary
    applies = {
        "violation_time": math.isfinite(summary.violation_time),
        "end_time": summary.status != "ok",
        "saturated_time": run.scenario.plant.input_limit is not None,
        "min_margin": run.scenario.safe_set is not None,
        "gain_error_estimate": not math.isnan(summary.gain_error_estimate),
        "excitation": not math.isnan(summary.excitation),
    }
    return [[name, _cell(summary[name]), text] for name, text in _MEANINGS.items() if applies.get(name, True)]


def _gain_table(run: "Run") -> list[list[str]]:
    table = [["at the end", *run.state_names], ["x", *map(_cell, run.summary.x)]]
    for name, row in zip(run.input_names, np.asarray(run.summary.gain), strict=True):
        table.append([f"gain of {name}", *map(_cell, row)])
    if run.scenario.n > _MOST_COLUMNS:
        return [[*row[:_MOST_COLUMNS], "..."] for row in table]
    return table


def _cell(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.6g}"
