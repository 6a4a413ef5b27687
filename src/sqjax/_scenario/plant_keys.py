"""The values of the keys that state a nonlinear plant: equations, named parameters, or a function."""

import re
import reprlib
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from sqjax._errors import InputError
from sqjax._scenario.numeric import Numeric

PARAMETERS, RANGES = "plant.parameters.", "prior.parameters."
FAMILIES = {PARAMETERS: Numeric(), RANGES: Numeric(("ends",))}
"""Numeric keys whose last part is a name of the user's."""
# Judgements: far above a real problem's, to bound the work.
MAX_PARAMETERS, MAX_RANGES, MAX_FORMULAS = 256, 32, 256


class NamedNumbers(Mapping[str, Any]):
    """A mapping that cannot be changed, and can be pickled."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = dict(values)

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)


class PlantFunction(dict[str, str]):
    """To a file, only a function's `name` and the `sha256` of what JAX traces it to."""

    source: Any = None  # None if this was read from a file
    model: Any = None


def parse_equations(value: Any) -> tuple[str, ...]:
    return _texts(value, 'each state\'s rate as text, such as ["speed", "-g*sin(angle) + torque"]')


def parse_formulas(value: Any) -> tuple[str, ...]:
    if (
        len(texts := _texts(value, 'a list of formulas as text, such as ["4 - x1^2", "x1*x2"]'))
        > MAX_FORMULAS
    ):
        raise ValueError(f"has {len(texts)} formulas, past the limit of {MAX_FORMULAS}")
    return texts


def _texts(value: Any, expected: str) -> tuple[str, ...]:
    texts = [value] if isinstance(value, str) else value
    is_list = isinstance(texts, list | tuple) and len(texts) > 0
    if not is_list or not all(isinstance(text, str | Real) and type(text) is not bool for text in texts):
        raise ValueError(f"expected {expected}")
    return tuple(map(str, texts))


def parse_parameters(value: Any) -> NamedNumbers:
    return _parse_family(PARAMETERS, value, MAX_PARAMETERS, "{ mass = 1.0 }")


def parse_ranges(value: Any) -> NamedNumbers:
    ranges = _parse_family(RANGES, value, MAX_RANGES, "{ mass = [0.8, 1.4] }")
    for name, ends in ranges.items():
        if ends.shape != (2,):
            raise InputError(f"{RANGES}{name}: expected [low, high], got {reprlib.repr(ends.tolist())}")
        ends.flags.writeable = False
    return ranges


def parse_function(value: Any) -> PlantFunction:
    if isinstance(value, PlantFunction):
        return value
    if isinstance(value, Mapping) and set(value) == {"name", "sha256"}:
        return PlantFunction({key: str(text) for key, text in value.items()})
    if not callable(value):
        raise ValueError(
            f"expected a Python function f(t, x, u, parameters), got {reprlib.repr(value)}; "
            "a scenario file holds no code, so give plant.equations there"
        )
    if (dt := getattr(value, "dt", None)) and hasattr(value, "updfcn"):
        raise ValueError(f"with dt = {dt} it is in discrete time, and a plant gives dx/dt")
    named = getattr(value, "updfcn", value)
    function = PlantFunction(name=getattr(named, "__qualname__", type(named).__qualname__), sha256="")
    function.source = value
    return function


def _parse_family(prefix: str, value: Any, most: int, example: str) -> NamedNumbers:
    if not isinstance(value, Mapping):
        raise ValueError(f"expected a table such as {example}, got {reprlib.repr(value)}")
    if len(value) > most:
        raise ValueError(f"has {len(value)} names, past the limit of {most}")
    parsed: dict[str, np.ndarray | float] = {}
    for name, given in value.items():
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
            raise ValueError(f"{reprlib.repr(name)} is no name: use a letter, then letters, digits and _")
        try:
            parsed[name] = FAMILIES[prefix].parse(given)
        except ValueError as error:
            raise InputError(f"{prefix}{name}: {error}") from None
    return NamedNumbers(parsed)
