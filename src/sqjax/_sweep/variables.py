"""What a sweep stores of each run, and under which names."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from sqjax._build.blueprint import make_blueprint
from sqjax._engine.system import Failure
from sqjax._loop.result import (
    STATUS_NAMES,
    Result,
    Series,
    Summary,
    dimensions,
    fields_of,
    has_not_learnt,
    is_costly,
    is_misjudged,
)
from sqjax._runtime.identity import outline
from sqjax._scenario import Scenario
from sqjax._sweep.layout import Arrays, Variable
from sqjax._sweep.options import Options

DIAGNOSTICS = "diagnostics."
# Numbers in one diagnostic, at the end or at one saved time: a square matrix of 32 states.
LARGEST_DIAGNOSTIC = 1024

# A count of samples that no other dimension will have, which shows what is saved along the run.
_TIMES = 1_000_003
_CAUSES = np.array([failure.name.lower().replace("_", "-") for failure in Failure])
_TEXT = np.result_type(_CAUSES, np.array(STATUS_NAMES))
_MARKS = {"not_learnt": has_not_learnt, "misjudged": is_misjudged, "costly": is_costly}
_FIT_FOR_A_FILE = re.compile(r"[\w.+ -]{0,200}\w")


class Traced(NamedTuple):
    """One combination of choices, before any of it is simulated."""

    digest: str
    variables: dict[str, Variable]


def trace(scenario: Scenario, options: Options) -> Traced:
    with jax.enable_x64(options.dtype == "float64"):
        digest, result = outline(make_blueprint(scenario, **options.own), options.samples and _TIMES)
    known = dimensions(Summary) | {f"series.{name}": dims for name, dims in dimensions(Series).items()}
    variables = {}
    for name, like in _by_name(result).items():
        dims = known[name] if name in known else _own_dimensions(name, like.shape)
        sizes = [options.samples if size == _TIMES else size for size in like.shape]
        variables[name] = Variable(dict(zip(dims, sizes, strict=True)), np.dtype(like.dtype))
    words = dict.fromkeys(("status", "failure"), Variable({}, _TEXT))
    marks = dict.fromkeys(_MARKS, Variable({}, np.dtype(bool)))
    return Traced(digest, variables | words | marks | {"steps": Variable({}, np.dtype(np.int64))})


def merge(variants: Iterable[Mapping[str, Variable]]) -> tuple[dict[str, Variable], dict[str, str]]:
    """The variables of all combinations of choices, and the diagnostics that are left out, with the cause."""
    stored: dict[str, Variable] = {}
    left_out: dict[str, str] = {}
    for name, variable in (item for variables in variants for item in variables.items()):
        if name.startswith(DIAGNOSTICS) and (cause := _why_left_out(name, variable, stored)):
            left_out[name] = cause
        if variable.nbytes > stored.setdefault(name, variable).nbytes:  # critics differ in their size
            stored[name] = variable
    return {name: variable for name, variable in stored.items() if name not in left_out}, left_out


def arrays_by_name(result: Result) -> Arrays:
    """A batch's results, as they are stored."""
    arrays = {name: np.asarray(value) for name, value in _by_name(result).items()}
    return arrays | {
        "status": np.array(STATUS_NAMES)[arrays["status"]],
        "failure": _CAUSES[arrays["failure"]],
        **{
            name: holds(result.summary) & (arrays["failure"] == Failure.NONE)
            for name, holds in _MARKS.items()
        },
    }


def _by_name(result: Result) -> dict[str, Any]:
    named = fields_of(result.summary) | {
        f"series.{name}": one for name, one in fields_of(result.series).items()
    }
    for path, leaf in jax.tree.leaves_with_path(result.diagnostics):
        named[DIAGNOSTICS + jax.tree_util.keystr(path, simple=True, separator=".")] = leaf
    return {name: value for name, value in named.items() if value is not None}


def _own_dimensions(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    time = ("time",) if shape[:1] == (_TIMES,) else ()
    rank = len(shape) - len(time)
    inner = {1: ["entry"], 2: ["row", "column"]}.get(rank, [f"axis{number}" for number in range(rank)])
    return (*time, *(f"{name}.{dim}" for dim in inner))


def _why_left_out(name: str, variable: Variable, others: Mapping[str, Variable]) -> str | None:
    numbers = math.prod(size for dim, size in variable.dims.items() if dim != "time")
    if numbers > LARGEST_DIAGNOSTIC:
        return f"{numbers:,} numbers, and the limit is {LARGEST_DIAGNOSTIC:,}"
    if numbers == 0 or variable.dtype.kind not in "biufc":
        return "no numbers that NumPy holds"
    if others.get(name, variable) != variable:
        return "its shape differs among the choices"
    # Some file systems ignore case.
    if not _FIT_FOR_A_FILE.fullmatch(name) or any(
        name != one and name.lower() == one.lower() for one in others
    ):
        return "its name cannot be that of a folder"
    return None
