"""What a sweep is given besides its scenario."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from sqjax._axes.axes import Axis
from sqjax._build.blueprint import make_blueprint
from sqjax._build.own import ROLES, check_own
from sqjax._errors import InputError
from sqjax._scenario import Scenario
from sqjax._scenario.keys import parse_key


@dataclass(frozen=True)
class Options:
    samples: int = 0
    dtype: str = "float64"
    learner: Any = None
    barrier: Any = None
    safety: Any = None

    def __post_init__(self) -> None:
        samples = self.samples
        if isinstance(samples, bool) or not isinstance(samples, Integral) or samples < 0 or samples == 1:
            raise InputError(f"samples: expected 0, or a whole number from 2 up, got {samples!r}")
        object.__setattr__(self, "samples", int(samples))
        if self.dtype not in ("float64", "float32"):
            raise InputError(f'dtype: expected "float64" or "float32", got {self.dtype!r}')

    def modules(self) -> dict[str, Any]:
        """The user's own learner, barrier and filter, where given."""
        return check_own({role: getattr(self, role) for role in ROLES})

    def own_keys(self, scenario: Scenario) -> dict[str, tuple[int, ...]]:
        """The keys of those modules' numeric fields, with their shapes."""
        return make_blueprint(scenario, **self.modules()).own_keys() if self.modules() else {}

    def check_axes(self, axes: Sequence[Axis], own_keys: Sequence[str]) -> None:
        """Refuse an axis over a part of the scenario that a module of the user's has replaced."""
        for role in self.modules():
            prefix = ROLES[role].prefix
            for key in (key for axis in axes for key in axis.values or [axis.name]):
                if f"{key}.".startswith(prefix) and parse_key(key)[0] not in own_keys:
                    fields = ", ".join(own for own in own_keys if own.startswith(prefix)) or "none"
                    raise InputError(f'sweep."{key}": your own {role} has no such key; its keys are {fields}')
