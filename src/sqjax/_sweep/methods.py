"""A sweep's runs, grouped by method."""

import json
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Union

import numpy as np

from sqjax._errors import InputError, did_you_mean
from sqjax._scenario import load_scenario
from sqjax._sweep.store import open_sweep

if TYPE_CHECKING:
    import xarray

Results = Union["xarray.Dataset", str, os.PathLike[str]]

# What a run that stopped early still tells truly.
_TRUE_OF_A_STOPPED_RUN = (
    "min_margin",
    "violation_time",
    "end_time",
    "steps",
    "optimal_cost",
    "unproven_time",
)
BAND = (0.1, 0.9)  # the quantiles round a median


def as_dataset(results: Any) -> "xarray.Dataset":
    if isinstance(results, str | os.PathLike):
        results = open_sweep(results)
    if "scenario" not in getattr(results, "attrs", ()) or "status" not in results:
        raise InputError("expected the results of a sweep: what `sweep` returned, or the path of its store")
    return results


def by_method(
    data: "xarray.Dataset", by: str | Sequence[str] | None
) -> tuple[list[str], dict[tuple[str, ...], "xarray.Dataset"]]:
    """The axes that name a method, by default those of choices; and each method's runs, by its labels."""
    axes = list(map(str, data["status"].dims))
    if by is None:
        by = [axis for axis in axes if data[axis].dtype.kind in "UOT"]
    by = list(dict.fromkeys([by] if isinstance(by, str) else by))
    for name in by:
        if name not in axes:
            raise InputError(f"by: the sweep has no axis {name!r}; {did_you_mean(name, axes)}")

    def label(axis: str, at: int) -> str:
        value = data[axis].values[at]
        return value if isinstance(value, str) else f"{value:.12g}"

    groups = {}
    for position in np.ndindex(*(data.sizes[axis] for axis in by)):
        # A value that is listed twice gives the same runs twice.
        groups[tuple(map(label, by, position))] = data.isel(dict(zip(by, position, strict=True)))
    return by, groups


def summary_value(data: "xarray.Dataset", name: str) -> "xarray.DataArray":
    """NaN where a run stopped before the value was known."""
    status = data["status"]
    known = [str(key) for key in data if data[key].dims == status.dims and data[key].dtype.kind in "biuf"]
    if name not in known:
        raise InputError(f"there is no summary value {name!r}; {did_you_mean(name, known)}")
    if name in _TRUE_OF_A_STOPPED_RUN:
        return data[name].where(status != "unfinished")
    stated = load_scenario(json.loads(data.attrs["scenario"])).simulation.duration
    # To within float32's round-off.
    finished = data["end_time"] >= 0.999999 * data.coords.get("simulation.duration", stated)
    return data[name].where((status == "ok") | ((status == "unsafe") & finished))
