"""From a scenario to a closed loop, through a pytree of its numbers by key."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from sqjax._build.classes import CLASSES
from sqjax._build.degree import highest_degree, lacks_degree, with_degree
from sqjax._build.formulas import formulas_in, with_formulas_read
from sqjax._build.keys import numbers_of, tabled_parts
from sqjax._build.nonlinear import follow_changes, model_numbers, uncertain_entries, with_derived
from sqjax._build.own import ROLES, check_own, numeric_leaves, with_leaves
from sqjax._build.problem import open_problem
from sqjax._control.barriers import AbstractBarrier
from sqjax._control.exploration import Exploration
from sqjax._control.filters.base import AbstractFilter
from sqjax._control.known import Prior
from sqjax._control.learners.base import AbstractLearner
from sqjax._control.learners.fixed import LQR
from sqjax._control.sampled import SampledLaw
from sqjax._errors import InputError
from sqjax._loop.closed_loop import ClosedLoop, Simulation
from sqjax._loop.knowledge import policy_of, with_defaults
from sqjax._loop.told_model import is_told_equations
from sqjax._nonlinear.equations import Equations, numbered, read_equations
from sqjax._nonlinear.model import AbstractModel
from sqjax._nonlinear.plant import NonlinearPlant
from sqjax._plant.actuator import Actuator
from sqjax._plant.cost import Cost, in_full
from sqjax._plant.fields import replaced
from sqjax._plant.plant import AbstractPlant, LinearPlant, PlantChange
from sqjax._plant.sets import Ellipsoid
from sqjax._plant.task import OperatingPoint, Reference, Sensors
from sqjax._scenario import Scenario
from sqjax._scenario.formulas import formula_texts
from sqjax._scenario.guard import GUARD_KEY, choose_guard
from sqjax._scenario.keys import parse_key
from sqjax._scenario.nonlinear import model_of
from sqjax._scenario.plant_keys import PARAMETERS, RANGES
from sqjax._scenario.tables import IDEAL, TABLES
from sqjax._xla.options import prepare_xla

# What only a simulated plant has. Neither a controller nor a default sees it.
_OF_THE_PLANT = (
    "plant.A",
    PARAMETERS,
    "plant.offset",
    "plant.change.",
    "sensors.bias",
    "disturbance.start",
    "disturbance.frequency",
    "disturbance.hold",
)
# The parts whose tables have no kinds, and those that have defaults to work out.
_PLAIN = {
    "cost": Cost,
    "simulation": Simulation,
    "exploration": Exploration,
    "sensors": Sensors,
    "actuator": Actuator,
    "operating_point": OperatingPoint,
    "reference": Reference,
}
_WITH_DEFAULTS = ("learner", "safety", "exploration", "simulation", "reference")
_STATES, _INPUTS = "plant.state_names", "plant.input_names"
_DEGREE = "safety.degree"  # a choice that is found, and so no key of a scenario
_SYMMETRIC = ("cost.M", "cost.R", "safe_set.S")
_ONE_A_SENSOR = ("noise.std", "sensors.bias", "sensors.resolution")
_ONE_AN_INPUT = ("exploration.amplitude", "plant.input_limit", "plant.input_lower", "plant.input_upper")


class Blueprint(eqx.Module):
    """A scenario's numbers as leaves, and its choices as structure. Every method is traceable."""

    numbers: dict[str, Any]
    # Named options; and the formulas, with the names that they use.
    choices: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    own: dict[str, Any]  # the user's own modules, by role
    uncertain: tuple[int, ...] = eqx.field(static=True, default=())  # as in `Prior`
    model: AbstractModel | None = eqx.field(static=True, default=None)  # of a nonlinear plant

    @property
    def has_own_code(self) -> bool:
        return bool(self.own) or (self.model is not None and self.model.is_code)

    def own_keys(self) -> dict[str, tuple[int, ...]]:
        """The numbers of the user's own modules, with their shapes. Those left to a default count too."""
        prefixes, numbers = tuple(ROLES[role] for role in self.own), self.numbers
        with_fields = (vars(self.own[role]) for role in self.own.keys() & {*_WITH_DEFAULTS})
        if any(value is None for fields in with_fields for value in fields.values()):
            numbers = eqx.filter_eval_shape(Blueprint.settings, self)
        return {key: np.shape(value) for key, value in numbers.items() if key.startswith(prefixes)}

    def own_keys_under(self, key: str) -> list[str]:
        """The keys of a subtree, such as a network."""
        return [own for own in self.own_keys() if own.startswith(f"{key}.")]

    def own_modules(self) -> dict[str, Any]:
        """The user's own modules, with the values of their keys."""
        numbers = self._given()
        return {role: with_leaves(role, module, numbers) for role, module in self.own.items()}

    def with_values(self, values: Mapping[str, ArrayLike]) -> "Blueprint":
        """Set whole keys, then entries such as `plant.A[1,0]`."""
        parsed = [(*_parse(key), value) for key, value in values.items()]
        whole = {name: value for name, index, value in parsed if not index}
        changed = dataclasses.replace(self, numbers=self.numbers | whole)
        if any(name in ("prior.A_error", "prior.B_error") for name, _, _ in parsed):
            n, m = input_matrix(self.numbers).shape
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
        return self._written_out(name)[index] if index else self._setting(name)

    def settings(self, built: ClosedLoop | None = None) -> dict[str, Array]:
        """Every numeric key of the scenario, defaults included. The loop is `built` if that is at hand."""
        loop, given = built or self._without_plant(), self._given()
        found = numbers_of(
            {path: part for path, part in tabled_parts(loop).items() if path in _WITH_DEFAULTS}
        )
        found = {
            key: value
            for key, value in found.items()
            if not key.startswith(tuple(map(ROLES.__getitem__, self.own)))
        }
        for role in self.own.keys() & {*_WITH_DEFAULTS}:
            found |= numeric_leaves(role, getattr(loop, role))
        given.pop(GUARD_KEY, None)
        return found | given

    def build(self) -> ClosedLoop:
        numbers = self._given()
        disturbance = self.own_modules().get("disturbance") or _make(
            "disturbance", numbers, dict(self.choices)
        )
        true = {"plant": self._plant(numbers, self.model), "disturbance": disturbance}
        return replaced(self._without_plant(), true | _plain_parts(numbers, ("sensors", "actuator")))

    def build_law(self) -> SampledLaw:
        """The sampled controller alone, from the keys that are `for_controller`."""
        loop = self._without_plant()
        if isinstance(loop.learner, LQR):
            raise InputError("learner: LQR is given A, and a controller never is; use Identify or FixedGain")
        assert loop.simulation.sample_time is not None
        return SampledLaw(policy_of(loop), loop.simulation.sample_time)

    def for_controller(self) -> "Blueprint":
        """Less the plant. Of its equations and parameters, a controller keeps those that its parts read."""
        with jax.enable_x64(True):
            loop = eqx.filter_eval_shape(Blueprint._stated_parts, self)
        model = None if isinstance(loop.plant, LinearPlant) else self.model
        read = {name for formulas in formulas_in(loop) for name in formulas.parameters or ()}
        numbers, choices = for_controller(self.numbers), dict(self.choices)
        numbers |= {
            PARAMETERS + name: value
            for name, value in self._known_parameters().items()
            if model or name in read
        }
        if isinstance(model, Equations):
            choices |= {model.key: model.texts, _STATES: model.states, _INPUTS: model.inputs}
        elif model is not None:
            choices[model.key] = "code"
        return assemble(numbers, choices, self.own, model)

    def _known_parameters(self) -> dict[str, Any]:
        ranges = _table(self.numbers, RANGES)
        return {name: value for name, value in _table(self.numbers, PARAMETERS).items() if name not in ranges}

    def _plant(self, numbers: dict[str, Array], model: AbstractModel | None) -> AbstractPlant:
        table, change = _table(numbers, "plant."), _table(numbers, "plant.change.")
        names = dict(self.choices)
        table |= {"parameters": _table(numbers, PARAMETERS), "state_names": names.get(_STATES)}
        if model is None:
            return LinearPlant(**table, change=PlantChange(**change) if change else None)
        n, m = len(table.pop("A")), table.pop("B").shape[1]
        if isinstance(model, Equations):
            table |= {"state_names": model.states, "input_names": model.inputs}
            return NonlinearPlant(equations=model.texts, **table)
        table["state_names"] = table["state_names"] or numbered("x", n)
        return NonlinearPlant(cast(Any, model), input_names=numbered("u", m), **table)

    def _without_plant(self) -> ClosedLoop:
        """Each table as its part, with its defaults. The plant and the disturbance are stand-ins."""
        loop, barrier = with_defaults(self._stated_parts()), self.own_modules().get("barrier")
        if lacks_degree(loop.safety) and _DEGREE in (choices := dict(self.choices)):
            return with_degree(loop, int(choices[_DEGREE]))
        if barrier is None or loop.safety is None:
            return loop
        return replaced(loop, {"safety": replaced(loop.safety, {"barrier": barrier})})

    def _stated_parts(self) -> ClosedLoop:
        """The plant is blank, unless a part is told its equations. Then each range stands at its middle."""
        given, choices, own = self._given(), dict(self.choices), self.own_modules()
        numbers = for_controller(given) | {
            PARAMETERS + name: given[PARAMETERS + name] for name in self._known_parameters()
        }
        B = input_matrix(numbers)
        own.pop("barrier", None)
        numbers |= {
            "plant.A": jnp.zeros((len(B), len(B))),
            "plant.B": B,
            "disturbance.frequency": jnp.ones(()),
        }
        parts = {path: _make(path, numbers, choices) for path in CLASSES if path not in own}
        parts |= _plain_parts(numbers, [path for path in _PLAIN if path not in own]) | own
        if "exploration" not in parts and parts["learner"].learns:
            parts["exploration"] = Exploration()
        prior = _table(numbers, "prior.")
        if told := _table(numbers, "prior.actuator."):
            prior["actuator"] = Actuator(**told)
        if prior:
            stated = Prior(**prior, parameters=_table(numbers, RANGES), uncertain=self.uncertain)
            parts["prior"] = with_derived(stated, numbers)
        if GUARD_KEY in numbers and not own.keys() & {"safety", "guarded"}:
            parts["guarded"] = Ellipsoid(numbers[GUARD_KEY])
        target = choices.get("learner.target", "held")
        loop = ClosedLoop(self._plant(numbers, None), **parts, noise=numbers.get("noise.std"), target=target)
        if self.model is not None and is_told_equations(loop):
            numbers |= {PARAMETERS + name: ends.mean() for name, ends in _table(numbers, RANGES).items()}
            loop = replaced(loop, {"plant": self._plant(numbers, self.model)})
        return with_formulas_read(loop)

    def _setting(self, name: str) -> Array:
        if name in IDEAL and name not in self.numbers:
            return jnp.asarray(IDEAL[name])
        return (self._given() if name in self.numbers else self.settings())[name]

    def _given(self) -> dict[str, Array]:
        counts = ("simulation.seed", "simulation.max_steps")
        return {
            key: jnp.asarray(value) if key in counts else jnp.asarray(value, jnp.result_type(float))
            for key, value in self.numbers.items()
        }

    def _written_out(self, name: str) -> Array:
        """A key in its full shape, though one number may have stood for it."""
        numbers = self.numbers
        value, (n, m) = self._setting(name), input_matrix(numbers).shape
        if name in ("cost.M", "cost.R"):
            return in_full(value, n if name == "cost.M" else m)
        shapes = {
            "prior.A_error": (n, n),
            "prior.B_error": (n, m),
            **dict.fromkeys(_ONE_A_SENSOR, len(numbers.get("sensors.C", range(n)))),
        }
        shape = shapes.get(name, m if name in _ONE_AN_INPUT or "actuator." in name else n)
        return value if value.ndim else jnp.broadcast_to(value, shape)


