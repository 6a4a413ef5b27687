"""A sweep's summary by method, as a table for a paper."""

import csv
import io
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sqjax._errors import InputError
from sqjax._files.writing import write_atomically
from sqjax._sweep.methods import BAND, Results, as_dataset, by_method, summary_value
from sqjax._sweep.statistics import outcomes

if TYPE_CHECKING:
    import pandas
    import xarray

FORMAT_VERSION = 1
SUFFIXES = {".md": "markdown", ".csv": "csv", ".tex": "latex"}
_VALUES = ("cost", "peak_input", "min_margin", "gain_error")
_IN_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_IN_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A table with a row for each method. `compare` makes it, and printing it gives Markdown.

    Attributes:
        by: The axes that name a method.
        values: The summary values that are compared.
        rows: For each method: its labels by axis; the counts `runs`, `unsafe`, `undecided`, `unproven` and
            `not_learnt`; and for each value its median, and as `NAME_low` and `NAME_high` its quantiles at
            10% and 90%. `unproven` is None if the filter does not tell.
    """

    by: tuple[str, ...]
    values: tuple[str, ...]
    rows: tuple[dict[str, Any], ...]

    def to_pandas(self) -> "pandas.DataFrame":
        """The `rows`, indexed by method."""
        import pandas

        table = pandas.DataFrame(list(self.rows))
        return table.set_index(list(self.by)) if self.by else table

    def to_markdown(self) -> str:
        """Each value is its median, with the quantiles in brackets."""
        lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in self._cells()]
        return "\n".join([lines[0], "|---" * len(self._cells()[0]) + "|", *lines[1:]]) + "\n"

    def to_latex(self) -> str:
        """A `tabular` with the cells of `to_markdown`. It needs no package."""
        cells = [[_for_latex(cell) for cell in row] for row in self._cells()]
        head, *body = (" & ".join(row) + r" \\" for row in cells)
        columns = "l" * len(self.by) + "r" * (len(cells[0]) - len(self.by))
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", head, r"\hline", *body, r"\hline"]
        return "\n".join([*lines, r"\end{tabular}", ""])

    def to_csv(self) -> str:
        """The `rows` in full precision, with a last column that holds the format version."""
        text = io.StringIO()
        writer = csv.DictWriter(text, [*self.rows[0], "format_version"], lineterminator="\n")
        writer.writeheader()
        for row in self.rows:
            cells = {name: None if value != value else value for name, value in row.items()}
            writer.writerow(cells | {"format_version": FORMAT_VERSION})
        return text.getvalue()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that ends in .md, .csv or .tex."""
        if (form := SUFFIXES.get(Path(path).suffix.lower())) is None:
            raise InputError(f"expected a file that ends in {' or '.join(SUFFIXES)}, got {path}")
        version = f"sqjax comparison, format_version {FORMAT_VERSION}"
        mark = {"markdown": f"\n<!-- {version} -->\n", "latex": f"% {version}\n", "csv": ""}[form]
        write_atomically(path, (getattr(self, f"to_{form}")() + mark).encode())

    def __repr__(self) -> str:
        return self.to_markdown()

    def _repr_markdown_(self) -> str:
        return self.to_markdown()

    def _cells(self) -> list[list[str]]:
        counts = ["runs", "unsafe"]
        counts += [
            name for name in ("undecided", "unproven", "not_learnt") if any(row[name] for row in self.rows)
        ]
        table = [[*self.by, *(name.replace("_", " ") for name in (*counts, *self.values))]]
        for row in self.rows:
            spreads = [_spread(*(row[name + end] for end in ("", "_low", "_high"))) for name in self.values]
            numbers = ["" if row[name] is None else str(row[name]) for name in counts]
            table.append([*(row[axis] for axis in self.by), *numbers, *spreads])
        return table


def compare(
    results: Results, *, by: str | Sequence[str] | None = None, values: str | Sequence[str] | None = None
) -> Comparison:
    """Summarise a sweep by method: how many runs were unsafe, and the median and spread of some values.

    A run that stopped early is counted, but has no cost, peak input or gain error. So read the counts first.

    Args:
        results: What `sweep` returned, or the path of its store.
        by: The axes that name a method; by default those of choices, such as `learner`. The runs along all
            other axes are pooled.
        values: Names from the summary; by default `cost`, `peak_input`, `min_margin` and `gain_error`.
    """
    data = as_dataset(results)
    if values is None:
        values = [name for name in _VALUES if np.isfinite(data[name]).any()]
    values = tuple(dict.fromkeys([values] if isinstance(values, str) else values))
    axes, methods = by_method(data, by)
    rows = (dict(zip(axes, labels, strict=True)) | _row(runs, values) for labels, runs in methods.items())
    return Comparison(tuple(axes), values, tuple(rows))


def _row(runs: "xarray.Dataset", values: Sequence[str]) -> dict[str, Any]:
    unsafe, undecided = outcomes(runs["status"].values, runs["violation_time"].values)
    unproven = runs["unproven_time"].values if "unproven_time" in runs else np.nan
    row: dict[str, Any] = {
        "runs": runs["status"].size,
        "unsafe": int(np.sum(unsafe)),
        "undecided": int(np.sum(undecided)),
        "unproven": None if np.isnan(unproven).all() else int(np.sum(unproven > 0)),
        "not_learnt": int(runs["not_learnt"].sum()),
    }
    for name in values:
        found = np.ravel(summary_value(runs, name).values).astype(float)
        found = found[np.isfinite(found)]
        quantiles = np.quantile(found, [0.5, *BAND]) if found.size else np.full(3, np.nan)
        row |= dict(zip((name, f"{name}_low", f"{name}_high"), quantiles.tolist(), strict=True))
    return row


def _spread(median: float, low: float, high: float) -> str:
    if np.isnan(median):
        return ""
    middle, least, most = (f"{float(f'{value:.3g}'):g}" for value in (median, low, high))
    return middle if least == most else f"{middle} ({least} to {most})"


def _for_latex(text: str) -> str:
    return re.sub(r"[&%$#_{}\\~^<>|\[\]]", lambda sign: _IN_LATEX.get(sign[0], "\\" + sign[0]), text)
