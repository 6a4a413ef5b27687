"""From a scenario to a closed loop, through a pytree of its numbers by key."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from sqjax._defaults import default_numbers
from sqjax._errors import InputError
from sqjax._learners.base import AbstractLearner
from sqjax._learners.fixed import LQR, FixedGain
from sqjax._learners.identify import Identify
from sqjax._learners.paper import PaperLearner
from sqjax._learners.published import PublishedLearner
from sqjax._learners.value_iteration import ValueIteration
from sqjax._loop.barriers import AbstractBarrier, LogBarrier, ReciprocalBarrier
from sqjax._loop.closed_loop import ClosedLoop, Simulation
from sqjax._loop.filters import KKT, Safeguard
from sqjax._loop.plant import Cost, Plant, PlantChange, Prior
from sqjax._loop.sets import AbstractSafeSet, Ball, Box, Ellipsoid, Polytope
from sqjax._loop.signals import Exploration, RandomDisturbance, SineDisturbance, StepDisturbance
from sqjax._numerics import is_real, symmetric
from sqjax._safety import choose_guard
from sqjax._scenario import Scenario, load_scenario
from sqjax._scenario.keys import parse_key

Module = TypeVar("Module", bound=eqx.Module)

# The ellipsoid that is guarded in place of a box or a polytope. It is designed, so no scenario has this key.
GUARD_KEY = "guard.S"
_OWN_LEARNER, _OWN_BARRIER = "learner.", "safety.barrier."

_SETS = {"ball": Ball, "ellipsoid": Ellipsoid, "box": Box, "polytope": Polytope}
_BARRIERS = {"reciprocal": ReciprocalBarrier, "log": LogBarrier}
_DISTURBANCES = {"step": StepDisturbance, "sine": SineDisturbance, "random": RandomDisturbance}
_LEARNERS = {
    "identify": Identify,
    "value-iteration": ValueIteration,
    "paper": PaperLearner,
    "published": PublishedLearner,
    "lqr": LQR,
}
_SYMMETRIC = ("cost.M", "cost.R", "safe_set.S")
_ONE_AN_INPUT = ("exploration.amplitude", "plant.input_limit")


class Blueprint(eqx.Module):
    """A scenario's numbers as leaves, and its choices as structure. Every method is traceable."""

    numbers: dict[str, Any]
    choices: tuple[tuple[str, str], ...] = eqx.field(static=True)
    learner: AbstractLearner | None
    barrier: AbstractBarrier | None

    @property
    def is_built_in(self) -> bool:
        return self.learner is None and self.barrier is None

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
        defaults = default_numbers(
            given, choices, _cost(given), _safe_set(given, choices), given.pop(GUARD_KEY, None)
        )
        return defaults | given

    def build(self) -> ClosedLoop:
        numbers, choices = self.settings(), dict(self.choices)
        plant, change = _table(numbers, "plant."), _table(numbers, "plant.change.")
        prior, exploration = _table(numbers, "prior."), _table(numbers, "exploration.")
        disturbance = _DISTURBANCES.get(choices.get("disturbance.kind", ""))
        return ClosedLoop(
            Plant(**plant, change=PlantChange(**change) if change else None),
            _cost(numbers),
            self._learner(numbers, choices),
            Simulation(**_table(numbers, "simulation.")),
            safe_set=_safe_set(numbers, choices),
            safety=self._safety(numbers, choices),
            guarded=Ellipsoid(self.numbers[GUARD_KEY]) if GUARD_KEY in self.numbers else None,
            exploration=Exploration(**exploration) if exploration else None,
            prior=Prior(**prior) if prior else None,
            disturbance=disturbance and disturbance(**_table(numbers, "disturbance.")),
            noise=numbers.get("noise.std"),
        )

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

    def _learner(self, numbers: dict[str, Array], choices: dict[str, str]) -> AbstractLearner:
        table: dict[str, Any] = _table(numbers, "learner.")
        if self.learner is not None:
            return _with_fields(self.learner, table)
        if choices["learner.kind"] == "fixed":
            return FixedGain(table["gain"])
        if "learner.quu" in choices:
            table["quu"] = choices["learner.quu"]
        return _LEARNERS[choices["learner.kind"]](**table)

    def _safety(self, numbers: dict[str, Array], choices: dict[str, str]) -> Safeguard | KKT | None:
        if choices["safety.kind"] == "none":
            return None
        if self.barrier is None:
            barrier = _BARRIERS[choices["safety.barrier"]]()
        else:
            barrier = _with_fields(self.barrier, _table(numbers, _OWN_BARRIER))
        if choices["safety.kind"] == "kkt":
            return KKT(
                numbers["safety.gain"],
                barrier,
                rate=numbers["safety.rate"],
                class_k=choices["safety.class_k"],
            )
        return Safeguard(numbers["safety.gain"], barrier)


