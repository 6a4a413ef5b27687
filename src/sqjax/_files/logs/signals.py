"""The signals among named arrays, with the labels that Simulink, dSPACE and timeseries keep beside them.

| Source | Samples | Labels | Times |
|---|---|---|---|
| Scope, To Workspace | `S.signals(i).values` | `label`, `title`, `blockName` | `S.time` |
| ControlDesk | `S.Y(i).Data` | `Name`, `Path` | `S.X(j).Data`, by `XIndex`, `Raster` or length |
| timeseries | `S.Data` | `Name` | `S.Time` |
"""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from sqjax._files.variables import Text, Unreadable, is_member

_MOST_COLUMNS = 1000  # of one matrix; a wider one is no set of signals
_SAMPLES = ("values", "data", "value")


class Signal(NamedTuple):
    heading: str  # the second column of y is y2
    path: str  # and y(:,2), as in MATLAB
    values: np.ndarray | Unreadable
    labels: tuple[str, str, str] = ("", "", "")  # its own, its block's and its variable's
    aliases: tuple[str, ...] = ()  # other paths, to its struct or in its model
    unit: str = ""
    clock: str = ""  # the path of its times in seconds, where its struct names them


def list_signals(variables: Mapping[str, Any]) -> list[Signal]:
    """A vector is a signal, and so is each column of a matrix along its longest side."""
    structs: dict[str, dict[str, Any]] = {}
    for path, value in variables.items():
        owner, _, field = path.rpartition(".")
        structs.setdefault(owner, {})[field.lower()] = value
    signals = []
    # The members of arrays come last, so that they do not change the numbers of the other columns.
    for path in sorted(variables, key=is_member):
        if isinstance(value := variables[path], Unreadable):
            signals.append(Signal(path, path, value))
        elif columns := list(_columns(path, value)):
            owner, _, field = path.rpartition(".")
            is_samples = owner and field.lower() in _SAMPLES
            signals += _described(columns, owner, structs) if is_samples else columns
    return signals


def _columns(path: str, value: Any) -> Iterator[Signal]:
    try:
        array = np.asarray(value)
    except ValueError:
        yield Signal(path, path, Unreadable("has rows of different lengths"))
        return
    if (vector := np.squeeze(array)).ndim == 1:
        yield Signal(path, path, vector)
    elif vector.ndim and array.size:
        axis = int(np.argmax(array.shape))
        others = array.shape[:axis] + array.shape[axis + 1 :]
        for number, index in enumerate(
            np.ndindex(others[::-1]) if math.prod(others) <= _MOST_COLUMNS else ()
        ):
            at = (*index[::-1][:axis], slice(None), *index[::-1][axis:])
            written = ",".join(":" if isinstance(part, slice) else str(part + 1) for part in at)
            yield Signal(path and f"{path}{number + 1}", f"{path}({written})", array[at])


def _described(columns: list[Signal], owner: str, structs: Mapping[str, dict[str, Any]]) -> Iterator[Signal]:
    parent, _, leaf = owner.rpartition(".")
    fields = structs[owner]
    # ControlDesk names most signals In1, Out1 or Value, after the port. Its old releases quote each part.
    name = _text(fields, "label", "name").replace('"', "").strip("<>")
    place = _text(fields, "path", "blockname").replace('"', "")
    variable = leaf
    if leaf == "signals":  # the only one, so the block's and the variable's names are its own
        place, variable = place or _text(structs.get(parent, {}), "blockname"), parent.rpartition(".")[2]
    clock = _raster(parent, fields, structs) if re.fullmatch(r"Y(\(\d+\))?", leaf) else ""
    if clock or not variable.isidentifier() or leaf == "X":
        variable = ""
    if clock and "/" in name:
        above, _, name = name.rpartition("/")
        place = f"{place}/{above}".lstrip("/")
    if _text(structs.get(f"{owner}.TimeInfo", {}), "units") == "seconds":
        clock = f"{owner}.Time"
    title = _text(fields, "title")
    block = title if title and not title.startswith("%<") else place.rpartition("/")[2]
    aliases = (owner, place, place and f"{place}/{name}")
    unit = _text(fields, "unit", "units")
    for at, column in enumerate(columns):
        own, by_block, by_variable = (_part(label, at, len(columns)) for label in (name, block, variable))
        yield column._replace(labels=(own, by_block, by_variable), aliases=aliases, unit=unit, clock=clock)


def _part(label: str, at: int, count: int) -> str:
    """The label of one column of a signal: "x, v" has one for each, and "x (m)" gives x1 (m) and x2 (m)."""
    if count == 1 or not label:
        return label
    if len(parts := label.split(",")) == count:
        return parts[at].strip(" <>")
    return re.sub(r"(?=\s*[(\[]|$)", str(at + 1), label, count=1)


def _raster(capture: str, fields: Mapping[str, Any], structs: Mapping[str, dict[str, Any]]) -> str:
    prefix, rasters = f"{capture}.X".lstrip("."), []
    while (raster := f"{prefix}({len(rasters) + 1})") in structs:
        rasters.append(raster)
    if not rasters:
        return f"{prefix}.Data" * (prefix in structs)
    index, name = np.ravel(fields.get("xindex", ())).tolist(), _text(fields, "raster", "capture")
    numbered = [raster for at, raster in enumerate(rasters, 1) if index == [at]]
    named = [raster for raster in rasters if name and _text(structs[raster], "raster", "capture") == name]
    size = max(np.shape(fields.get("data", ())), default=0)
    as_long = [raster for raster in rasters if np.size(structs[raster].get("data", ())) == size]
    return next((f"{raster}.Data" for raster in numbered + named + as_long * (len(as_long) == 1)), "")


def _text(fields: Mapping[str, Any], *names: str) -> str:
    texts = (value.text for name in names if isinstance(value := fields.get(name), Text))
    return " ".join(next(filter(None, texts), "").split())
