"""From a scenario to a closed loop, through a pytree of its numbers by key."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from sqjax._build.defaults import default_numbers
from sqjax._build.nonlinear import follow_changes, model_numbers, with_derived
from sqjax._build.own import ROLES, check_own, numeric_fields, with_fields
from sqjax._control.barriers import AbstractBarrier
from sqjax._control.specification import Specification
from sqjax._control.exploration import Exploration
from sqjax._control.filters.base import AbstractFilter
from sqjax._control.known import Prior
from sqjax._control.learners.base import AbstractLearner
from sqjax._control.policy import make_policy
from sqjax._control.sampled import SampledLaw
from sqjax._control.scales import make_scales
from sqjax._errors import InputError
from sqjax._loop.closed_loop import TOLD, ClosedLoop, Simulation
from sqjax._nonlinear.model import AbstractModel
from sqjax._numerics.algebra import symmetric
from sqjax._plant.cost import Cost
from sqjax._plant.plant import AbstractPlant, LinearPlant, NonlinearPlant, PlantChange
from sqjax._plant.sets import AbstractSafeSet, Ellipsoid
from sqjax._plant.task import OperatingPoint, Reference, Sensors
from sqjax._scenario import Scenario, load_scenario
from sqjax._xla.options import prepare_xla
from sqjax._scenario.guard import GUARD_KEY, choose_guard
from sqjax._scenario.keys import parse_key
from sqjax._scenario.tables import TABLES
from sqjax._build.classes import BARRIERS, CLASSES
from sqjax._scenario.nonlinear import model_of
from sqjax._scenario.plant_keys import PARAMETERS

# What only a simulated plant has. Neither a controller nor a default sees it.
_OF_THE_PLANT = (
    "plant.A",
    PARAMETERS,
    "plant.offset",
    "plant.change.",
    "disturbance.start",
    "disturbance.frequency",
    "disturbance.hold",
)
_SYMMETRIC = ("cost.M", "cost.R", "safe_set.S")
_ONE_AN_INPUT = ("exploration.amplitude", "plant.input_limit", "plant.input_lower", "plant.input_upper")


class Blueprint(eqx.Module):
    """A scenario's numbers as leaves, and its choices as structure. Every method is traceable."""

    numbers: dict[str, Any]
    choices: tuple[tuple[str, str], ...] = eqx.field(static=True)
    own: dict[str, Any]  # the user's own modules, by role
    uncertain: tuple[int, ...] = eqx.field(static=True, default=())  # as in `Prior`
    model: AbstractModel | None = eqx.field(static=True, default=None)  # of a nonlinear plant

    @property
    def has_own_code(self) -> bool:
        return bool(self.own) or (self.model is not None and self.model.is_code)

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
        if any(name in ("prior.A_error", "prior.B_error") for name, _, _ in parsed):
            n, m = _input_matrix(self.numbers).shape
            changed = dataclasses.replace(changed, uncertain=tuple(range(n * (n + m))))
        for name, index, value in parsed:
            if index:
                array = changed._written_out(name).at[index].set(value)
                if name in _SYMMETRIC:
                    array = array.at[index[::-1]].set(value)
                changed = dataclasses.replace(changed, numbers=changed.numbers | {name: array})
        if self.model is None:
            return changed
        fresh, uncertain = follow_changes(self.model, changed.numbers, [name for name, _, _ in parsed])
        return dataclasses.replace(
            changed, numbers=changed.numbers | fresh, uncertain=uncertain or changed.uncertain
        )

    def value(self, key: str) -> Array:
        """The value of a key or of one entry, be it given or a default."""
        name, index = _parse(key)
        return self._written_out(name)[index] if index else self.settings()[name]

    def settings(self) -> dict[str, Array]:
        """Every numeric key of the scenario, defaults included."""
        given, choices = self._given(), dict(self.choices)
        guarded = given.pop(GUARD_KEY, None)
        told = for_controller(given)
        return default_numbers(make_scales(told, choices, self._specification(told).known(), guarded)) | given

    def build(self) -> ClosedLoop:
        numbers, choices = self.settings(), dict(self.choices)
        spec = self._specification(numbers)
        return ClosedLoop(
            plant=self._plant(numbers),
            simulation=Simulation(**_table(numbers, "simulation.")),
            disturbance=_make("disturbance", numbers, choices),
            **{name: getattr(spec, name) for name in TOLD},
            **self._control(numbers, choices),
        )

    def build_law(self) -> SampledLaw:
        """The sampled controller alone, from the keys that are `for_controller`."""
        numbers = for_controller(self.settings())
        policy = make_policy(self._specification(numbers), **self._control(numbers, dict(self.choices)))
        return SampledLaw(policy, numbers["simulation.sample_time"])

    def _plant(self, numbers: dict[str, Array]) -> AbstractPlant:
        table, change = _table(numbers, "plant."), _table(numbers, "plant.change.")
        if self.model is None:
            return LinearPlant(**table, change=PlantChange(**change) if change else None)
        origin = OperatingPoint(jnp.zeros(len(table.pop("A"))), jnp.zeros(table.pop("B").shape[1]))
        return NonlinearPlant(model=self.model, parameters=_table(numbers, PARAMETERS), point=origin, **table)

    def _specification(self, numbers: dict[str, Array]) -> Specification:
        choices, B = dict(self.choices), _input_matrix(numbers)
        prior, point, reference = (
            _table(numbers, name) for name in ("prior.", "operating_point.", "reference.")
        )
        origin = {"x": jnp.zeros(len(B)), "u": jnp.zeros(B.shape[1])}
        bound = {}
        if cls := CLASSES["disturbance"].get(choices.get("disturbance.kind", "")):
            bound[cls.bound_name] = numbers["disturbance.amplitude"]
        return Specification(
            B=B,
            cost=Cost(_weight(numbers["cost.M"], len(B)), _weight(numbers["cost.R"], B.shape[1])),
            duration=numbers["simulation.duration"],
            sample_time=numbers.get("simulation.sample_time"),
            target=choices.get("learner.target", "held"),
            x0=numbers["plant.x0"],
            **{name: numbers.get(f"plant.{name}") for name in ("input_limit", "input_lower", "input_upper")},
            safe_set=_safe_set(numbers, choices),
            prior=with_derived(Prior(**prior, uncertain=self.uncertain), numbers) if prior else None,
            sensors=Sensors(numbers["sensors.C"]) if "sensors.C" in numbers else None,
            operating_point=OperatingPoint(**origin | point) if point else None,
            reference=Reference(**{"rate": jnp.zeros(())} | reference) if reference else None,
            noise=numbers.get("noise.std"),
            **bound,
        )

    def _control(self, numbers: dict[str, Array], choices: dict[str, str]) -> dict[str, Any]:
        own, exploration = self.own_modules(), _table(numbers, "exploration.")
        barrier = own.get("barrier") or BARRIERS[choices.get("safety.barrier", "reciprocal")]()
        return {
            "learner": own.get("learner") or _make("learner", numbers, choices),
            "safety": own.get("safety")
            or _make("safety", numbers, choices | {"safety.barrier": barrier}),
            "guarded": Ellipsoid(self.numbers[GUARD_KEY])
            if GUARD_KEY in self.numbers and "safety" not in own
            else None,
            "exploration": Exploration(**exploration) if exploration else None,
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
        value, (n, m) = numbers[name], _input_matrix(numbers).shape
        if name in ("cost.M", "cost.R"):
            return _weight(value, n if name == "cost.M" else m)
        shapes = {
            "prior.A_error": (n, n),
            "prior.B_error": (n, m),
            "noise.std": len(numbers.get("sensors.C", range(n))),
        }
        shape = shapes.get(name, m if name in _ONE_AN_INPUT else n)
        return value if value.ndim else jnp.broadcast_to(value, shape)


def make_blueprint(scenario: Scenario, **modules: Any) -> Blueprint:
    """`modules` are the user's own, by their `ROLES`."""
    prepare_xla()
    numbers, choices, own = scenario.numbers(), scenario.choices(), check_own(modules)
    for role, module in own.items():
        numbers = {key: value for key, value in numbers.items() if not key.startswith(ROLES[role].prefix)}
        numbers |= numeric_fields(role, module)
    choices |= {f"{role}.kind": type(own[role]).__name__ for role in own.keys() - {"barrier"}}
    if "safety" in own and scenario.safe_set is None:
        raise InputError("safety: your filter needs a [safe_set] to guard")
    if "barrier" in own and scenario.safety.barrier is None:
        raise InputError(f'barrier: safety.kind = "{scenario.safety.kind}" has none')
    if "safety" not in own and (S := choose_guard(scenario).S) is not None:
        numbers[GUARD_KEY] = S
    own = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, own)
    if (model := model_of(scenario)) is None:
        return assemble(numbers, choices, own)
    return dataclasses.replace(assemble(numbers | model_numbers(scenario), choices, own), model=model)


