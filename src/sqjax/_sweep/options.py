"""What a sweep is given besides its scenario."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import equinox as eqx

from sqjax._axes.axes import METHOD, Axis
from sqjax._axes.variants import OwnPart
from sqjax._build.blueprint import make_blueprint
from sqjax._build.classes import kind_of
from sqjax._build.own import ROLES, check_own
from sqjax._build.tables import table_of
from sqjax._errors import InputError
from sqjax._loop.closed_loop import ClosedLoop
from sqjax._loop.contracts import is_own
from sqjax._scenario import Scenario
from sqjax._scenario.keys import parse_key
from sqjax._scenario.tables import TABLES
from sqjax._xla.devices import device_name


@dataclass(frozen=True)
class Options:
    samples: int = 0
    dtype: str = "float64"
    own: Mapping[str, Any] = field(default_factory=dict)
    """The user's own parts, by role."""
    on_axes: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Those that are choices on an axis, by role and label."""
    device: str | None = None
    """By default JAX's own, in the process that simulates."""

    def __post_init__(self) -> None:
        samples = self.samples
        if isinstance(samples, bool) or not isinstance(samples, Integral) or samples < 0 or samples == 1:
            raise InputError(f"samples: expected 0, or a whole number from 2 up, got {samples!r}")
        object.__setattr__(self, "samples", int(samples))
        if self.dtype not in ("float64", "float32"):
            raise InputError(f'dtype: expected "float64" or "float32", got {self.dtype!r}')
        check_own(self.own)
        if self.device is not None:
            object.__setattr__(self, "device", device_name(self.device))

    def choosing(self, chosen: Mapping[str, OwnPart]) -> "Options":
        """For one combination of choices."""
        return replace(self, own={**self.own, **{role: one.part for role, one in chosen.items()}}, on_axes={})

    def own_keys(self, scenario: Scenario) -> dict[str, tuple[int, ...]]:
        """The keys of the `own` parts' numbers, with their shapes."""
        return make_blueprint(scenario, **self.own).own_keys() if self.own else {}

    def choices(self, scenario: Scenario) -> dict[str, dict[str, OwnPart]]:
        def with_keys(role: str, part: Any) -> OwnPart:
            keys = make_blueprint(scenario, **{**self.own, role: part}).own_keys()
            return OwnPart(part, {key: shape for key, shape in keys.items() if key.startswith(ROLES[role])})

        return {
            role: {label: with_keys(role, one) for label, one in parts.items()}
            for role, parts in self.on_axes.items()
        }

    def check_axes(self, axes: Sequence[Axis], own_keys: Sequence[str]) -> None:
        """Refuse an axis over a part of the scenario that a module of the user's has replaced."""
        for role in self.own:
            prefix = ROLES[role]
            for key in (key for axis in axes for key in axis.keys):
                if f"{key}.".startswith(prefix) and parse_key(key)[0] not in own_keys:
                    fields = ", ".join(own for own in own_keys if own.startswith(prefix)) or "none"
                    raise InputError(f'sweep."{key}": your own {role} has no such key; its keys are {fields}')


def split_axes(axes: Any, source: Any) -> tuple[Any, dict[str, dict[str, Any]]]:
    """Axes that hold only tables, and `Options.on_axes`. A user's part has its class's name as its kind."""
    if not isinstance(axes, Mapping):
        return axes, {}
    axes, on_axes, safe_set = dict(axes), {}, source.safe_set if isinstance(source, ClosedLoop) else None
    has_own_set = safe_set is not None and kind_of("safe_set", safe_set) is None
    for role in (role for role in METHOD if isinstance(axes.get(role), list | tuple)):
        tables = []
        for option in axes[role]:
            if not isinstance(option, eqx.Module):
                tables.append({"kind": option} if isinstance(option, str) else option)
            elif kind_of(role, option) and not (
                is_own(getattr(option, "barrier", None)) or (has_own_set and role == "safety")
            ):
                tables.append(table_of(role, option))
            else:
                taken, name = on_axes.setdefault(role, {}), type(option).__name__
                names = (name, *(f"{name} {number}" for number in range(2, len(taken) + 3)))
                label = next(one for one in names if one not in (*taken, *TABLES[role].KINDS))
                taken[label] = check_own({role: option})[role]
                tables.append({"kind": label})
        axes[role] = tables
    for name, spec in axes.items():
        if isinstance(spec, Mapping) and spec.keys() & {*METHOD}:
            axes[name], own = split_axes(spec, source)
            if own:
                raise InputError(f'sweep."{name}": a part of your own needs the axis "{min(own)}" to itself')
    return axes, on_axes
