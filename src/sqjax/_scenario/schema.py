"""A scenario's tables, and what is read straight off them."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from jaxtyping import Float, Real
from pydantic import BeforeValidator, Field, PrivateAttr

from sqjax._errors import InputError
from sqjax._nonlinear.equations import count_inputs, numbered
from sqjax._scenario import tables
from sqjax._scenario.numeric import Array
from sqjax._scenario.plant_keys import PARAMETERS, RANGES
from sqjax._scenario.table import Table, plain

FORMAT_VERSION = 1

RawTable = Annotated[dict[str, Any] | None, BeforeValidator(plain)]


class AbstractScenario(Table):
    """The tables, each checked by itself. `Scenario` adds what must hold across them."""

    format_version: int = FORMAT_VERSION
    plant: tables.PlantTable = Field(default_factory=lambda: tables.PlantTable.model_validate({}))
    prior: tables.PriorTable | None = None
    sensors: tables.SensorsTable | None = None
    actuator: tables.ActuatorTable | None = None
    operating_point: tables.OperatingPointTable | None = None
    reference: tables.ReferenceTable | None = None
    cost: tables.CostTable = Field(default_factory=tables.CostTable)
    safe_set: tables.SafeSetTable | None = None
    safety: tables.SafetyTable = Field(default_factory=tables.SafetyTable)
    learner: tables.LearnerTable = Field(default_factory=tables.LearnerTable)
    exploration: tables.ExplorationTable = Field(default_factory=tables.ExplorationTable)
    disturbance: tables.DisturbanceTable | None = None
    noise: tables.NoiseTable | None = None
    simulation: tables.SimulationTable = Field(default_factory=tables.SimulationTable)
    sweep: RawTable = None
    tune: RawTable = None

    _derived: frozenset[str] = PrivateAttr(frozenset())
    """Keys that the user left out, and whose values follow from the safe set."""

    @property
    def n(self) -> int:
        """The number of states."""
        return self._sizes()["n"]

    @property
    def m(self) -> int:
        """The number of inputs."""
        return self._sizes()["m"]

    def numbers(self) -> dict[str, Real[np.ndarray, "..."]]:
        """Every numeric key that has a value."""
        families = {PARAMETERS: parameters_of(self), RANGES: ranges_of(self)}
        named = {
            prefix + name: np.asarray(value)
            for prefix, own in families.items()
            for name, value in own.items()
        }
        return named | {
            table.PREFIX + name: np.asarray(value)
            for table in self._tables().values()
            for name in table.numeric_fields()
            if (value := getattr(table, name)) is not None
        }

    def choices(self) -> dict[str, str]:
        """Every key that picks among named options, with defaults filled in."""
        return {
            table.PREFIX + name: value
            for table in self._tables().values()
            for name, value in table
            if isinstance(value, str)
        }

    def cost_matrices(self) -> tuple[Float[np.ndarray, "n n"], Float[np.ndarray, "m m"]]:
        """M and R in full, whatever form they were given in."""
        M, R = self.cost.M, self.cost.R
        return (M if M.ndim == 2 else M * np.eye(self.n)), (R if R.ndim == 2 else R * np.eye(self.m))

    def __hash__(self) -> int:
        return hash(tuple(self._tables().values()))

    @property
    def _state_names(self) -> tuple[str, ...]:
        return self.plant.state_names or numbered("x", self.n)

    @property
    def _input_names(self) -> tuple[str, ...]:
        return self.plant.input_names or numbered("u", self.m)

    def _matrix(self, name: str) -> tuple[str, Array | None]:
        """The plant's A or B, or else the prior's, with its key."""
        if getattr(self.plant, name) is None and self.prior is not None:
            return f"prior.{name}", getattr(self.prior, name)
        return f"plant.{name}", getattr(self.plant, name)

    def _tables(self) -> dict[str, Table]:
        found = [value for _, value in (*self, *self.plant, *(self.prior or ())) if isinstance(value, Table)]
        return {table.PREFIX.rstrip("."): table for table in found}

    def _sizes(self) -> dict[str, int]:
        """From the arrays as they were given, in which a flat list may stand for one row or one column."""
        if model_key(self):
            n, m = _count_signals(self)
        else:
            A, B = self._matrix("A")[1], self._matrix("B")[1]
            assert B is not None
            n = len(np.atleast_1d(B if A is None else A))
            m = B.shape[1] if B.ndim == 2 else B.size if n == 1 else 1

        def rows(matrix: Array) -> int:
            return len(matrix) if matrix.ndim == 2 else matrix.size if n == 1 else 1

        sizes = {"n": n, "m": m, "weights": (n + m) * (n + m + 1) // 2, "ends": 2}
        sizes["p"] = n if (C := sensor_matrix(self)) is None else rows(C)
        sizes["functions"] = len(self.learner.basis or ()) or n * (n + 1) // 2
        if self.reference is not None:
            sizes |= {"outputs": rows(self.reference.output), "steps": self.reference.times.size}
        if self.safe_set is not None and (F := self.safe_set.F) is not None and F.ndim == 2:
            sizes["faces"] = len(F)
        return sizes

    def _as_batch(self) -> dict[str, Array]:
        return {key: np.asarray(value, float)[None] for key, value in self.numbers().items()}


def model_key(scenario: AbstractScenario) -> str | None:
    """The key that states the plant, if that is not its matrices."""
    plant = scenario.plant
    return "plant.equations" if plant.equations else "plant.function" if plant.function else None


def sensor_matrix(scenario: AbstractScenario) -> Array | None:
    """sensors.C, which is None if the state itself is measured."""
    return None if scenario.sensors is None else scenario.sensors.C


def readings_of_state(scenario: AbstractScenario) -> Float[np.ndarray, "p n"]:
    """sensors.C, or else the identity."""
    return np.eye(scenario.n) if (C := sensor_matrix(scenario)) is None else C


def parameters_of(scenario: AbstractScenario) -> Mapping[str, float]:
    return scenario.plant.parameters or {}


def ranges_of(scenario: AbstractScenario) -> Mapping[str, Float[np.ndarray, " 2"]]:
    """In the order of their names, as JAX orders a dict."""
    return dict(sorted(((scenario.prior and scenario.prior.parameters) or {}).items()))


def _count_signals(scenario: AbstractScenario) -> tuple[int, int]:
    """The numbers of states and inputs."""
    plant = scenario.plant
    if plant.equations is not None:
        return len(plant.equations), len(plant.input_names or ()) or count_inputs(plant.equations)
    n = len(plant.state_names or ()) or (0 if plant.x0 is None else plant.x0.size)
    if not n or not plant.input_names:
        name = "input" if n else "state"
        raise InputError(f"plant.{name}_names: missing; a function does not tell how many {name}s it has")
    return n, len(plant.input_names)
