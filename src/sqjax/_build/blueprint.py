"""From a scenario to a closed loop, through a pytree of its numbers by key."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from sqjax._build.defaults import default_numbers
from sqjax._errors import InputError
from sqjax._control.learners.base import AbstractLearner
from sqjax._control.learners.fixed import LQR, FixedGain
from sqjax._control.learners.identify import Identify
from sqjax._control.learners.paper import PaperLearner
from sqjax._control.learners.published import PublishedLearner
from sqjax._control.learners.value_iteration import ValueIteration
from sqjax._control.barriers import AbstractBarrier, LogBarrier, ReciprocalBarrier
from sqjax._loop.closed_loop import ClosedLoop, Simulation
from sqjax._control.filters.kkt import KKT
from sqjax._control.filters.safeguard import Safeguard
from sqjax._plant.cost import Cost
from sqjax._plant.plant import PlantChange
from sqjax._control.known import Prior
from sqjax._plant.sets import AbstractSafeSet, Ball, Box, Ellipsoid, Polytope
from sqjax._control.exploration import Exploration
from sqjax._plant.disturbances import RandomDisturbance, SineDisturbance, StepDisturbance
from sqjax._numerics.algebra import is_real, symmetric
from sqjax._scenario.guard import choose_guard
from sqjax._scenario import Scenario, load_scenario
from sqjax._build.own import ROLES, check_own, numeric_fields, with_fields
from sqjax._control.policy import make_policy
from sqjax._control.sampled import SampledLaw
from sqjax._control.scales import make_scales
from sqjax._plant.plant import LinearPlant
from sqjax._scenario.guard import GUARD_KEY
from sqjax._scenario.kinds import BARRIERS, DISTURBANCES, FILTERS, LEARNERS, SETS, Kind
from sqjax._scenario.keys import parse_key

# What only a simulated plant has. Neither a controller nor a default sees it.
OF_THE_PLANT = ("plant.A", "plant.change.", "disturbance.", "noise.")
_SYMMETRIC = ("cost.M", "cost.R", "safe_set.S")
_ONE_AN_INPUT = ("exploration.amplitude", "plant.input_limit")


class Blueprint(eqx.Module):
    """A scenario's numbers as leaves, and its choices as structure. Every method is traceable."""

    numbers: dict[str, Any]
    choices: tuple[tuple[str, str], ...] = eqx.field(static=True)
    own: dict[str, Any]  # the user's own modules, by role

    def own_keys(self) -> dict[str, tuple[int, ...]]:
        """The numeric fields of the user's own modules, with their shapes."""
        prefixes = tuple(ROLES[role].prefix for role in self.own)
        return {key: np.shape(value) for key, value in self.numbers.items() if key.startswith(prefixes)}

    def own_modules(self) -> dict[str, Any]:
        """The user's own modules, with the values of their keys."""
        numbers = self._given()
        return {role: with_fields(own, _table(numbers, ROLES[role].prefix)) for role, own in self.own.items()}

    def with_values(self, values: Mapping[str, ArrayLike]) -> "Blueprint":
        """Set whole keys, then entries such as `plant.A[1,0]`."""
        parsed = [(*_parse(key), value) for key, value in values.items()]
        whole = {name: value for name, index, value in parsed if not index}
        changed = dataclasses.replace(self, numbers=self.numbers | whole)
        for name, index, value in parsed:
            if index:
                array = changed._written_out(name).at[index].set(value)
                if name in _SYMMETRIC:
                    array = array.at[index[::-1]].set(value)
                changed = dataclasses.replace(changed, numbers=changed.numbers | {name: array})
        return changed

    def value(self, key: str) -> Array:
        """The value of a key or of one entry, be it given or a default."""
        name, index = _parse(key)
        return self._written_out(name)[index] if index else self.settings()[name]

    def settings(self) -> dict[str, Array]:
        """Every numeric key of the scenario, defaults included."""
        given, choices = self._given(), dict(self.choices)
        guarded = given.pop(GUARD_KEY, None)
        known = {key: value for key, value in given.items() if not key.startswith(OF_THE_PLANT)}
        scales = make_scales(known, _cost(known), _safe_set(known, choices), guarded)
        return default_numbers(scales, choices) | given

    def build(self) -> ClosedLoop:
        numbers, choices = self.settings(), dict(self.choices)
        change = _table(numbers, "plant.change.")
        return ClosedLoop(
            plant=LinearPlant(**_table(numbers, "plant."), change=PlantChange(**change) if change else None),
            simulation=Simulation(**_table(numbers, "simulation.")),
            disturbance=_make(DISTURBANCES, "disturbance.", numbers, choices),
            noise=numbers.get("noise.std"),
            **self._control(numbers, choices),
        )

    def build_law(self) -> SampledLaw:
        """The sampled controller alone. It needs none of the keys `OF_THE_PLANT`."""
        numbers = self.settings()
        told = {name: numbers.get(f"plant.{name}") for name in ("B", "x0", "input_limit")}
        sample_time = numbers["simulation.sample_time"]
        control: dict[str, Any] = told | self._control(numbers, dict(self.choices))
        return SampledLaw(make_policy(sample_time=sample_time, **control), sample_time)

    def _control(self, numbers: dict[str, Array], choices: dict[str, str]) -> dict[str, Any]:
        own, prior, exploration = self.own_modules(), _table(numbers, "prior."), _table(numbers, "exploration.")
        barrier = own.get("barrier") or BARRIERS[choices["safety.barrier"]].load()()
        return {
            "cost": _cost(numbers),
            "learner": own.get("learner") or _make(LEARNERS, "learner.", numbers, choices),
            "safe_set": _safe_set(numbers, choices),
            "safety": _make(FILTERS, "safety.", numbers, choices | {"safety.barrier": barrier}),
            "guarded": Ellipsoid(self.numbers[GUARD_KEY]) if GUARD_KEY in self.numbers else None,
            "exploration": Exploration(**exploration) if exploration else None,
            "prior": Prior(**prior) if prior else None,
        }

    def _given(self) -> dict[str, Array]:
        counts = ("simulation.seed", "simulation.max_steps")
        return {
            key: jnp.asarray(value) if key in counts else jnp.asarray(value, jnp.result_type(float))
            for key, value in self.numbers.items()
        }

    def _written_out(self, name: str) -> Array:
        """A key in its full shape, though one number may have stood for it."""
        numbers = self.settings()
        value, (n, m) = numbers[name], numbers["plant.B"].shape
        if name in ("cost.M", "cost.R"):
            return _weight(value, n if name == "cost.M" else m)
        shape = (n, n) if name == "prior.A_error" else (m,) if name in _ONE_AN_INPUT else (n,)
        return value if value.ndim else jnp.broadcast_to(value, shape)


