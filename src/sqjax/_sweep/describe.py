"""What a dataset says about itself: coordinates, provenance, and the fingerprint that guards a resume."""

import hashlib
import inspect
import json
import platform
from collections.abc import Collection, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from sqjax._axes.axes import Axis
from sqjax._errors import InputError
from sqjax._scenario import Scenario
from sqjax._sweep.options import Options
from sqjax._sweep.store import FORMAT, FORMAT_VERSION

Coordinates = dict[str, tuple[tuple[str, ...], np.ndarray]]


def coordinates(scenario: Scenario, axes: Sequence[Axis], taken: Collection[str]) -> Coordinates:
    states, inputs = scenario._state_names, scenario._input_names
    found: Coordinates = {"state": (("state",), np.array(states)), "input": (("input",), np.array(inputs))}
    for axis in axes:
        if axis.name in (*taken, "state", "input"):
            raise InputError(f'sweep."{axis.name}": the results use this name already; choose another')
        index = np.array(list(axis.choices)) if axis.choices else np.arange(axis.size)
        for key, column in axis.values.items():
            if not axis.joint and column.ndim == 1:
                index = column
                continue
            inner = {1: (), 2: (f"{key}.entry",), 3: (f"{key}.row", f"{key}.column")}[column.ndim]
            dims = (axis.name, *(("state",) if key == "plant.x0" else inner))
            found[key if axis.joint else f"{key}.values"] = (dims, column)
        found[axis.name] = ((axis.name,), index)
    return found


def attributes(scenario: Scenario, axes: Sequence[Axis], options: Options) -> dict[str, Any]:
    packages = ("sqjax", "jax", "jaxlib", "diffrax", "equinox", "numpy", "scipy")
    versions = ", ".join(f"{package} {version(package)}" for package in packages)
    own = {role: _class_name(module) for role, module in options.modules().items()}
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "axes": [axis.name for axis in axes],
        "scenario": json.dumps(scenario.to_dict(), default=str),
        "dtype": options.dtype,
        "samples": options.samples,
        **own,
        "versions": f"{versions}, Python {'.'.join(platform.python_version_tuple()[:2])}",
        "fingerprint": _fingerprint(scenario, axes, options),
    }


def _fingerprint(scenario: Scenario, axes: Sequence[Axis], options: Options) -> str:
    """A hash of all that decides the results, and not of how the file spells it."""
    tables = {name: table for name, table in scenario.to_dict().items() if name not in ("sweep", "tune")}
    shapes = [(axis.name, axis.size, list(axis.values), list(axis.choices.items())) for axis in axes]
    text = json.dumps([tables, shapes, options.samples, options.dtype], sort_keys=True, default=str)
    digest = hashlib.sha256(text.encode())
    for axis in axes:
        for column in axis.values.values():
            # To about ten digits: another machine's logarithm may round a spacing differently.
            mantissa, exponent = np.frexp(column)
            digest.update(np.ldexp(np.round(mantissa * 2**32), exponent).astype("<f8").tobytes())
    for role, module in options.modules().items():
        digest.update(f"{role}: {_identity(module)}".encode())
    return digest.hexdigest()


def _class_name(module: Any) -> str:
    return f"{type(module).__module__}.{type(module).__qualname__}"


def _identity(value: Any) -> str:
    """A user's module in words that are the same in every process: its code, if at hand, and its fields."""
    if isinstance(value, dict | list | tuple):
        return repr([_identity(item) for item in (value.items() if isinstance(value, dict) else value)])
    if hasattr(value, "__array__") and not isinstance(value, type):
        return repr(np.asarray(value).tolist())
    fields = getattr(value, "__dataclass_fields__", None)
    if fields is None and not callable(value):
        return repr(value)
    code = value if inspect.isroutine(value) or isinstance(value, type) else type(value)
    try:
        source = inspect.getsource(code)
    except (OSError, TypeError):
        source = getattr(code, "__qualname__", "")
    return source + _identity({name: getattr(value, name, None) for name in fields or ()})
