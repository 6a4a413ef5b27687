"""The data of a finished run, which its exports, its advice and its files all read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sqjax._errors import did_you_mean
from sqjax._scenario import Scenario
from sqjax._scenario.plant_keys import NamedNumbers


class Record(NamedNumbers):
    """Named values that read both as `record.cost` and as `record["cost"]`."""

    def __getattr__(self, name: str) -> Any:
        # Copying and pickling ask for private names before `_values` exists.
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._values:
            hint = did_you_mean(name, self._values) if self._values else "nothing was recorded"
            raise AttributeError(f"there is no {name!r}; {hint}")
        return self._values[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._values]


def as_record(values: Mapping[str, Any]) -> Record:
    """Single values become Python's own, and the rest NumPy arrays."""
    return Record({name: np.asarray(v) if np.ndim(v) else np.asarray(v).item() for name, v in values.items()})


@dataclass(frozen=True, eq=False, repr=False)
class RunData:
    """The attributes of a `Run`, without its methods."""

    scenario: Scenario
    summary: Record
    series: Record
    diagnostics: Record
    settings: Record
    warnings: tuple[str, ...] = ()
    own: Mapping[str, Any] = field(default_factory=dict)

    @property
    def has_safe_set(self) -> bool:
        return self.scenario.safe_set is not None or self.summary.min_margin != np.inf

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.scenario._state_names

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.scenario._input_names
