"""The experiment behind the paper's Table I and figures."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqjax._control.learners.published import published_scenario
from sqjax._errors import InputError, SqjaxWarning
from sqjax._files.writing import write_atomically
from sqjax._run.advice import explain_cost
from sqjax._run.export import table_bytes
from sqjax._run.result import Run
from sqjax._run.single import run
from sqjax._scenario import load_scenario
from sqjax._xla.configure import configure_or_warn
from sqjax.plot._style import save_figure

# Safety gain: (total cost, peak control effort), from Table I of arXiv:2304.13573.
TABLE_I = {
    0.01: (43.652, 18.746),
    0.1: (40.631, 18.45),
    0.2: (40.021, 18.39),
    0.3: (39.833, 24),
    0.5: (39.293, 40),
}
_FIGURE_1_GAIN, _UNGUARDED = 0.2, 0.0
_SAMPLES = 3001  # for the figures; the table does not read the series
_MOST_GAINS = 256  # each is a run of its own, whose series are kept


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction:
    """What `reproduce` returns. Printed, it shows our table beside the paper's.

    Attributes:
        table: For each gain asked for: `safety_gain`, `cost` and `peak_input` as the paper counts them,
            `min_margin`, `status`, and `paper_cost` and `paper_peak_input` (NaN where Table I has no row).
        runs: The run for each gain, and for the two of figure 1: 0.2 and the unguarded 0.
    """

    table: list[dict[str, Any]]
    runs: Mapping[float, Run]

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write the table as CSV, and the figures as PNG and PDF. Returns the files."""
        from sqjax._reproduce.figures import figure_1, figure_2

        files = [Path(folder) / "table1.csv"]
        columns = {name: [row[name] for row in self.table] for name in self.table[0] if name != "status"}
        write_atomically(files[0], table_bytes(columns))
        first = figure_1(self.runs[_FIGURE_1_GAIN], self.runs[_UNGUARDED])
        second = figure_2({gain: self.runs[gain] for gain in columns["safety_gain"]})
        for name, figure in (("figure1", first), ("figure2", second)):
            for suffix in ("png", "pdf"):
                files.append(Path(folder) / f"{name}.{suffix}")
                save_figure(figure, files[-1])
        return files

    def __repr__(self) -> str:
        lines = [
            f"{'safety':>8}{'total cost':>20}{'peak input':>20}{'least':>10}",
            f"{'gain':>8}{'sqjax':>11}{'paper':>9}{'sqjax':>11}{'paper':>9}{'margin':>10}  status",
        ]
        for row in self.table:
            printed = row["paper_cost"], row["paper_peak_input"]
            cost, peak = ("-" if math.isnan(value) else f"{value:g}" for value in printed)
            lines.append(
                f"{row['safety_gain']:>8g} {row['cost']:>10.3f}{cost:>9} {row['peak_input']:>10.3f}{peak:>9}"
                f" {row['min_margin']:>9.4f}  {row['status']}"
            )
        return "\n".join(lines)


def reproduce(*, safety_gains: Iterable[float] | None = None) -> Reproduction:
    """Simulate the paper's published experiment, in float64.

    Args:
        safety_gains: The rows of the table: by default, the paper's five. A gain of 0 is unguarded.
    """
    asked = _checked(TABLE_I if safety_gains is None else safety_gains)

    configure_or_warn()
    scenario = load_scenario(published_scenario())
    with warnings.catch_warnings():
        # The baseline is meant to be unsafe. The table's own rows are warned of below.
        warnings.simplefilter("ignore", SqjaxWarning)
        runs = {
            gain: run(scenario.replace({"safety.gain": gain}), samples=_SAMPLES)
            for gain in dict.fromkeys([*asked, _FIGURE_1_GAIN, _UNGUARDED])
        }
    return Reproduction([_row(gain, runs[gain]) for gain in asked], runs)


def _row(gain: float, result: Run) -> dict[str, Any]:
    summary, figures = result.summary, result.diagnostics
    # The experiment explores hard, and its cost is what the table is about.
    costly = explain_cost(result)
    for message in (message for message in result.warnings if not (costly and message == costly.text)):
        warnings.warn(f"safety gain {gain:g}: {message}", SqjaxWarning, stacklevel=3)
    # A run that stopped early must not look cheap.
    finished = math.isclose(summary.end_time, result.scenario.simulation.duration)
    paper_cost, paper_peak = TABLE_I.get(gain, (math.nan, math.nan))
    return {
        "safety_gain": gain,
        "cost": figures.published_cost if finished else math.nan,
        "peak_input": figures.published_peak if finished else math.nan,
        "min_margin": summary.min_margin,
        "status": summary.status,
        "paper_cost": paper_cost,
        "paper_peak_input": paper_peak,
    }


def _checked(values: Iterable[Any]) -> list[float]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"safety gains: expected a list of numbers, got {values!r}")
    gains = []
    for value in values:
        try:
            gains.append(float(value))
        except (TypeError, ValueError):
            raise InputError(f"safety gains: {value!r} is not a number") from None
        if not 0 <= gains[-1] < math.inf:
            raise InputError(f"safety gains: each must be finite, and zero or more, got {value}")
    if not 0 < len(gains) <= _MOST_GAINS:
        raise InputError(
            f"safety gains: expected from 1 to {_MOST_GAINS}, got {len(gains)}; a sweep takes more"
        )
    return gains