def make_blueprint(scenario: Scenario, **modules: Any) -> Blueprint:
    """`modules` are the user's own, by their `ROLES`."""
    prepare_xla()
    numbers, choices, own = scenario.numbers(), scenario.choices(), check_own(modules)
    for role, module in own.items():
        numbers = {key: value for key, value in numbers.items() if not key.startswith(ROLES[role])}
        numbers |= {key: np.asarray(leaf, float) for key, leaf in numeric_leaves(role, module).items()}
    choices |= {f"{role}.kind": type(own[role]).__name__ for role in own.keys() - {"barrier"}}
    if "safety" in own and scenario.safe_set is None and "safe_set" not in own:
        raise InputError("safety: your filter needs a [safe_set] to guard")
    if "barrier" in own and scenario.safety.barrier is None:
        raise InputError(f'barrier: safety.kind = "{scenario.safety.kind}" has none')
    if not own.keys() & {"safety", "guarded"} and (S := choose_guard(scenario).S) is not None:
        numbers[GUARD_KEY] = S
    own = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, own)
    texts = {key: texts for key, texts in formula_texts(scenario).items() if key.split(".")[0] not in own}
    if texts or formulas_in(own):
        choices = choices | texts | {_STATES: scenario._state_names}
    if (model := model_of(scenario)) is not None:
        numbers |= model_numbers(scenario)
    blueprint = assemble(numbers, choices, own, model)
    if not (choices["safety.kind"] == "cbf" or lacks_degree(own.get("safety"))):
        return blueprint
    is_yardstick = isinstance(own.get("learner"), LQR) or choices["learner.kind"] == "lqr"
    with jax.enable_x64(True):
        degree = highest_degree(Blueprint.build if is_yardstick else Blueprint._without_plant, blueprint)
    return assemble(numbers, choices | {_DEGREE: str(degree)}, own, model)


