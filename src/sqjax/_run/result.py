"""The result of `run`."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sqjax._files.writing import write_atomically
from sqjax._run import display, export
from sqjax._run.record import Record
from sqjax._scenario import Scenario

if TYPE_CHECKING:
    import pandas
    import xarray


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """One finished run, in NumPy arrays. `run` and `load_run` make it.

    Attributes:
        scenario: What was simulated.
        summary: `status` (as text), `cost`, `peak_input`, `min_margin`, `gain`, `gain_error` and more.
            Read them as `summary.cost` or `summary["cost"]`, and likewise for the next three.
        series: `t`, `x`, `u` and the other signals, time first. They are NaN after a run has stopped.
        diagnostics: What this kind of learner can tell, such as its estimate of A.
        settings: Every numeric key of the scenario, with the defaults that were chosen.
        warnings: What was warned of during the run.
    """

    scenario: Scenario
    summary: Record
    series: Record
    diagnostics: Record
    settings: Record
    warnings: tuple[str, ...] = ()

    @property
    def state_names(self) -> tuple[str, ...]:
        """The plant's own names, or x1, x2, ..."""
        return export.state_names(self.scenario)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The plant's own names, or u1, u2, ..."""
        return export.input_names(self.scenario)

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
        write_atomically(path, export.csv_bytes(self))

    def to_mat(self, path: str | os.PathLike[str]) -> None:
        """Write a MATLAB file: the structs `summary`, `series` and `diagnostics`, the plant and the names."""
        write_atomically(path, export.mat_bytes(self))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Store the run for `load_run` and `sqjax plot`, with exports beside it. Replaces an earlier run."""
        from sqjax._run.folder import save_run

        save_run(self, folder)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)
