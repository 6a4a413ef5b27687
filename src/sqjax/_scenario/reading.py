"""Reading a file or a mapping, with changes to its keys, into the tables of a scenario."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from sqjax._errors import InputError
from sqjax._scenario.intake import Intake, is_system, system_table
from sqjax._scenario.keys import check_numeric_key, parse_key, with_entry
from sqjax._scenario.nonlinear import check_new_names, trace_plant
from sqjax._scenario.numeric import Numeric
from sqjax._scenario.overrides import apply_overrides, is_entry, parse_overrides
from sqjax._scenario.schema import FORMAT_VERSION, AbstractScenario
from sqjax._scenario.table import Table
from sqjax._scenario.toml import read_toml

S = TypeVar("S", bound=AbstractScenario)


def read_as(
    cls: type[S],
    source: Any,
    changes: Mapping[str, Any] | Sequence[str] = (),
    *,
    context: str | None = None,
    complete: Callable[[dict[str, Any]], None] | None = None,
) -> S:
    """`complete` may add to the tables, once their files are read and before they are checked."""
    overrides = parse_overrides(changes)
    if isinstance(source, cls) and not overrides and _is_current(source):
        return source
    overrides = [(key, _as_table(value) if key == "plant" else value) for key, value in overrides]
    document, folder = _open(source, dict(overrides))
    _check_version(document.get("format_version", FORMAT_VERSION))
    plant = document.get("plant")
    named = plant.get("parameters") if isinstance(plant, Mapping) else None
    apply_overrides(document, [(key, value) for key, value in overrides if not is_entry(key)])
    _check_version(document.get("format_version", FORMAT_VERSION))
    Intake(folder, [key for key, _ in overrides]).resolve(document)
    if complete is not None:
        complete(document)
    for key, value in overrides:
        if is_entry(key):
            _set_entry(_validate(cls, document, "draft"), document, key, value)
    scenario = _validate(cls, document, context)
    check_new_names(scenario, named if isinstance(named, Mapping) else (), [key for key, _ in overrides])
    return scenario


def _is_current(scenario: AbstractScenario) -> bool:
    """A plant's function may read a global that has changed since."""
    return trace_plant(scenario).get("function", scenario.plant.function) == scenario.plant.function


def _open(source: Any, changes: Mapping[str, Any]) -> tuple[dict[str, Any], Path]:
    """The source's tables, and the folder in which the files that it names are sought."""
    if isinstance(source, AbstractScenario):
        return _reopen(source, changes), Path()
    if isinstance(source, str | os.PathLike):
        return read_toml(Path(source)), Path(source).parent
    if isinstance(source, Mapping):
        return {name: _as_table(table) for name, table in source.items()}, Path()
    if is_system(source):
        return {"plant": system_table(source)}, Path()
    raise InputError(f"expected a scenario file, a mapping or a StateSpace, got a {type(source).__name__}")


def _as_table(value: Any) -> Any:
    if isinstance(value, Table):
        return value.to_dict()
    return system_table(value) if is_system(value) else value


def _reopen(scenario: AbstractScenario, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The scenario's tables, less the defaults that the changes put out of date."""
    document = scenario.to_dict()
    stale = {"safety.kind"}
    # Like a sweep, a mere change of numbers leaves the start where it is.
    if changes.keys() & {"plant", "plant.file", "plant.A", "prior", "prior.A", "safe_set", "safe_set.kind"}:
        stale.add("plant.x0")
    for key in stale & scenario._derived:
        table, name = key.split(".")
        del document[table][name]
    return document


def _check_version(version: Any) -> None:
    if type(version) is not int or version < 1:
        raise InputError(f"format_version: expected a whole number from 1 up, got {version!r}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"format_version: this scenario has format {version}, which is newer than this sqjax reads "
            f"({FORMAT_VERSION}); upgrade sqjax"
        )


def _set_entry(draft: AbstractScenario, document: dict[str, Any], key: str, value: Any) -> None:
    check_numeric_key(draft, key)
    name, _ = parse_key(key)
    whole = draft.numbers().get(name)
    if whole is None:
        raise InputError(f"{key}: the scenario gives no {name}, so set the whole of it, not one entry")
    try:
        entry = np.array([Numeric().parse(value)])
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None
    apply_overrides(document, [(name, with_entry(draft, key, whole[None], entry)[0])])


def _validate(cls: type[S], document: Mapping[str, Any], context: str | None) -> S:
    try:
        return cls.model_validate(document, context=context)
    except ValidationError as failure:
        raise InputError("\n".join(map(_explain, failure.errors()))) from None


def _explain(error: Mapping[str, Any]) -> str:
    key = ".".join(map(str, error["loc"]))
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return str(cause)
    if error["type"] == "missing":
        return f"{key}: missing"
    if error["type"] == "dict_type":
        return f"{key}: expected a table, [{key}]"
    return f"{key}: {cause or error['msg']}"
