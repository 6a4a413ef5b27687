"""From a file or a mapping to a checked scenario."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from sqjax._errors import InputError
from sqjax._scenario.keys import check_numeric_key, parse_key, with_entry
from sqjax._scenario.numeric import Numeric
from sqjax._scenario.overrides import apply_overrides, is_entry, parse_overrides
from sqjax._scenario.scenario import FORMAT_VERSION, Scenario
from sqjax._scenario.toml import read_toml


def load_scenario(
    source: str | os.PathLike[str] | Mapping[str, Any] | Scenario,
    *,
    set: Mapping[str, Any] | Sequence[str] = (),
) -> Scenario:
    """Read and check a scenario.

    Args:
        source: A TOML file, a mapping with the same tables, or a scenario.
        set: Changes, as `{"safety.gain": 0.1}` or as the command line's `["safety.gain=0.1"]`.

    Raises:
        InputError: The input is bad. The message names the key and the cause.
    """
    overrides = parse_overrides(set)
    if isinstance(source, Scenario):
        if not overrides:
            return source
        document = _reopen(source, dict(overrides))
    elif isinstance(source, Mapping):
        document = dict(source)
    else:
        document = read_toml(Path(source))
    _check_version(document.get("format_version", FORMAT_VERSION))
    apply_overrides(document, [(key, value) for key, value in overrides if not is_entry(key)])
    _check_version(document.get("format_version", FORMAT_VERSION))
    for key, value in overrides:
        if is_entry(key):
            _set_entry(document, key, value)
    return _validate(document)


def _reopen(scenario: Scenario, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The scenario's tables, less the defaults that the changes put out of date."""
    document = scenario.to_dict()
    stale = {"safety.kind"}
    # Like a sweep, a mere change of numbers leaves the start where it is.
    if changes.keys() & {"plant", "plant.file", "plant.A", "safe_set", "safe_set.kind"}:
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


def _set_entry(document: dict[str, Any], key: str, value: Any) -> None:
    draft = _validate(document, context="draft")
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


def _validate(document: Mapping[str, Any], context: str | None = None) -> Scenario:
    try:
        return Scenario.model_validate(document, context=context)
    except ValidationError as failure:
        raise InputError("\n".join(map(_explain, failure.errors()))) from None


def _explain(error: Mapping[str, Any]) -> str:
    key = ".".join(map(str, error["loc"]))
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return str(cause)
    if error["type"] == "missing":
        needs_plant = key in ("plant", "plant.A", "plant.B")
        return f"{key}: missing" + (
            "; [plant] needs A and B, or a file that holds them" if needs_plant else ""
        )
    if error["type"] == "dict_type":
        return f"{key}: expected a table, [{key}]"
    return f"{key}: {cause or error['msg']}"
