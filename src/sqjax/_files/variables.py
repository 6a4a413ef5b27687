"""What every reader returns: named matrices, each with its values or the reason why it has none."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Shaped

Matrix = Float[np.ndarray, "..."]

EXPORT_OBJECT = (
    "is a MATLAB object, such as an ss model, which only MATLAB can open. Export its matrices there with "
    "[A, B] = ssdata(sys); save('plant.mat', 'A', 'B')"
)


@dataclass(frozen=True)
class Unreadable:
    """A variable with no usable value. It is an error only if the scenario needs it."""

    reason: str
    """Completes a sentence that starts with the variable's name."""


Variables = dict[str, Matrix | Unreadable]
"""A field of a struct has a dotted name, such as "sys.A"."""


def as_matrix(array: Shaped[np.ndarray, "..."]) -> Matrix | Unreadable:
    """Stored values as float64. MATLAB packs whole numbers as small integers, whose products would wrap."""
    if array.dtype.kind == "c":
        return (
            Unreadable("is complex, and a plant must be real")
            if np.imag(array).any()
            else as_matrix(np.real(array))
        )
    if array.dtype.kind not in "iuf":
        return Unreadable(
            f"does not hold numbers (its type is {'logical' if array.dtype == bool else array.dtype})"
        )
    if array.ndim > 2:
        return Unreadable(f"has {array.ndim} dimensions; save one matrix of it")
    with np.errstate(all="ignore"):
        return np.array(array, dtype=np.float64, order="C")