def make_blueprint(
    scenario: Scenario, *, learner: AbstractLearner | None = None, barrier: AbstractBarrier | None = None
) -> Blueprint:
    """A user's own `learner` or `barrier` replaces the scenario's, and its numeric fields become keys."""
    numbers, choices = scenario.numbers(), scenario.choices()
    if learner is not None:
        if not isinstance(learner, AbstractLearner):
            raise InputError(
                f"learner must be an instance of a subclass of sqjax.AbstractLearner, not {learner!r}"
            )
        numbers = {key: value for key, value in numbers.items() if not key.startswith(_OWN_LEARNER)}
        numbers |= _numeric_fields(learner, _OWN_LEARNER)
        choices["learner.kind"] = type(learner).__name__
    if barrier is not None:
        if not isinstance(barrier, AbstractBarrier):
            raise InputError(
                f"barrier must be an instance of a subclass of sqjax.AbstractBarrier, not {barrier!r}"
            )
        numbers |= _numeric_fields(barrier, _OWN_BARRIER)
    if choices["safety.kind"] != "none" and (S := choose_guard(scenario).S) is not None:
        numbers[GUARD_KEY] = S
    own = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, (learner, barrier))
    return Blueprint(numbers, tuple(sorted(choices.items())), *own)


def closed_loop(
    scenario: Any, *, learner: AbstractLearner | None = None, barrier: AbstractBarrier | None = None
) -> ClosedLoop:
    """The closed loop of a scenario, with its defaults filled in, in JAX's current precision.

    Args:
        scenario: Anything that `load_scenario` takes.
        learner: A learner of your own, in place of the scenario's.
        barrier: A barrier of your own, in place of the scenario's.
    """
    return _build(make_blueprint(load_scenario(scenario), learner=learner, barrier=barrier))


_build = eqx.filter_jit(Blueprint.build)


def _parse(key: str) -> tuple[str, tuple[int, ...]]:
    """An entry of a weight that was given as a diagonal is that entry of the matrix's diagonal."""
    name, index = parse_key(key)
    return name, 2 * index if name in _SYMMETRIC and len(index) == 1 else index


def _table(numbers: Mapping[str, Array], prefix: str) -> dict[str, Array]:
    inside = {key.removeprefix(prefix): value for key, value in numbers.items() if key.startswith(prefix)}
    return {name: value for name, value in inside.items() if "." not in name}


def _weight(value: Array, size: int) -> Array:
    return symmetric(value) if value.ndim == 2 else value * jnp.eye(size)


def _cost(numbers: Mapping[str, Array]) -> Cost:
    n, m = numbers["plant.B"].shape
    return Cost(_weight(numbers["cost.M"], n), _weight(numbers["cost.R"], m))


def _safe_set(numbers: Mapping[str, Array], choices: Mapping[str, str]) -> AbstractSafeSet | None:
    if "safe_set.kind" not in choices:
        return None
    table = _table(numbers, "safe_set.")
    return Ellipsoid(symmetric(table["S"])) if "S" in table else _SETS[choices["safe_set.kind"]](**table)


def _numeric_fields(module: eqx.Module, prefix: str) -> dict[str, np.ndarray]:
    fields = {
        field.name: getattr(module, field.name)
        for field in dataclasses.fields(module)
        if not field.metadata.get("static")
    }
    return {prefix + name: np.asarray(value, float) for name, value in fields.items() if is_real(value)}


def _with_fields(module: Module, fields: Mapping[str, Array]) -> Module:
    return eqx.tree_at(lambda own: [getattr(own, name) for name in fields], module, list(fields.values()))
