"""A scenario's nonlinear plant: its model, what must hold of it, and the linear models that follow."""

import functools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError, did_you_mean
from sqjax._nonlinear.equations import TIME, Equations, read_equations
from sqjax._nonlinear.model import AbstractModel
from sqjax._nonlinear.ranges import DerivedPrior, derive_prior
from sqjax._scenario.formulas import formula_texts, formulas_of
from sqjax._scenario.numeric import LARGEST
from sqjax._scenario.plant_keys import PARAMETERS, RANGES, NamedNumbers, PlantFunction
from sqjax._scenario.schema import AbstractScenario, model_key, parameters_of, ranges_of

_BY_MATRICES = ("A", "B", "offset", "change")
_FROM_RANGES = ("A", "A_error", "B", "B_error")
_Values = tuple[tuple[str, Any], ...]


def is_absent(scenario: AbstractScenario) -> bool:
    """Whether the plant was a function, and the scenario has since been through a file."""
    return scenario.plant.function is not None and scenario.plant.function.source is None


def model_of(scenario: AbstractScenario) -> AbstractModel | None:
    plant = scenario.plant
    if plant.equations is not None:
        return read_equations(plant.equations, scenario._state_names, scenario._input_names, _names(scenario))
    if plant.function is not None and plant.function.source is None:
        raise InputError(
            f"plant.function: was the Python function {plant.function['name']}, and a file holds no code; "
            'give it again, as in scenario.replace({"plant.function": ...})'
        )
    return plant.function and plant.function.model  # pyright: ignore[reportReturnType]


def unknown_parameters(scenario: AbstractScenario) -> list[str]:
    """Those that have a range and no true value."""
    return [name for name in ranges_of(scenario) if name not in parameters_of(scenario)]


def follows_from(scenario: AbstractScenario, key: str) -> str | None:
    """Why the scenario cannot be given this key, if it cannot."""
    table, name, *_ = *key.split("."), ""
    if (own := model_key(scenario)) and table == "plant" and name in _BY_MATRICES:
        remedy = {"offset": "add it to the rates", "change": "make the rates depend on t"}
        return f"the plant is given by {own}; {remedy.get(name, 'vary plant.parameters instead')}"
    if table == "prior" and name in _FROM_RANGES and ranges_of(scenario):
        return "follows from prior.parameters; give either the ranges or the matrices"
    return None


def check_keys(scenario: AbstractScenario) -> None:
    """Refuse keys that exclude each other."""
    plant, own = scenario.plant, model_key(scenario)
    if plant.equations is not None and plant.function is not None:
        raise InputError("plant.function: give either it or plant.equations")
    for table in filter(None, (plant, scenario.prior)):
        if own is None and table.parameters and not (table is plant and formula_texts(scenario)):
            raise InputError(f"{table.PREFIX}parameters: are those of plant.equations, and there are none")
        for name, value in table:
            if value is not None and (cause := follows_from(scenario, table.PREFIX + name)):
                raise InputError(f"{table.PREFIX}{name}: {cause}")


def check_names(scenario: AbstractScenario) -> None:
    """Refuse names that clash in the equations or the formulas."""
    if scenario.plant.equations is None and not formula_texts(scenario):
        return
    taken = {TIME: "the time"}
    for key, names, meaning in (
        ("plant.state_names", scenario._state_names, "a state"),
        ("plant.input_names", scenario._input_names, "an input"),
        ("plant.parameters", parameters_of(scenario), "a parameter"),
        ("prior.parameters", unknown_parameters(scenario), "a parameter"),
    ):
        for name in names:
            if name in taken:
                raise InputError(f"{key}: in the equations {name} is {taken[name]}; choose another name")
            taken[name] = meaning


def trace_plant(scenario: AbstractScenario) -> dict[str, Any]:
    """For a function, the keys of [plant] that follow from tracing it as it is now."""
    given = scenario.plant.function
    if given is None or given.source is None:
        return {}
    from sqjax._nonlinear.function import own_parameters, trace_function  # which imports JAX

    parameters = {**own_parameters(given.source), **parameters_of(scenario)}
    names = tuple(sorted({*parameters, *ranges_of(scenario)}))
    model = trace_function(given.source, scenario.n, scenario.m, names)
    function = PlantFunction(name=given["name"], sha256=model.sha256)
    function.source, function.model = given.source, model
    return {"function": function, "parameters": NamedNumbers(parameters) if parameters else None}


