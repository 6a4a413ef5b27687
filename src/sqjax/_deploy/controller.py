"""The sampled controller, packed for a user's own loop: NumPy in and out, and one compiled call a step."""

import dataclasses
import os
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Float

from sqjax._build.blueprint import Blueprint, assemble, make_blueprint
from sqjax._build.own import ROLES, check_own
from sqjax._build.problem import open_problem
from sqjax._check.certify import warn_if_uncertified
from sqjax._check.hardware import told_ends
from sqjax._check.own_parts import can_certify
from sqjax._control.barriers import AbstractBarrier
from sqjax._control.causes import explained
from sqjax._control.filters.base import AbstractFilter
from sqjax._control.learners.base import AbstractLearner
from sqjax._control.sampled_state import Flag
from sqjax._deploy.migration import older_settings, older_state
from sqjax._deploy.packed import PackedLaw
from sqjax._deploy.saved import (
    FORMAT_VERSION,
    SavedController,
    named_parts,
    read_controller,
    write_controller,
)
from sqjax._errors import InputError, SqjaxWarning
from sqjax._runtime.batches import resolve_settings
from sqjax._scenario import Scenario
from sqjax._scenario.linear import has_plant, prior_bounds
from sqjax._scenario.nonlinear import model_of, unknown_parameters
from sqjax._scenario.plant_keys import PARAMETERS
from sqjax._scenario.scenario import FOR_CONTROLLER
from sqjax._scenario.schema import ranges_of, readings_of_state
from sqjax._xla.devices import find_devices

State = Float[np.ndarray, " size"]

_FLAGS = tuple(Flag)


