"""What a scenario leaves open: entries of [A B offset], or parameters of its equations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from sqjax._check.hardware import told_ends
from sqjax._errors import InputError, entry_name
from sqjax._nonlinear.model import AbstractModel
from sqjax._scenario import Scenario, nonlinear
from sqjax._scenario.linear import operating_point
from sqjax._scenario.load import read_scenario
from sqjax._scenario.rules import check_batch
from sqjax._scenario.schema import parameters_of, readings_of_state

# The work for each row grows as the number of unknowns times the cube of the number of states.
MAX_UNKNOWNS, MAX_FITTED_STATES = 400, 20
Vector = Float[np.ndarray, " unknowns"]


@dataclass(frozen=True)
class RateForm:
    """dx/dt as a function of a vector of coefficients. It holds no numbers, so it keys compiled code."""

    model: AbstractModel | None  # None for [A B offset], row by row, about the operating point
    names: tuple[str, ...] = ()  # of the model's parameters
    is_affine: bool = True  # in x and u, and free of t

    def rate(self, t: Any, x: Any, u: Any, coefficients: Any, point: Any, xp: Any) -> Any:
        if self.model is None:
            matrix = coefficients.reshape(x.shape[-1], -1)
            return (xp.concatenate([x, u], axis=-1) - point) @ matrix[:, :-1].T + matrix[:, -1]
        return self.model.rate(t, x, u, {name: coefficients[at] for at, name in enumerate(self.names)}, xp)


class Unknowns(NamedTuple):
    """The plant's form, and which of its coefficients are to be fitted."""

    scenario: Scenario  # a draft, which has no true plant
    form: RateForm
    coefficients: Float[np.ndarray, " coefficients"]  # an open one has its first guess
    places: Int[np.ndarray, " unknowns"]  # of the open ones
    labels: tuple[str, ...]
    lower: Vector  # infinite where the scenario gives no bound
    upper: Vector
    is_unstated_offset: Bool[np.ndarray, " unknowns"]
    C: Float[np.ndarray, "p n"]
    point: Float[np.ndarray, " n+m"]
    sensor_names: tuple[str, ...]
    delay: Float[np.ndarray, "m 2"]  # the range of each input's dead time; [0, inf] if none is stated
    needs_point: bool  # the equations have no slope at the default operating point
    kernels: dict[
        bool, Any
    ]  # the compiled filter, with slopes and without; a look-up takes longer than a pass

    def filled(self, values: np.ndarray) -> Float[np.ndarray, " coefficients"]:
        coefficients = self.coefficients.copy()
        coefficients[self.places] = values[: len(self.places)]
        return coefficients

    def linearise(self, values: np.ndarray, x: np.ndarray, u: np.ndarray) -> Float[np.ndarray, "n columns"]:
        """[A B rate] at a point in the plant's own coordinates."""
        coefficients, form = self.filled(values), self.form
        with np.errstate(all="ignore"):
            if form.model is not None:
                return form.model.linearise(x, u, dict(zip(form.names, coefficients, strict=True)), np) + 0.0
        rate = form.rate(0.0, x, u, coefficients, self.point, np)
        return np.column_stack([coefficients.reshape(len(x), -1)[:, :-1], rate])

    def defined_part(self, values: np.ndarray, x: np.ndarray, u: np.ndarray, step: np.ndarray) -> np.ndarray:
        """As much of a step in x as leaves the rates a slope: Newton's may take a root's argument below 0."""
        parts = (share * step for share in (1.0, 0.5, 0.1, 0.01))
        return next((one for one in parts if np.isfinite(self.linearise(values, x + one, u)).all()), 0 * step)