def check_model(
    scenario: AbstractScenario, point: tuple[np.ndarray, np.ndarray], *, needs_truth: bool
) -> None:
    """Refuse a plant, or a range, that has no finite linear model."""
    if (model := model_of(scenario)) is None:
        return
    if isinstance(model, Equations):
        used = sorted(model.names() & {*_names(scenario)})
        for name in ranges_of(scenario).keys() - used:
            hint = did_you_mean(name, used) if used else "they have no parameters"
            raise InputError(f"{RANGES}{name}: the equations do not use it; {hint}")
    if (missing := unknown_parameters(scenario)) and needs_truth:
        raise InputError(
            f"{PARAMETERS}{missing[0]}: missing; a simulation needs the true value of each parameter that "
            "has a range, though its controller never sees it"
        )
    if not missing and (entry := describe_not_finite(scenario, linearisation(scenario, point))):
        raise InputError(
            f"{model.key}: at the operating point, {entry} is not finite, so there is no linear model; "
            "check plant.parameters, or move operating_point.x and operating_point.u"
        )
    if ranges_of(scenario):
        _check_ranges(scenario, model, point)


def is_affine(scenario: AbstractScenario) -> bool:
    """In the input, by the midpoints of drawn pairs of inputs, over twelve decades and round the start."""
    if (model := model_of(scenario)) is None:
        return True
    random, count, x0 = np.random.default_rng(0), 256, scenario.plant.x0
    x = (
        x0
        + np.where(x0 != 0, x0, 1)
        * random.normal(size=(count, scenario.n))
        * np.linspace(0, 1, count)[:, None]
    )
    ends = random.normal(size=(2, count, scenario.m)) * 10 ** random.uniform(-6, 6, (count, 1))
    parameters = {name: ends.mean() for name, ends in ranges_of(scenario).items()} | {
        **parameters_of(scenario)
    }
    t = random.uniform(0, scenario.simulation.duration, count)
    with np.errstate(all="ignore"):
        rates = model.rate(t, x, np.stack([*ends, ends.mean(axis=0)]), parameters, np)
        # A rate may be the small difference of large terms, so its round-off is judged by its usual size too.
        sizes = np.abs(rates).max(axis=0) + np.nanmedian(np.abs(rates[2]), axis=0)
        return not (np.abs(rates[:2].mean(axis=0) - rates[2]) > 1e-7 * sizes).any()


def check_new_names(scenario: AbstractScenario, before: Collection[str], changed: Collection[str]) -> None:
    """A misspelt parameter among the changes would otherwise be a new one, which nothing reads."""
    model = None if is_absent(scenario) else model_of(scenario)
    known = {*before, *ranges_of(scenario), *(model.names() if isinstance(model, Equations) else ())}
    known |= {name for formulas in formulas_of(scenario).values() for name in formulas.parameters}
    if {"plant", "plant.parameters", "plant.function", "plant.system"} & {*changed}:
        return
    if scenario.plant.function is not None and (source := scenario.plant.function.source) is not None:
        from sqjax._nonlinear.function import own_parameters

        known |= own_parameters(source).keys()
    for name in parameters_of(scenario).keys() - known:
        options = [PARAMETERS + other for other in parameters_of(scenario) if other in known]
        hint = did_you_mean(name, [option.removeprefix(PARAMETERS) for option in options]) if options else ""
        raise InputError(f"{PARAMETERS}{name}: unknown parameter; {hint or 'the plant has none'}")


def linearisation(
    scenario: AbstractScenario, point: tuple[np.ndarray, np.ndarray]
) -> Float[np.ndarray, "n columns"]:
    """The true [A B offset]."""
    return _linearise(model_of(scenario), *_frozen(point, parameters_of(scenario)))


