"""Turning file names, MATLAB literals and state-space objects into the arrays that they stand for."""

import os
import re
import reprlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from sqjax._errors import InputError, did_you_mean
from sqjax._files.matlab.script import parse_literal
from sqjax._files.matrices.plant_file import ROLES, FoundPlant, PlantFile
from sqjax._files.matrices.read import FileReader
from sqjax._files.variables import DISCRETE_TIME
from sqjax._scenario.numeric import Array
from sqjax._scenario.tables import NUMERIC_KEYS


def is_system(value: Any) -> bool:
    """Whether this is a model of python-control or SciPy. Neither is imported to find out."""
    return hasattr(value, "dt") or (hasattr(value, "A") and hasattr(value, "B"))


def system_table(system: Any) -> dict[str, Any]:
    """The [plant] keys of a StateSpace or a NonlinearIOSystem."""
    is_linear = hasattr(system, "A") and hasattr(system, "B")
    if not is_linear and not getattr(system, "updfcn", None):
        raise InputError(
            f"plant: expected a StateSpace, got a {type(system).__name__}. Limits and weights refer to "
            "states, so convert it first: control.ss(system), control.linearize(...) or system.to_ss()"
        )
    if getattr(system, "dt", None):
        raise InputError(f"plant: with dt = {system.dt}, this {DISCRETE_TIME}")
    table = {"A": system.A, "B": system.B} if is_linear else {"function": system}
    for key, attribute, letter in (
        ("state_names", "state_labels", "x"),
        ("input_names", "input_labels", "u"),
    ):
        labels = list(getattr(system, attribute, ()))
        if labels != [f"{letter}[{at}]" for at in range(len(labels))]:
            table[key] = labels
        elif labels and not is_linear:
            table[key] = [f"{letter}{at + 1}" for at in range(len(labels))]
    return table


class Intake:
    """Fills in a scenario's matrices. A file that an override names is sought in the working folder first."""

    def __init__(self, folder: Path, overridden: Collection[str]) -> None:
        self.folder = folder
        self.overridden = overridden
        self.reader = FileReader()
        self.found: FoundPlant | None = None
        """What plant.file gave, once it is read."""

    def resolve(self, document: dict[str, Any]) -> None:
        """Change the document in place, and copy each table before it is changed."""
        cost = _own_table(document, "cost")
        if cost is not None and cost.get("Q") is not None:
            if cost.get("M") is not None:
                raise InputError("cost.Q: is another name for cost.M; give only one of them")
            cost["M"] = cost.pop("Q")
        plant = _own_table(document, "plant")
        if plant is None:
            return
        if (system := plant.pop("system", None)) is not None:
            plant |= system_table(system) | plant
        self._read_plant_file(document, plant)
        for key, numeric in NUMERIC_KEYS.items():
            path, _, name = key.rpartition(".")
            table = None if numeric.is_scalar else _own_table(document, path)
            if table is not None and isinstance(table.get(name), str | os.PathLike):
                tall = numeric.shapes[-1].startswith("n ") and key != "plant.A"
                A = plant.get("A", 0)
                rows = len(A) if tall and (isinstance(A, list) or getattr(A, "ndim", 0)) else None
                table[name] = self.matrix(key, os.fspath(table[name]), rows)
        if isinstance(document.get("sweep"), Mapping):
            document["sweep"] = self._resolve_axes(document["sweep"])

    def _resolve_axes(self, axes: Mapping[str, Any]) -> dict[str, Any]:
        """A scenario forgets its folder, so the matrices that an axis lists by name are read now."""
        resolved = dict(axes)
        for key, axis in axes.items():
            if isinstance(axis, Mapping):
                resolved[key] = self._resolve_axes(axis)
            elif isinstance(axis, list) and key in NUMERIC_KEYS and not NUMERIC_KEYS[key].is_scalar:
                resolved[key] = [
                    self.matrix(key, item).tolist() if isinstance(item, str) else item for item in axis
                ]
        return resolved

    def matrix(self, key: str, text: str, rows: int | None = None) -> Array:
        """The matrix that a MATLAB literal or the name of a file stands for."""
        path = self._locate(key, text)
        is_file = re.search(r"\.(?![eEdD]\d+$)[A-Za-z]\w*$", text.strip()) or os.path.isfile(path)
        try:
            if is_file:
                file = PlantFile(self.reader.read(path, rows=rows), str(path), key)
                return _flatten(key, file.only_matrix(key.rpartition(".")[2]))
            return _flatten(key, parse_literal(text))
        except InputError as error:
            neither = "" if is_file else f"{reprlib.repr(text)} is neither a file nor a MATLAB matrix: "
            raise InputError(f"{key}: {neither}{error}") from None

    def _read_plant_file(self, document: dict[str, Any], plant: dict[str, Any]) -> None:
        name, picked = plant.pop("file", None), plant.pop("variables", None)
        if name is None:
            if picked is not None:
                raise InputError("plant.variables: picks names in plant.file, and there is no plant.file")
            return
        if not isinstance(name, str | os.PathLike):
            raise InputError(f"plant.file: expected the name of a file, got {reprlib.repr(name)}")
        picked = _check_picked({} if picked is None else picked)
        if document.get("cost") is None:
            document["cost"] = {}
        cost = _own_table(document, "cost")
        homes = {role: plant if role in ("A", "B", "x0") else {} if cost is None else cost for role in ROLES}
        given = [role for role, table in homes.items() if table.get(role) is not None]
        simulation = document.get("simulation")
        if isinstance(simulation, Mapping) and simulation.get("sample_time") is not None:
            given.append("sample_time")
        path = self._locate("plant.file", os.fspath(name))
        try:
            self.found = PlantFile(self.reader.read(path), str(path)).plant(picked, given)
        except InputError as error:
            raise InputError(f"plant.file: {error}") from None
        for role, value in self.found.matrices.items():
            homes[role][role] = _flatten(role, value)

    def _locate(self, key: str, name: str) -> Path:
        """The first reading of the name that exists. A scenario written on Windows has backslashes."""
        folders = [Path(), self.folder] if key in self.overridden else [self.folder]
        readings = (name, name.strip().replace("\\", "/"))
        paths = [
            folder / os.path.expanduser(text.replace("\0", "")) for folder in folders for text in readings
        ]
        return next(filter(os.path.exists, paths), paths[0])


def _own_table(document: dict[str, Any], path: str) -> dict[str, Any] | None:
    table = document
    for name in path.split("."):
        if not isinstance(table.get(name), Mapping):
            return None
        table[name] = dict(table[name])
        table = table[name]
    return table


def _flatten(key: str, matrix: Array) -> Array:
    """MATLAB and CSV have no numbers or lists, only matrices with one entry or one row."""
    if matrix.size == 1:
        return matrix.reshape(())
    weights = key.rpartition(".")[2] in ("M", "R")
    if matrix.ndim == 2 and (len(matrix) == 1 or (weights and matrix.shape[1] == 1)):
        return matrix.ravel()
    return matrix


def _check_picked(picked: Any) -> dict[str, str]:
    if not isinstance(picked, Mapping):
        raise InputError(
            f'plant.variables: expected a table such as {{B = "B2"}}, got {reprlib.repr(picked)}'
        )
    for role, name in picked.items():
        if role not in (*ROLES, "Q"):
            raise InputError(f"plant.variables.{role}: unknown key; {did_you_mean(role, (*ROLES, 'Q'))}")
        if not isinstance(name, str):
            raise InputError(
                f"plant.variables.{role}: expected the name of a variable, got {reprlib.repr(name)}"
            )
    return {"M" if role == "Q" else role: name for role, name in picked.items()}
