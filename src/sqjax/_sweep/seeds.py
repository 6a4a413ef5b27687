"""Whether the seeds of a sweep give different runs, read from what every store holds."""

import json
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sqjax._axes.axes import SAMPLERS, flatten_keys, label_choices
from sqjax._build.own import ROLES
from sqjax._scenario.keys import parse_key
from sqjax._scenario.tables import TABLES

if TYPE_CHECKING:
    import xarray

SEED = "simulation.seed"
# Copies of a run differ by the solver's tolerance, as their batches do. Judgements, by bytes of a number.
_AGREEMENT = {8: 1e-5, 4: 1e-3}


class Repeats(NamedTuple):
    """What the seeds repeat, among the runs that are counted together."""

    copies: "xarray.DataArray"
    """The most times that one run is counted."""
    no_draws: "xarray.DataArray"
    """Whether the seed does nothing, and no other counted axis is random."""
    warning: str


def find_repeats(results: "xarray.Dataset", dims: Collection[str]) -> Repeats | None:
    """None unless a seed axis among `dims` repeats runs."""
    axis = _seed_axis(results)
    if axis is None or axis not in dims or "scenario" not in results.attrs:
        return None
    tables, seeds = json.loads(results.attrs["scenario"]), results[SEED].values
    tables["sweep"] = dict(flatten_keys(tables.get("sweep", {})))
    idle = ~_has_draws(results, tables)
    if _has_own_parts(results, tables):
        idle = idle & _runs_agree(results, axis)
    most = int(np.unique(seeds, return_counts=True)[1].max())
    if idle.any():
        where = "in the scenario" if idle.all() else f"at some values of {', '.join(map(str, idle.dims))}"
        cause = f"nothing is random {where}, so its {len(seeds):,} seeds give the same run"
        advice = "Add [noise] or a random [disturbance], or sample plant.x0 in place of the seeds"
    elif most > 1:
        cause, advice = f"a seed appears {most:,} times, and gives the same run", "Give each seed once"
    else:
        return None
    is_sampled = any(_is_sample(tables["sweep"].get(dim)) for dim in dims if dim != axis)
    idle = idle.any([dim for dim in dims if dim in idle.dims])
    no_draws = idle & (not is_sampled)
    effect = (
        "They bound no violation rate" if no_draws.any() else "A violation rate's interval counts it once"
    )
    copies = (idle * len(seeds)).clip(min=most)
    return Repeats(copies, no_draws, f"{SEED}: {cause}. {effect}. {advice}")


def _seed_axis(results: "xarray.Dataset") -> str | None:
    """The axis along which only the seed varies."""
    if SEED not in results.coords or results[SEED].size < 2:
        return None
    axis = str(results[SEED].dims[0])
    beside = (one for name, one in results.coords.items() if axis in one.dims and name not in (axis, SEED))
    return None if any((one != one.isel({axis: 0}, drop=True)).any() for one in beside) else axis


def _is_sample(spec: Any) -> bool:
    return isinstance(spec, Mapping) and any(sampler in spec for sampler in SAMPLERS)


def _has_draws(results: "xarray.Dataset", tables: Mapping[str, Any]) -> "xarray.DataArray":
    """Whether a built-in part draws from the seed, along the axes that decide it."""
    own_kind = tables.get("disturbance", {}).get("kind")
    is_random = _by_table(results, tables, "disturbance", lambda one: one.get("kind", own_kind) == "random")
    if "disturbance.kind" in results.coords:
        is_random = results["disturbance.kind"].reset_coords(drop=True) == "random"
    states = len(tables["plant"]["x0"])
    sensors = len(tables.get("sensors", {}).get("C", range(states)))
    is_disturbed = is_random & _is_nonzero(results, tables, "disturbance.amplitude", states)
    return is_disturbed | _is_nonzero(results, tables, "noise.std", sensors)


def _is_nonzero(
    results: "xarray.Dataset", tables: Mapping[str, Any], key: str, size: int
) -> "xarray.DataArray":
    """Whether a key of `size` entries has one that is not 0, be it stated, swept whole or swept by entry."""
    table, field = key.split(".")
    entries = {parse_key(str(name))[1][0]: name for name in results.coords if str(name).startswith(f"{key}[")}
    others = [at for at in range(size) if at not in entries]
    whole = next((results[name] for name in (f"{key}.values", key) if name in results.coords), None)
    if whole is None:
        found = _by_table(
            results, tables, table, lambda one: np.resize(one.get(field, 0), size)[others].any()
        )
    elif (inner := f"{key}.entry") in whole.dims:
        found = (whole.isel({inner: others}) != 0).any(inner)
    else:
        found = (whole != 0) & bool(others)
    for name in entries.values():
        found = found | (results[name] != 0)
    return found.reset_coords(drop=True)


def _by_table(
    results: "xarray.Dataset", tables: Mapping[str, Any], name: str, test: Callable[[Mapping[str, Any]], Any]
) -> "xarray.DataArray":
    """A test of the scenario's table, or of each that an axis chooses."""
    import xarray

    if name not in results.coords or name not in tables["sweep"]:
        return xarray.DataArray(bool(test(tables.get(name, {}))))
    passing = [label for label, table in label_choices(name, tables["sweep"][name]).items() if test(table)]
    return results[name].reset_coords(drop=True).isin(passing)


def _has_own_parts(results: "xarray.Dataset", tables: Mapping[str, Any]) -> bool:
    """Such a part may draw from `known.key`, which only its results can show."""
    chosen = (
        (role, one if isinstance(one, str) else one.get("kind"))
        for role in ("learner", "safety")
        for one in tables["sweep"].get(role, ())
    )
    return any(role in results.attrs for role in ROLES) or any(
        kind is not None and kind not in TABLES[role].KINDS for role, kind in chosen
    )


def _runs_agree(results: "xarray.Dataset", axis: str) -> "xarray.DataArray":
    import xarray

    agree = xarray.DataArray(True)
    for name in {"cost", "peak_input", "end_time"} & {*results}:
        values = results[name].reset_coords(drop=True).compute()
        spread = abs(values - values.fillna(-np.inf).max(axis))
        agree = agree & ~(spread > _AGREEMENT[values.dtype.itemsize] * abs(values)).any(axis)
    return agree
