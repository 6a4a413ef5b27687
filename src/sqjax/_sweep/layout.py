"""The variables, coordinates and attributes of a sweep's dataset, wherever it is kept."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sqjax._axes.axes import Block
from sqjax._loop.result import Series, Summary, dimensions
from sqjax._scenario import Scenario
from sqjax._sweep.options import Options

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
        fill = UNFINISHED if name == "status" else {"f": np.nan, "U": ""}.get(variable.dtype.kind, 0)
        return np.full((*shape, *variable.shape), fill, variable.dtype)

    def fit(self, arrays: Arrays, block: Block) -> Arrays:
        """Give a block's flat results its shape. A variable that its learner lacks stays blank."""
        fitted = {name: self.blank(name, (block.size,)) for name in self.variables}
        for name, array in fitted.items():
            if name in arrays:
                array[:] = arrays[name]
        return {name: array.reshape(*block.shape, *array.shape[1:]) for name, array in fitted.items()}


class MemoryStore:
    """Keeps a sweep that has no `out`."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.chunks = layout.chunks
        self._arrays = {name: layout.blank(name, layout.shape) for name in layout.variables}

    def read(self, block: Block) -> Arrays | None:
        arrays = {name: array[block.slices] for name, array in self._arrays.items()}
        return None if (arrays["status"] == UNFINISHED).any() else arrays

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


_TEXT = np.dtype("<U14")
_NOT_FLOATS = {"status": _TEXT, "failure": _TEXT, "steps": np.dtype(np.int64)}
_OF_A_CRITIC = ("critic", "series.critic", "series.td_error", "series.lyapunov")


def variables(scenario: Scenario, options: Options) -> dict[str, Variable]:
    """What is stored of each run. It is fixed before any run, so that a store is whole from the start."""
    sizes = {"state": scenario.n, "input": scenario.m, "time": options.samples}
    sizes["weight"] = _critic_size(scenario, options)
    fields = dimensions(Summary)
    if options.samples:
        fields |= {f"series.{name}": dims for name, dims in dimensions(Series).items()}
    return {
        name: Variable({dim: sizes[dim] for dim in dims}, _NOT_FLOATS.get(name, np.dtype(options.dtype)))
        for name, dims in fields.items()
        if sizes["weight"] or name not in _OF_A_CRITIC
    } | {"not_learnt": Variable({}, np.dtype(bool))}


def _critic_size(scenario: Scenario, options: Options) -> int:
    if options.learner is None:
        return scenario._sizes()["weights"] * scenario.learner.takes("critic0")

    import equinox as eqx
    import jax

    from sqjax._build.blueprint import Blueprint, make_blueprint
    from sqjax._loop.dynamics import make_dynamics

    def last_critic(blueprint: Blueprint) -> jax.Array | None:
        policy = make_dynamics(blueprint.build()).policy
        return policy.learner.report(policy.known, policy.learner.init(policy.known)).get("critic")

    with jax.enable_x64(options.dtype == "float64"):
        critic = eqx.filter_eval_shape(last_critic, make_blueprint(scenario, **options.modules()))
    return 0 if critic is None else critic.size