def derived_prior(scenario: AbstractScenario, point: tuple[np.ndarray, np.ndarray]) -> DerivedPrior:
    ranges = ranges_of(scenario)
    known = {name: value for name, value in parameters_of(scenario).items() if name not in ranges}
    ends = tuple((name, tuple(both)) for name, both in ranges.items())
    return _derive(model_of(scenario), *_frozen(point, known), ends)


def describe_not_finite(scenario: AbstractScenario, matrix: Float[np.ndarray, "n columns"]) -> str | None:
    """The first such entry of [A B offset], in words. A rate comes before its slopes."""
    bad = ~(np.abs(matrix) <= LARGEST)
    for row in np.flatnonzero(bad.any(axis=1)):
        rate, names = (
            f"the rate of {scenario._state_names[row]}",
            scenario._state_names + scenario._input_names,
        )
        return rate if bad[row, -1] else f"the slope of {rate} in {names[np.argmax(bad[row])]}"
    return None


def _names(scenario: AbstractScenario) -> tuple[str, ...]:
    return tuple(sorted({*parameters_of(scenario), *ranges_of(scenario)}))


def _frozen(point: tuple[np.ndarray, np.ndarray], values: Mapping[str, float]) -> tuple[Any, Any, _Values]:
    return tuple(point[0]), tuple(point[1]), tuple(values.items())


@functools.lru_cache(maxsize=256)
def _linearise(
    model: AbstractModel, x: tuple[float, ...], u: tuple[float, ...], values: _Values
) -> np.ndarray:
    with np.errstate(all="ignore"):
        matrix = model.linearise(np.array(x), np.array(u), dict(values), np) + 0.0
    matrix.flags.writeable = False
    return matrix


@functools.lru_cache(maxsize=256)
def _derive(
    model: AbstractModel, x: tuple[float, ...], u: tuple[float, ...], known: _Values, ranges: _Values
) -> DerivedPrior:
    with np.errstate(all="ignore"):
        ends = {name: np.array(both) for name, both in ranges}
        prior = derive_prior(model, np.array(x), np.array(u), dict(known), ends, np)
    for array in prior[:-1]:
        array.flags.writeable = False
    return prior


def is_singular(scenario: AbstractScenario, point: tuple[np.ndarray, np.ndarray]) -> bool:
    """Whether even typical parameters give no linear model at this point, as for a root at 0."""
    values = {**parameters_of(scenario), **_within_ranges(scenario)}
    return not np.isfinite(_linearise(model_of(scenario), *_frozen(point, values))).all()


def _within_ranges(scenario: AbstractScenario) -> dict[str, float]:
    """Off the middles, which may be 0."""
    return {name: float(low + 0.618 * (high - low)) for name, (low, high) in ranges_of(scenario).items()}


def _check_ranges(
    scenario: AbstractScenario, model: AbstractModel, point: tuple[np.ndarray, np.ndarray]
) -> None:
    prior, ranges = derived_prior(scenario, point), ranges_of(scenario)
    if not (entry := describe_not_finite(scenario, np.abs(prior.centre) + prior.error)):
        return
    if is_singular(scenario, point):
        raise InputError(
            f"operating_point: {entry} is not finite there, so there is no linear model; give "
            "operating_point.x and operating_point.u where no divisor is 0 and every root is of a positive "
            "number"
        )
    # To blame are the ranges without which there is a bound, or else those that have none by themselves.
    middles = _within_ranges(scenario)

    def is_bounded(free: Collection[str]) -> bool:
        fixed = {
            name: value for name, value in {**parameters_of(scenario), **middles}.items() if name not in free
        }
        if not free:
            return True
        found = _derive(model, *_frozen(point, fixed), tuple((name, tuple(ranges[name])) for name in free))
        return bool(np.isfinite(found.centre + found.error).all())

    blamed = [name for name in ranges if is_bounded([other for other in ranges if other != name])]
    blamed = blamed or [name for name in ranges if not is_bounded([name])] or list(ranges)
    keys = ", ".join(RANGES + name for name in blamed)
    over = " and ".join(f"{name} in [{ranges[name][0]:g}, {ranges[name][1]:g}]" for name in blamed)
    raise InputError(
        f"{keys}: for {over}, no finite bound was found on {entry} at the operating point; narrow the range, "
        "so that no divisor can be 0 and no root or logarithm gets a negative number"
    )
