"""Named values that read both as `record.cost` and as `record["cost"]`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sqjax._errors import did_you_mean
from sqjax._scenario.plant_keys import NamedNumbers


class Record(NamedNumbers):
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
