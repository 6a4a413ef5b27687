"""What every reader returns: named matrices, each with its values or the reason why it has none."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Shaped

from sqjax._errors import InputError

Matrix = Float[np.ndarray, "..."]

EXPORT_OBJECT = (
    "is a MATLAB object that could not be opened as an ss model. Export its matrices in MATLAB with "
    "[A, B] = ssdata(sys); save('plant.mat', 'A', 'B')"
)
DISCRETE_TIME = (
    "is a discrete-time system, and sqjax needs the continuous-time ẋ = Ax + Bu. Convert it first (d2c in "
    "MATLAB); to sample the controller, set simulation.sample_time"
)


@dataclass(frozen=True)
class Unreadable:
    """A variable with no usable value. It is an error only if the scenario needs it."""

    reason: str
    """Completes a sentence that starts with the variable's name."""


@dataclass(frozen=True)
class Text(Unreadable):
    """No matrix, but it may be the label of one."""

    reason: str = "is text, not a matrix"
    text: str = ""


Variables = dict[str, Matrix | Unreadable]
"""A field of a struct has a dotted name, such as "sys.A". So have an ss model's matrices, Ts and Delay."""

CLOSED_MODEL = Unreadable(EXPORT_OBJECT)
"""An ss object, until its matrices take its place."""


OPENED = Unreadable("is an array of structs or cells; pick a signal in it by its path")
"""In a log, what stands for such an array beside its members."""


def is_member(name: str) -> bool:
    """Whether it lies in an array of structs or cells, as "run.Y(2).Data" does. Only a log's are opened."""
    return bool(re.search(r"\(\d+\)\.|\{\d+\}", name))


class UnreadableError(InputError):
    """An expression needs a variable with no usable value, and so has none for the same reason."""

    def __init__(self, value: Unreadable) -> None:
        super().__init__(value.reason)
        self.value = value


def readable(value: Matrix | Unreadable) -> Matrix:
    if isinstance(value, Unreadable):
        raise UnreadableError(value)
    return value


def same_matrix(one: Matrix | Unreadable | None, other: Matrix | Unreadable | None) -> bool:
    return isinstance(one, np.ndarray) and isinstance(other, np.ndarray) and np.array_equal(one, other)


def with_model_fields(variables: Variables, models: Collection[str]) -> Variables:
    """Octave and early MATLAB save an ss object as a struct of a to e, with Ts in its `lti` part."""
    usual = {letter: letter.upper() for letter in "abcde"} | {"lti.Ts": "Ts", "lti.tsam": "Ts"}
    usual["lti.InputDelay"] = "Delay"
    renamed = {f"{model}.{old}": f"{model}.{new}" for model in models for old, new in usual.items()}
    variables = {renamed.get(name, name): value for name, value in variables.items()}
    # With no Ts, the matrices could be those of a discrete-time model.
    for model in (model for model in models if f"{model}.Ts" not in variables):
        variables = {name: value for name, value in variables.items() if not name.startswith(f"{model}.")}
        variables[model] = Unreadable(EXPORT_OBJECT)
    return variables


def as_matrix(array: Shaped[np.ndarray, "..."], most_axes: int = 2) -> Matrix | Unreadable:
    """Stored values as float64. MATLAB packs whole numbers as small integers, whose products would wrap."""
    if array.dtype.kind == "c":
        return (
            Unreadable("is complex, and a plant must be real")
            if np.imag(array).any()
            else as_matrix(np.real(array), most_axes)
        )
    if array.dtype.kind not in "iuf":
        return Unreadable(
            f"does not hold numbers (its type is {'logical' if array.dtype == bool else array.dtype})"
        )
    if array.ndim > most_axes:
        return Unreadable(f"has {array.ndim} dimensions; save one matrix of it")
    with np.errstate(all="ignore"):
        return np.array(array, dtype=np.float64, order="C")