def assemble(numbers: dict[str, np.ndarray], choices: Mapping[str, str], own: dict[str, Any]) -> Blueprint:
    """An observer has a state for each uncertain entry of the prior, so which those are is structure."""
    n, m = _input_matrix(numbers).shape
    errors = np.hstack(
        [
            np.zeros((n, n)) + numbers.get("prior.A_error", 0),
            np.zeros((n, m)) + numbers.get("prior.B_error", 0),
        ]
    )
    return Blueprint(numbers, tuple(sorted(choices.items())), own, tuple(np.flatnonzero(errors).tolist()))


def for_controller(numbers: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that a controller and its defaults may see. Of a disturbance, that is its size alone."""
    hidden = (*_OF_THE_PLANT, *["plant.B"] * ("prior.B" in numbers))
    told = {key: value for key, value in numbers.items() if not key.startswith(hidden)}
    return {key: abs(value) if key == "disturbance.amplitude" else value for key, value in told.items()}


def closed_loop(
    scenario: Any,
    *,
    learner: AbstractLearner | None = None,
    barrier: AbstractBarrier | None = None,
    safety: AbstractFilter | None = None,
) -> ClosedLoop:
    """The closed loop of a scenario, with its defaults filled in, in JAX's current precision.

    Args:
        scenario: Anything that `load_scenario` takes.
        learner: A learner of your own, in place of the scenario's.
        barrier: A barrier of your own, in place of the scenario's.
        safety: A safety filter of your own, in place of the scenario's.
    """
    return eqx.filter_jit(Blueprint.build)(
        make_blueprint(load_scenario(scenario), learner=learner, barrier=barrier, safety=safety)
    )


def _parse(key: str) -> tuple[str, tuple[int, ...]]:
    """An entry of a weight that was given as a diagonal is that entry of the matrix's diagonal."""
    name, index = parse_key(key)
    return name, 2 * index if name in _SYMMETRIC and len(index) == 1 else index


def _table(numbers: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    inside = {key.removeprefix(prefix): value for key, value in numbers.items() if key.startswith(prefix)}
    return {name: value for name, value in inside.items() if "." not in name}


def _weight(value: Array, size: int) -> Array:
    return symmetric(value) if value.ndim == 2 else value * jnp.eye(size)


def _input_matrix(numbers: Mapping[str, Any]) -> Any:
    return numbers["prior.B" if "prior.B" in numbers else "plant.B"]


def _safe_set(numbers: Mapping[str, Array], choices: Mapping[str, str]) -> AbstractSafeSet | None:
    even = {key: symmetric(value) for key, value in numbers.items() if key == "safe_set.S"}
    return _make("safe_set", {**numbers, **even}, choices)


def _make(path: str, numbers: Mapping[str, Array], choices: Mapping[str, Any]) -> Any:
    """The module of a table's kind, or None if there is no such table or the kind has no class."""
    table = _table({**numbers, **choices}, f"{path}.")
    if (cls := CLASSES[path].get(table.get("kind", ""))) is None:
        return None
    kind = TABLES[path].KINDS[table["kind"]]
    table = {name: value for name, value in table.items() if name in kind.keys}
    # Passed in order, since `learner.gain` cannot be a field: that is the name of a learner's method.
    needed = kind.needs.split() if not kind.takes else []
    return cls(*[table.pop(name) for name in needed], **table)