def read_unknowns(source: Any, changes: Mapping[str, Any] | Sequence[str] = ()) -> Unknowns:
    placeholders: list[str] = []

    def complete(document: dict[str, Any]) -> None:
        """A draft takes its sizes from a B, so a scenario that only names its signals is lent one."""
        plant, prior = (document.get(name) or {} for name in ("plant", "prior"))
        if not isinstance(plant, Mapping) or not isinstance(prior, Mapping):
            return
        if any(plant.get(key) is not None for key in ("equations", "function")):
            return
        if prior.get("B") is None and plant.get("B") is None:
            shape = [_count_names(plant, prior, key) for key in ("state_names", "input_names")]
            document["plant"] = {**plant, "B": np.ones(shape)}
            placeholders.append("B")

    scenario = read_scenario(source, changes, context="draft", complete=complete)
    if scenario.n > MAX_FITTED_STATES:
        raise InputError(f"plant: has {scenario.n} states, and a fit takes at most {MAX_FITTED_STATES}")
    numbers = {key: np.asarray(value, float)[None] for key, value in scenario.numbers().items()}
    check_batch(numbers, [key for key in numbers if key not in ("plant.B", "prior.B")], scenario.learner.kind)
    C = np.array(readings_of_state(scenario))
    model = nonlinear.model_of(scenario)
    point = operating_point(scenario)
    needs_point = (
        model is not None and not all(stated_point(scenario)) and nonlinear.is_singular(scenario, point)
    )
    if not needs_point:
        nonlinear.check_model(scenario, point, needs_truth=False)
    parts = _parameters(scenario, model) if model else _entries(scenario, C, has_B=not placeholders)
    unknowns = Unknowns(
        scenario,
        *parts,
        C=C,
        point=np.concatenate(point),
        sensor_names=_sensor_names(scenario),
        delay=_delay_range(scenario),
        needs_point=needs_point,
        kernels={},
    )
    if len(unknowns.places) > MAX_UNKNOWNS:
        raise InputError(
            f"prior: leaves {len(unknowns.places)} numbers open, and a fit takes at most {MAX_UNKNOWNS}; "
            "give an A_error with zeros where the entry is known"
        )
    return unknowns


def stated_point(scenario: Scenario) -> tuple[bool, ...]:
    """Whether the scenario gives the operating point's x, and its u."""
    return tuple(getattr(scenario.operating_point, name, None) is not None for name in "xu")


def _delay_range(scenario: Scenario) -> Float[np.ndarray, "m 2"]:
    tables = scenario.actuator, scenario.prior and scenario.prior.actuator
    if all(getattr(table, "delay", None) is None for table in tables):
        return np.tile([0.0, np.inf], (scenario.m, 1))
    return np.array(told_ends(scenario, "delay"), float).T


def _count_names(plant: Mapping[str, Any], prior: Mapping[str, Any], key: str) -> int:
    names = plant.get(key)
    if isinstance(names, str | list | tuple) and names:
        return 1 if isinstance(names, str) else len(names)
    A = prior.get("A", plant.get("A"))
    if key == "state_names" and (isinstance(A, list) or getattr(A, "ndim", 0)):
        return len(A)  # pyright: ignore[reportArgumentType]
    raise InputError(f"plant.{key}: missing; a fit finds the log's columns by these names")


def _sensor_names(scenario: Scenario) -> tuple[str, ...]:
    """A sensor that measures one state alone has that state's name by default."""
    sensors, states = scenario.sensors, scenario._state_names
    if sensors is None or sensors.names:
        return states if sensors is None else tuple(sensors.names or ())
    names = [
        states[row.argmax()] if np.count_nonzero(row) == row.max() == 1 else ""
        for row in readings_of_state(scenario)
    ]
    return tuple(name if name and names.count(name) == 1 else f"y{at + 1}" for at, name in enumerate(names))


