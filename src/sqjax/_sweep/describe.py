"""What a dataset says about itself: coordinates, provenance, and the digests that guard a resume."""

import hashlib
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
from sqjax._xla.cache.source import code_version, tracing_libraries
from sqjax._xla.digest import digest_of_numbers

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


def attributes(
    scenario: Scenario, axes: Sequence[Axis], options: Options, digests: Sequence[str]
) -> dict[str, Any]:
    """`digests` are those of the traces of each combination of choices."""
    packages = ("sqjax", "jax", "jaxlib", "diffrax", "equinox", "numpy", "scipy")
    versions = ", ".join(f"{package} {version(package)}" for package in packages)
    own = {role: _class_name(module) for role, module in options.own.items()}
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
        "own_numbers": digest_of_numbers([dict(options.own), dict(options.on_axes)]),
        "computation": hashlib.sha256(" ".join(digests).encode()).hexdigest(),
        "traced_by": tracing_libraries(),
        "code": code_version(),
    }


def _fingerprint(scenario: Scenario, axes: Sequence[Axis], options: Options) -> str:
    """A hash of the scenario, the axes and the options, and not of how the file writes them."""
    tables = {name: table for name, table in scenario.to_dict().items() if name not in ("sweep", "tune")}
    shapes = [(axis.name, axis.size, list(axis.values), list(axis.choices.items())) for axis in axes]
    text = json.dumps([tables, shapes, options.samples, options.dtype], sort_keys=True, default=str)
    digest = hashlib.sha256(text.encode())
    for axis in axes:
        for column in axis.values.values():
            # To about ten digits: another machine's logarithm may round a spacing differently.
            mantissa, exponent = np.frexp(column)
            digest.update(np.ldexp(np.round(mantissa * 2**32), exponent).astype("<f8").tobytes())
    return digest.hexdigest()


def _class_name(module: Any) -> str:
    return f"{type(module).__module__}.{type(module).__qualname__}"
