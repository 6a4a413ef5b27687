"""The variables, coordinates and attributes of a sweep's dataset, wherever it is kept."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sqjax._axes.axes import Block

if TYPE_CHECKING:
    import xarray

UNFINISHED = "unfinished"

Arrays = dict[str, np.ndarray]


class Variable(NamedTuple):
    """What one run stores under a name: its own dimensions, with their sizes, and its type."""

    dims: Mapping[str, int]
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dims.values())

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


@dataclass(frozen=True)
class Layout:
    axes: Mapping[str, int]
    chunks: tuple[int, ...]
    variables: Mapping[str, Variable]
    coordinates: Mapping[str, tuple[tuple[str, ...], np.ndarray]]
    attributes: Mapping[str, Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.axes.values())

    def blank(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """A variable as it reads for runs that have not been simulated."""
        variable = self.variables[name]
        fill = {"f": np.nan, "c": np.nan, "U": ""}.get(variable.dtype.kind, 0)
        return np.full((*shape, *variable.shape), UNFINISHED if name == "status" else fill, variable.dtype)

    def fit(self, arrays: Arrays, block: Block) -> Arrays:
        """Give a block's flat results its shape. What its learner lacks of a variable stays blank."""
        fitted = {name: self.blank(name, (block.size,)) for name in self.variables}
        for name, array in fitted.items():
            if name in arrays:
                # Runs that are all alike come as one, which is broadcast.
                array[:, *map(slice, np.shape(arrays[name])[1:])] = arrays[name]
        return {name: array.reshape(*block.shape, *array.shape[1:]) for name, array in fitted.items()}


class MemoryStore:
    """Keeps a sweep that has no `out`."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._arrays = {name: layout.blank(name, layout.shape) for name in layout.variables}

    def read(self, block: Block) -> Arrays | None:
        return None  # there is never anything to resume

    def write(self, block: Block, arrays: Arrays) -> None:
        for name, array in arrays.items():
            self._arrays[name][block.slices] = array

    def dataset(self) -> "xarray.Dataset":
        import xarray

        variables = {
            name: ((*self.layout.axes, *variable.dims), self._arrays[name])
            for name, variable in self.layout.variables.items()
        }
        return xarray.Dataset(variables, self.layout.coordinates, dict(self.layout.attributes))