def _entries(scenario: Scenario, C: np.ndarray, *, has_B: bool) -> tuple[Any, ...]:
    n, m = scenario.n, scenario.m
    prior: dict[str, Any] = {} if scenario.prior is None else dict(scenario.prior)
    centre, error = np.zeros((n, n + m + 1)), np.full((n, n + m + 1), np.inf)
    for name, columns in (("A", slice(n)), ("B", slice(n, -1)), ("offset", -1)):
        guess, bound = prior.get(name), prior.get(f"{name}_error")
        if guess is None and bound is not None and name != "offset":
            raise InputError(f"prior.{name}: missing; prior.{name}_error bounds the error of prior.{name}")
        if name == "B" and guess is None and has_B and prior.get("A") is not None:
            guess, bound = scenario.plant.B, 0.0
        centre[:, columns] = 0.0 if guess is None else guess
        error[:, columns] = np.inf if bound is None else bound
    if np.isinf(error[:, :n]).any() and np.linalg.matrix_rank(C) < n:
        raise InputError(
            "prior.A_error: missing; with a state that no sensor measures, a fit needs prior.A and "
            "prior.A_error, whose zeros fix what that state means, or else plant.equations"
        )
    unstated = np.zeros(centre.shape, bool)
    if prior.get("offset_error") is None:
        # A row that is exact and has no input, such as "the angle's rate is the speed", has no offset.
        unstated[:, -1] = error[:, :-1].any(axis=1) | centre[:, n:-1].any(axis=1)
        error[~unstated[:, -1], -1] = 0.0
    places = np.flatnonzero(error)
    if not len(places):
        raise InputError("prior: every bound is 0, so there is nothing to fit")

    def label(row: int, column: int) -> str:
        if column == n + m:
            return entry_name("offset", [row])
        return entry_name("A", [row, column]) if column < n else entry_name("B", [row, column - n])

    labels = tuple(label(*divmod(int(place), n + m + 1)) for place in places)
    ends = ((centre + sign * error).ravel()[places] for sign in (-1, 1))
    return RateForm(None), centre.ravel(), places, labels, *ends, unstated.ravel()[places]


def _parameters(scenario: Scenario, model: AbstractModel) -> tuple[Any, ...]:
    ranges = dict(scenario.prior.parameters or {}) if scenario.prior else {}  # in the user's order
    free = [name for name, (low, high) in ranges.items() if low < high]
    if not free:
        raise InputError(
            "prior.parameters: missing; give a range [low, high] for each parameter that is to be fitted"
        )
    middles = {
        name: np.sign(a) * np.sqrt(a * b) if a * b > 0 else (a + b) / 2 for name, (a, b) in ranges.items()
    }
    values = {**parameters_of(scenario), **middles}
    names = tuple(sorted(values))
    lower, upper = np.array([ranges[name] for name in free], float).T
    form = RateForm(model, names, _is_affine(scenario, model, {**values, **_some_values(ranges)}))
    places = np.array([names.index(name) for name in free])
    coefficients = np.array([values[name] for name in names], float)
    return form, coefficients, places, tuple(free), lower, upper, np.zeros(len(free), bool)


def _some_values(ranges: Mapping[str, Any]) -> dict[str, float]:
    """Unlike the middles, these switch no term off."""
    generator = np.random.default_rng(0)
    return {name: generator.uniform(*ends) for name, ends in ranges.items()}


def _is_affine(scenario: Scenario, model: AbstractModel, parameters: Mapping[str, Any]) -> bool:
    """Whether the tangent at one point gives the rate at others, of all sizes and signs and at all times."""
    n, generator = scenario.n, np.random.default_rng(0)
    sizes = np.geomspace(1e-3, 1e6, 64)
    points = generator.normal(size=(len(sizes), n + scenario.m)) * sizes[:, None]
    with np.errstate(all="ignore"):
        tangent = model.linearise(np.zeros(n), np.zeros(scenario.m), parameters, np)
        rates = model.rate(sizes, points[:, :n], points[:, n:], parameters, np)
        terms = np.column_stack([points, np.ones(len(sizes))])
        return bool((np.abs(rates - terms @ tangent.T) <= 1e-12 * np.abs(terms) @ np.abs(tangent.T)).all())