class Controller:
    """A learning controller for your own loop. Its step is the one that a sampled simulation runs.

    It computes in float64, and is compiled here so that no step has to wait for that. The same controller is
    made again from the cache.

    Args:
        scenario: A `ClosedLoop`, or anything that `load_scenario` reads, with a `simulation.sample_time`.
            `plant.A` may be left out. If it is there, it serves only to warn of a set that is not certified.
        learner: A learner of your own, in place of the scenario's.
        barrier: A barrier of your own, in place of the scenario's.
        safety: A safety filter of your own, in place of the scenario's.
        device: Where to compute, as "gpu", "gpu:1" or a `jax.Device`. By default it is the CPU.

    Example:
        >>> import sqjax
        >>> controller = sqjax.Controller({"plant": {"B": [0, 1]}, "simulation": {"sample_time": 0.01}})
        >>> u, state, flag = controller.step(controller.init(), [0.5, 0.0])
        >>> u.shape, flag.name
        ((1,), 'OK')
    """

    def __init__(
        self,
        scenario: Any,
        *,
        learner: AbstractLearner | None = None,
        barrier: AbstractBarrier | None = None,
        safety: AbstractFilter | None = None,
        device: Any = None,
    ) -> None:
        find_devices(device)
        scenario, own = open_problem(
            scenario, context=FOR_CONTROLLER, learner=learner, barrier=barrier, safety=safety
        )
        _check_for_controller(scenario, own)
        blueprint = make_blueprint(scenario, **own)
        numbers = {key: np.asarray(v) for key, v in (resolve_settings(blueprint) | blueprint.numbers).items()}
        self._compile(dataclasses.replace(blueprint, numbers=numbers).for_controller(), device)
        plans = "safety" not in own and scenario.safety.looks_ahead
        if (
            plans
            and self.step(self._first, readings_of_state(scenario) @ scenario.plant.x0)[2] == Flag.UNPROVEN
        ):
            message = "the safe set is not certified: from plant.x0 the first step has no proof"
            warnings.warn(f"{message}. Each such step is flagged UNPROVEN", SqjaxWarning, stacklevel=2)

    @property
    def sample_time(self) -> float:
        """The time from one call of `step` to the next."""
        return float(self._numbers["simulation.sample_time"])

    def init(self) -> State:
        """The state before the first measurement. A state is one flat array, whose layout is private."""
        return self._first.copy()

    def step(
        self, state: State, x: Any, *, reference: Any = None, applied: Any = None
    ) -> tuple[Float[np.ndarray, " m"], State, Flag]:
        """Take one measurement, and learn from it. It is pure: `state` is not changed.

        It can also be traced, as by `jax.lax.scan`, if float64 is enabled. The flag is then an integer array.

        Args:
            state: What `init`, `load` or the last step returned.
            x: The measured state or, with `[sensors]`, their readings.
            reference: A new set point, with a value for each row of `reference.output`. It replaces the
                scenario's steps, and holds until another is given.
            applied: The input that was really given to the actuator since the last step, as in manual mode or
                behind limits of your own. The controller learns from it, and goes on from it with no bump.

        Returns:
            The input to hold until the next sample, the next state, and the gravest of the `conditions`.
        """
        self._check(state)
        if reference is not None and not self._outputs:
            raise InputError(
                "reference: the scenario has no [reference] table, whose `output` says what is to settle"
            )
        if any(isinstance(one, Tracer) for one in (state, x, reference, applied)):
            return self._traced_step(state, x, reference, applied)
        x, wanted, given = _vector("x", x, self._p, self._measured), self._no_reference, self._none_applied
        if reference is not None:
            wanted = _finite("reference", reference, self._outputs, "row of reference.output")
        if applied is not None:
            given = _finite("applied", applied, self._m, "input")
        with jax.enable_x64(True):
            packed = np.asarray(self._step(np.concatenate((x, wanted, given, state))))
        return packed[1 : 1 + self._m].copy(), packed[1 + self._m :], _FLAGS[int(packed[0])]

    def conditions(self, state: State) -> frozenset[Flag]:
        """Every `Flag` that held at the step which gave this state, but for `OK`."""
        self._check(state)
        return frozenset(flag for flag in _FLAGS[1:] if state[flag - len(_FLAGS)])

    def freeze(self, state: State) -> State:
        """Stop learning and exploring. The filter, the state's estimate and the integral action go on."""
        return self._with_frozen(state, 1.0)

    def resume(self, state: State) -> State:
        """Learn again, from where `freeze` left off."""
        return self._with_frozen(state, 0.0)

    def reset(self, state: State) -> State:
        """Drop all that was learnt, and go on from the prior with no bump. If frozen, it stays so."""
        self._check(state)
        return self._packed.reset(state)

    def gain(self, state: State) -> Float[np.ndarray, "m n"]:
        """K in u = -Kx, as learnt so far."""
        self._check(state)
        return self._packed.gain(state)

    def report(self, state: State) -> dict[str, Any]:
        """What the learner can tell with no true A, such as `gain_error_estimate` and `excitation`.

        `frozen` says whether learning is, and `stuck` which sensors are. If the last step had no proof,
        `why_unproven` gives the cause and what would mend it.
        """
        self._check(state)
        found = {name: v if v.ndim else v.item() for name, v in self._packed.report(state).items()}
        if why := explained(int(found.get("unproven_cause", 0))):
            found["why_unproven"] = why
        places = self._packed.places
        return found | {"frozen": bool(state[places.is_frozen][0]), "stuck": state[places.watch.is_stuck] > 0}

    def save(self, path: str | os.PathLike[str], state: State) -> None:
        """Write the controller and its state as JSON. A loop that loads them resumes to the last bit."""
        self._check(state)
        with jax.enable_x64(True):
            parts = named_parts(self._packed.unpack(jnp.asarray(state)))
        write_controller(path, SavedController(self._numbers, self._choices, self._own, parts))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        learner: AbstractLearner | None = None,
        barrier: AbstractBarrier | None = None,
        safety: AbstractFilter | None = None,
        loop: Any = None,
        device: Any = None,
    ) -> tuple["Controller", State]:
        """The controller and the state that `save` wrote.

        A file holds no code. If the controller had a learner, a barrier or a filter of your own, pass an
        instance of the same class: its numbers are replaced by the saved ones. For one that was made from a
        `ClosedLoop`, pass that as `loop`, and its parts that are your own are taken alike.
        """
        find_devices(device)
        saved = read_controller(path)
        own = check_own({"learner": learner, "barrier": barrier, "safety": safety})
        scenario, own = (None, own) if loop is None else open_problem(loop, context=FOR_CONTROLLER, **own)
        model = model_of(scenario) if scenario is not None and "plant.function" in saved.choices else None
        if "plant.function" in saved.choices and model is None:
            raise InputError(f"{path}: its model is a Python function; pass what it was made from, as loop=")
        given = _class_names(own)
        for role in ROLES:
            if given.get(role) != (name := saved.own.get(role)):
                remedy = f"pass {role}={name}(...)" if name else f"do not pass {role}="
                if loop is not None or role not in ("learner", "barrier", "safety"):
                    remedy = "pass the loop that it was made from, as loop="
                raise InputError(f"{path}: was saved with the {role} {name or 'of its scenario'}; {remedy}")
        controller = cls.__new__(cls)
        try:
            saved = saved if saved.version == FORMAT_VERSION else older_settings(saved)
            controller._compile(assemble(saved.numbers, saved.choices, own, model), device)
            if saved.version < FORMAT_VERSION:
                with jax.enable_x64(True):
                    saved = dataclasses.replace(saved, state=older_state(controller._packed.law, saved))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: its settings do not make a controller ({error!r})") from None
        with jax.enable_x64(True):
            expected = named_parts(controller._packed.unpack(jnp.asarray(controller._first)))
        for name in expected.keys() | saved.state.keys():
            if (
                name not in expected
                or name not in saved.state
                or saved.state[name].size != expected[name].size
            ):
                raise InputError(f"{path}: its state does not fit this learner, at {name}")
        return controller, np.concatenate([saved.state[name].ravel() for name in expected])

    def _compile(self, blueprint: Blueprint, device: Any) -> None:
        self._numbers, self._choices, self._own = (
            blueprint.numbers,
            dict(blueprint.choices),
            _class_names(blueprint.own),
        )
        self._packed = packed = PackedLaw(blueprint, device)
        (self._p, _), self._outputs, self._m = packed.C.shape, len(packed.H), packed.inputs
        self._no_reference, self._none_applied = np.full(self._outputs, np.nan), np.full(self._m, np.nan)
        self._measured = "sensor" if "sensors.C" in self._numbers else "state"
        self._first, self._step = packed.compile()
        self.step(self._first, packed.C @ packed.x_bar)

    def _with_frozen(self, state: State, is_frozen: float) -> State:
        self._check(state)
        state = np.array(state)
        state[self._packed.places.is_frozen] = is_frozen
        return state

    def _traced_step(self, state: Any, x: Any, reference: Any, applied: Any) -> tuple[Any, Any, Any]:
        if jnp.result_type(float) != jnp.float64:
            raise InputError("tracing a controller's step needs float64: use `with jax.enable_x64(True)`")
        given = [
            absent if value is None else jnp.reshape(jnp.asarray(value), len(absent))
            for value, absent in ((reference, self._no_reference), (applied, self._none_applied))
        ]
        packed = self._packed.step(jnp.concatenate([jnp.reshape(jnp.asarray(x), self._p), *given, state]))
        return packed[1 : 1 + self._m], packed[1 + self._m :], packed[0].astype(int)

    def _check(self, state: Any) -> None:
        if getattr(state, "shape", None) != self._first.shape:
            raise InputError("state: expected what this controller's init, step or load returned")