def make_blueprint(scenario: Scenario, **modules: Any) -> Blueprint:
    """`modules` are the user's own, by their `ROLES`."""
    numbers, choices, own = scenario.numbers(), scenario.choices(), check_own(modules)
    for role, module in own.items():
        numbers = {key: value for key, value in numbers.items() if not key.startswith(ROLES[role].prefix)}
        numbers |= numeric_fields(role, module)
    if "learner" in own:
        choices["learner.kind"] = type(own["learner"]).__name__
    if (S := choose_guard(scenario).S) is not None:
        numbers[GUARD_KEY] = S
    own = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, own)
    return Blueprint(numbers, tuple(sorted(choices.items())), own)


def closed_loop(
    scenario: Any, *, learner: AbstractLearner | None = None, barrier: AbstractBarrier | None = None
) -> ClosedLoop:
    """The closed loop of a scenario, with its defaults filled in, in JAX's current precision.

    Args:
        scenario: Anything that `load_scenario` takes.
        learner: A learner of your own, in place of the scenario's.
        barrier: A barrier of your own, in place of the scenario's.
    """
    return eqx.filter_jit(Blueprint.build)(make_blueprint(load_scenario(scenario), learner=learner, barrier=barrier))


def _parse(key: str) -> tuple[str, tuple[int, ...]]:
    """An entry of a weight that was given as a diagonal is that entry of the matrix's diagonal."""
    name, index = parse_key(key)
    return name, 2 * index if name in _SYMMETRIC and len(index) == 1 else index


def _table(numbers: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    inside = {key.removeprefix(prefix): value for key, value in numbers.items() if key.startswith(prefix)}
    return {name: value for name, value in inside.items() if "." not in name}


def _weight(value: Array, size: int) -> Array:
    return symmetric(value) if value.ndim == 2 else value * jnp.eye(size)


def _cost(numbers: Mapping[str, Array]) -> Cost:
    n, m = numbers["plant.B"].shape
    return Cost(_weight(numbers["cost.M"], n), _weight(numbers["cost.R"], m))


def _safe_set(numbers: Mapping[str, Array], choices: Mapping[str, str]) -> AbstractSafeSet | None:
    even = {key: symmetric(value) for key, value in numbers.items() if key == "safe_set.S"}
    return _make(SETS, "safe_set.", {**numbers, **even}, choices)


def _make(kinds: Mapping[str, Kind], prefix: str, numbers: Mapping[str, Array], choices: Mapping[str, Any]) -> Any:
    """The module of a table's kind, or None if there is no such table."""
    table = _table({**numbers, **choices}, prefix)
    kind = kinds.get(table.pop("kind", None))
    if kind is None or kind.home is None:
        return None
    # Passed in order, since `learner.gain` cannot be a field: that is the name of a learner's method.
    needed = kind.needs.split() if not kind.takes else []
    return kind.load()(*[table.pop(name) for name in needed], **table)
