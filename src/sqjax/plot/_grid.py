"""Reading a sweep's results for drawing: its axes, its values, and which runs went wrong."""

import json
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from sqjax._errors import InputError, did_you_mean
from sqjax._scenario import load_scenario
from sqjax._sweep.methods import Results, as_dataset, summary_value
from sqjax.plot._style import GREY, TROUBLE

if TYPE_CHECKING:
    import xarray


class Trouble(NamedTuple):
    label: str
    statuses: tuple[str, ...]
    colour: str
    marker: str
    hatch: str


# The gravest comes last.
TROUBLES = (
    Trouble("unfinished", ("unfinished",), "#999999", "+", ".."),
    Trouble("diverged or failed", ("diverged", "solver-failed"), GREY, "^", "////"),
    Trouble("unsafe", ("unsafe",), TROUBLE, "x", "xxx"),
)
_LESS_IS_WORSE = ("min_margin", "violation_time", "excitation", "end_time")


class Ticks(NamedTuple):
    """Where an axis's members go, in increasing order, and how the axis is to be shown."""

    order: Int[np.ndarray, " members"]
    places: Float[np.ndarray, " members"]
    labels: list[str]
    is_numeric: bool
    is_log: bool


class Grid:
    def __init__(self, results: Results) -> None:
        self.data = results = as_dataset(results)
        self.scenario = load_scenario(json.loads(results.attrs["scenario"]))
        self.axes = [str(axis) for axis, size in results["status"].sizes.items() if size > 1]
        # A joint axis, such as a Sobol sample, carries a coordinate for each of its keys.
        self.sampled = {
            str(key): str(values.dims[0])
            for key, values in results.coords.items()
            if values.ndim == 1 and values.dims[0] in self.axes and key not in self.axes
        }

    @property
    def start_axes(self) -> list[str]:
        """The axes along which the start varies."""
        return [axis for axis in self.axes if any(axis in self.data[key].dims for key in self._start_keys())]

    def choose(self, given: Mapping[str, str | None]) -> list[str]:
        """The axes or sampled keys that were named, and for the rest the most telling ones that are left."""
        known = [*self.axes, *self.sampled]
        for argument, name in given.items():
            if name is not None and name not in known:
                hint = did_you_mean(name, known) if known else "it has a single run"
                raise InputError(f"{argument}: the sweep does not vary {name!r}; {hint}")
        named = [name for name in given.values() if name is not None]
        if len(set(named)) < len(named):
            raise InputError(f"x and y must differ, and both are {named[0]!r}")
        free = [name for name in known if name not in (*named, *self.sampled.values())]
        if len(named) + len(free) < len(given):
            raise InputError(f"this picture needs {len(given)} of the sweep's axes to vary")
        free.sort(
            key=lambda name: (not self.is_setting(name), self.ticks(name).is_numeric, -self.data[name].size)
        )
        return [name or free.pop(0) for name in given.values()]

    def dimension(self, name: str) -> str:
        return self.sampled.get(name, name)

    def ticks(self, axis: str) -> Ticks:
        values = self.data[axis].values
        if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            order = np.arange(len(values))
            return Ticks(order, order.astype(float), [str(value) for value in values], False, False)
        order = np.argsort(values, kind="stable")
        places = values[order].astype(float)
        labels = [f"{place:.4g}" for place in places]
        if f"{axis}.values" in self.data.coords:
            vectors = self.data[f"{axis}.values"].values[order].reshape(len(order), -1)
            if vectors.shape[1] <= 4:
                labels = [f"({', '.join(f'{entry:.3g}' for entry in vector)})" for vector in vectors]
        is_log = 0 < 10 * places[0] <= places[-1] and _unevenness(np.log(places)) < _unevenness(places)
        return Ticks(order, places, labels, True, bool(is_log))

    def is_setting(self, axis: str) -> bool:
        """Whether this is one number of the scenario, and not a count of seeds, starts or samples."""
        is_key = "." in axis and axis != "simulation.seed" and f"{axis}.values" not in self.data.coords
        return is_key and self.ticks(axis).is_numeric

    def values(self, name: str, axes: Sequence[str]) -> Float[np.ndarray, "*axes others"]:
        """A summary value with all other axes flattened last. NaN where a run stopped before it was known."""
        values = self._arrange(summary_value(self.data, name), axes).astype(float)
        return np.where(np.isfinite(values), values, np.nan)

    def troubles(self, axes: Sequence[str]) -> Int[np.ndarray, "*axes"]:
        """The gravest of TROUBLES along the other axes, or -1 where every run is ok."""
        status = self._arrange(self.data["status"], axes)
        gravest = np.full(status.shape[:-1], -1)
        for index, kind in enumerate(TROUBLES):
            gravest[np.isin(status, kind.statuses).any(axis=-1)] = index
        return gravest

    def worst(
        self, name: str, axes: Sequence[str]
    ) -> tuple[Float[np.ndarray, "*axes"], Int[np.ndarray, "*axes"]]:
        pick = np.min if name in _LESS_IS_WORSE else np.max
        values = self.values(name, axes)
        # A run that never left its set has no violation time, which does not make the others' unknown.
        worst = np.fmin.reduce(values, axis=-1) if name == "violation_time" else pick(values, axis=-1)
        return worst, self.troubles(axes)

    def label(self, name: str, axes: Sequence[str]) -> str:
        others = [axis for axis in self.axes if axis not in axes]
        text = name.replace("_", " ")
        return f"{text}, worst over {', '.join(others)}" if others else text

    def starts(self) -> Float[np.ndarray, "starts n"]:
        """x0 at each point of the start axes, flattened."""
        axes = self.start_axes
        sizes = {axis: self.data.sizes[axis] for axis in axes}
        starts = np.tile(self.scenario.plant.x0, (*sizes.values(), 1))
        for key in sorted(self._start_keys(), key=lambda key: "[" in key):
            values = self.data[key].variable
            values = values.squeeze([dim for dim in values.dims if dim not in (*axes, "state")])
            if "state" in values.dims:
                starts[:] = values.set_dims({**sizes, "state": self.scenario.n}).values
            elif "[" in key:
                starts[..., int(key[len("plant.x0[") : -1])] = values.set_dims(sizes).values
        return starts.reshape(-1, self.scenario.n)

    def _start_keys(self) -> list[str]:
        return [str(key) for key in self.data.coords if str(key).startswith("plant.x0")]

    def _arrange(self, array: "xarray.DataArray", axes: Sequence[str]) -> np.ndarray:
        values = array.transpose(*axes, ...).values
        return values.reshape(*values.shape[: len(axes)], -1)


def spread(values: Float[np.ndarray, "points runs"]) -> Float[np.ndarray, "3 points"]:
    """The least, median and greatest of each row. NaN for a row with no value."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanquantile(values, [0, 0.5, 1], axis=-1)


def _unevenness(places: Float[np.ndarray, " members"]) -> float:
    return float(np.diff(places).max() / (places[-1] - places[0]))
