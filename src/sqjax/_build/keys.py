"""The numbers of a loop's parts, by their keys, and the rules of those keys."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from sqjax._build.classes import CLASSES, kind_of
from sqjax._build.formulas import formulas_in
from sqjax._control.exploration import Exploration
from sqjax._control.learners.fixed import FixedGain
from sqjax._errors import InputError
from sqjax._loop.closed_loop import ClosedLoop
from sqjax._plant.cost import Cost
from sqjax._plant.fields import replaced
from sqjax._scenario.formulas import BASIS, CONSTRAINTS
from sqjax._scenario.kinds import LEARNERS
from sqjax._scenario.rules import check_batch
from sqjax._scenario.tables import NUMERIC_KEYS, TABLES


def tabled_parts(loop: ClosedLoop) -> dict[str, Any]:
    """The parts that a table can state, by its name."""
    parts = {path: getattr(loop, path, None) for path in TABLES if path != "noise"}
    parts["plant.change"] = loop.plant.change
    parts["prior.actuator"] = loop.prior and loop.prior.actuator
    classes = {"cost": Cost, "exploration": Exploration}
    return {
        path: part
        for path, part in parts.items()
        if part is not None
        and (kind_of(path, part) if path in CLASSES else type(part) is classes.get(path, type(part)))
    }


def numbers_of(parts: dict[str, Any]) -> dict[str, Any]:
    found = {
        f"{path}.{name}": getattr(part, _field(part, name), None)
        for path, part in parts.items()
        for name in TABLES[path].numeric_fields()
    }
    # A learner's `gain` is a method.
    return {key: value for key, value in found.items() if value is not None and not callable(value)}


def choices_of(parts: dict[str, Any]) -> dict[str, str]:
    kinds = {f"{path}.kind": str(kind_of(path, part)) for path, part in parts.items() if path in CLASSES}
    named = {
        key: getattr(parts.get(key.split(".")[0]), key.split(".")[1], None)
        for key in ("learner.quu", "safety.class_k")
    }
    return kinds | {key: value for key, value in named.items() if value is not None}


def texts_of(parts: dict[str, Any]) -> dict[str, tuple[str, ...]]:
    found = {key: formulas_in(parts.get(key.split(".")[0])) for key in (CONSTRAINTS, BASIS)}
    return {key: formulas[0].texts for key, formulas in found.items() if formulas}


def checked(loop: Any) -> ClosedLoop:
    """The loop with each number in a form of its key. What a table would refuse, this refuses."""
    if not isinstance(loop, ClosedLoop):
        raise InputError(
            f"loop: expected a ClosedLoop, got a {type(loop).__name__}; sqjax.closed_loop makes one of a "
            "scenario"
        )
    parts, sizes = tabled_parts(loop), _sizes(loop)
    given = numbers_of(parts) | ({} if loop.noise is None else {"noise.std": loop.noise})
    arrays: dict[str, Any] = {key: value for key, value in given.items() if eqx.is_inexact_array(value)}
    numbers = {key: NUMERIC_KEYS[key].fit(key, value, sizes) for key, value in arrays.items()}
    _check_choices(choices_of(parts), sizes)
    _check_values(numbers, kind_of("learner", loop.learner) or "fixed", sizes["n"])

    for key in (key for key in arrays if numbers[key] is not arrays[key] and key != "noise.std"):
        path, _, name = key.rpartition(".")
        parts[path] = replaced(parts[path], {_field(parts[path], name): numbers[key]})
    if change := parts.pop("plant.change", None):
        parts["plant"] = replaced(parts["plant"], {"change": change})
    if told := parts.pop("prior.actuator", None):
        parts["prior"] = replaced(parts["prior"], {"actuator": told})
    return replaced(loop, parts | {"noise": numbers.get("noise.std", loop.noise)})


def _field(part: Any, name: str) -> str:
    return "K" if isinstance(part, FixedGain) and name == "gain" else name


def _sizes(loop: ClosedLoop) -> dict[str, int]:
    n, m = loop.plant.sizes

    def rows(matrix: Any) -> int:
        return len(matrix) if matrix.ndim == 2 else matrix.size if n == 1 else 1

    sizes = {
        "n": n,
        "m": m,
        "weights": (n + m) * (n + m + 1) // 2,
        "p": n if loop.sensors is None or loop.sensors.C is None else rows(loop.sensors.C),
        "ends": 2,
    }
    sizes["functions"] = len(texts_of({"learner": loop.learner}).get(BASIS, ())) or n * (n + 1) // 2
    if loop.reference is not None:
        sizes |= {"outputs": rows(loop.reference.output), "steps": jnp.size(loop.reference.times)}
    if (F := getattr(loop.safe_set, "F", None)) is not None:
        sizes["faces"] = rows(F)
    return sizes


def _check_choices(choices: dict[str, str], sizes: dict[str, int]) -> None:
    for key, choice in choices.items():
        path, name = key.split(".")
        if choice not in (options := TABLES[path].options(name)):
            raise InputError(f"{key}: unknown choice {choice!r}; choose from {', '.join(options)}")
    if (kind := choices.get("learner.kind")) and not LEARNERS[kind].fits(sizes["n"], sizes["m"]):
        raise InputError(f'learner: "{kind}" {LEARNERS[kind].misfit.format(n=sizes["n"])}')


def _check_values(numbers: dict[str, Any], learner: str, n: int) -> None:
    """Only the set, and the NumPy arrays that a part makes of plain numbers, are held to their ranges.

    A run from any other value that is bad, or from a start outside its set, fails in its status.
    """
    place = [key for key in numbers if key.startswith(("safe_set.", "operating_point."))]
    if any(isinstance(numbers[key], Tracer) for key in place):
        numbers = {
            key: value
            for key, value in numbers.items()
            if key not in place and not key.startswith("plant.input_")
        }
    plain = {
        key: np.asarray(value, float)
        for key, value in numbers.items()
        if key in place or not (isinstance(value, jax.Array | np.generic) or np.isnan(value).any())
    }
    batch = {
        key: ((value + value.T) / 2 if NUMERIC_KEYS[key].symmetric else value)[None]
        for key, value in plain.items()
    }
    batch["plant.x0"] = batch.get("operating_point.x", np.zeros((1, n)))
    check_batch(batch, list(batch), learner)
