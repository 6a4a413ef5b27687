"""A run in the forms of other tools: xarray, CSV, MATLAB and python-control."""

import csv
import io
import itertools
import json
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError
from sqjax._run.record import RunData
from sqjax._scenario.linear import operating_point

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1

# Where a spreadsheet that splits on another delimiter would see a cell begin with a formula.
_FORMULA_START = re.compile(r"""(?<=[;,])(?=[\s"]*[=+\-@])""")


def to_xarray(run: RunData) -> "xarray.Dataset":
    import xarray

    from sqjax._loop.result import Series, Summary, dimensions

    variables, summary, series = {}, dimensions(Summary), dimensions(Series)
    for name, value in run.summary.items():
        if value is not None:
            variables[f"final_{name}" if name in run.series else name] = (summary[name], value)
    for name, values in run.series.items():
        if name != "t":
            variables[name] = (series[name], values)
    coordinates: dict[str, Any] = {"state": list(run.state_names), "input": list(run.input_names)}
    if run.series:
        coordinates["time"] = ("time", run.series.t, {"units": "s"})
    attributes = {"format_version": FORMAT_VERSION, "scenario": json.dumps(run.scenario.to_dict())}
    return xarray.Dataset(variables, coordinates, attributes)


def columns(run: RunData) -> dict[str, Float[np.ndarray, " time"]]:
    """Each signal as a column. A heading starts with the signal's name, so no spreadsheet reinterprets it."""
    from sqjax._loop.result import Series, dimensions

    labels = {"state": run.state_names, "input": run.input_names}
    table = {}
    for name, values in require_series(run).items():
        dims = dimensions(Series)[name][1:]
        entries = [labels.get(dim, range(size)) for dim, size in zip(dims, values.shape[1:], strict=True)]
        for entry, column in zip(itertools.product(*entries), values.reshape(len(values), -1).T, strict=True):
            table[f"{name}[{','.join(map(str, entry))}]" if entry else name] = column
    return table


def require_series(run: RunData) -> Mapping[str, Any]:
    if not run.series:
        raise InputError("this run kept no time series; run it again with samples above 0")
    return run.series


def table_bytes(table: Mapping[str, Any]) -> bytes:
    """Numeric columns as CSV, in full precision. A missing number is an empty cell."""
    text = io.StringIO()
    headings = [_FORMULA_START.sub("'", heading) for heading in table]
    csv.writer(text).writerow([*headings, "format_version"])
    for row in np.column_stack(list(table.values())).tolist():
        text.write(",".join("" if value != value else repr(value) for value in row))
        text.write(f",{FORMAT_VERSION}\r\n")
    # Excel reads UTF-8 only after a byte-order mark, which other readers need not meet in plain ASCII.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def mat_bytes(run: RunData) -> bytes:
    from scipy.io import savemat

    (A, B), (M, R) = _matrices(run), run.scenario.cost_matrices()
    content = {
        "format_version": FORMAT_VERSION,
        "A": A,
        "B": B,
        "M": M,
        "R": R,
        "state_names": np.array(run.state_names, dtype=object),
        "input_names": np.array(run.input_names, dtype=object),
        "warnings": np.array(run.warnings, dtype=object),
    }
    content |= _task(run)
    for name in ("summary", "series", "diagnostics"):
        content[name] = {key: value for key, value in getattr(run, name).items() if value is not None}
    file = io.BytesIO()
    savemat(file, content, oned_as="column", long_field_names=True, do_compression=True)
    return file.getvalue()


def _matrices(run: RunData) -> tuple[Float[np.ndarray, "n n"], Float[np.ndarray, "n m"]]:
    """The true A and B. A nonlinear plant's are from the settings, which outlive a function."""
    plant = run.scenario.plant
    return (run.settings["plant.A"], run.settings["plant.B"]) if plant.A is None else (plant.A, plant.B)


def _task(run: RunData) -> dict[str, Any]:
    """Those of the operating point, the set points, the sensors and the equations that the scenario has."""
    scenario, plant = run.scenario, run.scenario.plant
    x, u = operating_point(scenario)
    found = {
        "operating_point": scenario.operating_point and {"x": x, "u": u},
        "reference": scenario.reference
        and {key: value for key, value in scenario.reference if value is not None},
        "C": scenario.sensors and scenario.sensors.C,
        "equations": plant.equations and np.array(plant.equations, dtype=object),
        "parameters": dict(plant.parameters) if plant.parameters else None,
    }
    return {name: value for name, value in found.items() if value is not None}


def to_control(run: RunData) -> Any:
    try:
        import control
    except ImportError:
        raise ImportError("to_control needs python-control: pip install control") from None

    (A, B), change, gain = _matrices(run), run.scenario.plant.change, run.summary.gain
    if not np.isfinite(gain).all():
        raise InputError(f"the run ended with status {run.summary.status}, and its gain is not finite")
    A = change.A if change is not None and change.time < run.summary.end_time else A
    # python-control keeps the dot for naming a subsystem's signals.
    states, inputs = (
        [name.replace(".", "_") for name in names] for names in (run.state_names, run.input_names)
    )
    n, m = B.shape
    matrices = A - B @ gain, B, np.eye(n), np.zeros((n, m))
    # Without dt, the time base would be python-control's default, which a user may have made discrete.
    return control.ss(*matrices, dt=0, states=states, inputs=inputs, outputs=states)