def assemble(
    numbers: dict[str, Any],
    choices: Mapping[str, Any],
    own: dict[str, Any],
    model: AbstractModel | None = None,
) -> Blueprint:
    """The `model` is by default that of the equations among the `choices`, as a saved controller has them."""
    n, m = input_matrix(numbers).shape
    choices = {key: value if isinstance(value, str) else tuple(value) for key, value in choices.items()}
    if model is None and Equations.key in choices:
        names = tuple(sorted({*_table(numbers, PARAMETERS), *_table(numbers, RANGES)}))
        model = read_equations(choices[Equations.key], choices[_STATES], choices[_INPUTS], names)
    uncertain = uncertain_entries(numbers.get("prior.A_error"), numbers.get("prior.B_error"), n, m)
    return Blueprint(numbers, tuple(sorted(choices.items())), own, uncertain, model)


def for_controller(numbers: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that a controller and its defaults may see. Of a disturbance, that is its size alone."""
    hidden = (*_OF_THE_PLANT, *["plant.B"] * ("prior.B" in numbers))
    hidden += tuple(key.removeprefix("prior.") for key in numbers if key.startswith("prior.actuator."))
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
        scenario: Anything that `load_scenario` takes; or a loop of parts, which is checked as a scenario is,
            and gets the guard that is designed from its prior.
        learner: A learner of your own, in place of the scenario's.
        barrier: A barrier of your own, in place of the scenario's.
        safety: A safety filter of your own, in place of the scenario's.
    """
    scenario, own = open_problem(scenario, learner=learner, barrier=barrier, safety=safety)
    return build(make_blueprint(scenario, **own))


build = eqx.filter_jit(Blueprint.build)


def _parse(key: str) -> tuple[str, tuple[int, ...]]:
    """An entry of a weight that was given as a diagonal is that entry of the matrix's diagonal."""
    name, index = parse_key(key)
    return name, 2 * index if name in _SYMMETRIC and len(index) == 1 else index


def _table(numbers: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    inside = {key.removeprefix(prefix): value for key, value in numbers.items() if key.startswith(prefix)}
    return {name: value for name, value in inside.items() if "." not in name}


def _plain_parts(numbers: Mapping[str, Any], paths: Iterable[str]) -> dict[str, Any]:
    return {path: _PLAIN[path](**table) for path in paths if (table := _table(numbers, f"{path}."))}


def input_matrix(numbers: Mapping[str, Any]) -> Any:
    return numbers["prior.B" if "prior.B" in numbers else "plant.B"]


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