def _vector(name: str, value: Any, size: int, each: str) -> np.ndarray:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: expected {size} numbers, got {value!r}") from None
    if array.size != size:
        raise InputError(f"{name}: expected {size} numbers, one for each {each}, got shape {array.shape}")
    return array.ravel()


def _finite(name: str, value: Any, size: int, each: str) -> np.ndarray:
    if not np.isfinite(array := _vector(name, value, size, each)).all():
        raise InputError(f"{name}: must be finite, got {value!r}")
    return array


def _class_names(own: dict[str, Any]) -> dict[str, str]:
    return {role: type(module).__name__ for role, module in own.items()}


def _check_for_controller(scenario: Scenario, own: dict[str, Any]) -> None:
    """Refuse what no controller can run, and warn if the set is not certified."""
    if scenario.simulation.sample_time is None:
        raise InputError("simulation.sample_time: a controller needs the time between its steps")
    if "learner" not in own and scenario.learner.traits.reads_plant:
        raise InputError(
            f'learner.kind: "{scenario.learner.kind}" is given A, and a controller never is; '
            'use "identify" or "fixed"'
        )
    if not can_certify(own):
        return
    if not has_plant(scenario):
        _warn_by_prior(scenario)
    else:
        warn_if_uncertified(scenario)


def _warn_by_prior(scenario: Scenario) -> None:
    """With no plant to check, a bounded prior is all that a certificate can rest on."""
    if scenario.safe_set is None:
        return
    prior, why = prior_bounds(scenario), "with no plant.A, that takes a [prior] with A and A_error"
    if prior.A_error is not None:
        ranges = ranges_of(scenario)
        middle = {PARAMETERS + name: ranges[name].mean() for name in unknown_parameters(scenario)}
        try:
            stand_in = middle or {"plant.A": prior.A, "plant.B": prior.B}
            if (
                scenario.actuator is None
                and scenario.prior is not None
                and scenario.prior.actuator is not None
            ):
                told = scenario.prior.actuator.to_dict()
                stand_in = stand_in | {f"actuator.{name}": told_ends(scenario, name)[1] for name in told}
            warn_if_uncertified(scenario.replace(stand_in | {"plant.x0": scenario.plant.x0}))
            return
        except InputError as error:
            why = f"with prior.A as the plant, {error}"
    warnings.warn(f"the safe set is not certified: {why}", SqjaxWarning, stacklevel=4)
