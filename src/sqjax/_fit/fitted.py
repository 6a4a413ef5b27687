"""The scenario that a fit writes: the fit as its plant, and with the bounds as its prior."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from sqjax._check.hardware import true_values
from sqjax._errors import InputError, SqjaxWarning
from sqjax._fit.estimate import PlantEstimate
from sqjax._fit.intervals import Intervals
from sqjax._fit.operating_point import logged_point
from sqjax._fit.unknowns import Unknowns
from sqjax._scenario import Scenario, load_scenario
from sqjax._scenario.geometry import format_point
from sqjax._scenario.linear import prior_bounds
from sqjax._scenario.load import read_scenario
from sqjax._scenario.rules import LONGEST_DELAY

_FEWEST_SAMPLES, _MOST_SAMPLES = 500, 10_000  # of a run, if the scenario gives no duration


class LinearFit(NamedTuple):
    """[A B offset] about the operating point."""

    matrix: Float[np.ndarray, "n columns"]
    error: Float[np.ndarray, "n columns"]


def write_scenario(
    found: PlantEstimate, intervals: Intervals
) -> tuple[LinearFit, Scenario | None, list[str]]:
    """The linear model, the scenario if there can be one, and what a user must know of them."""
    unknowns, values, n = found.predictor.unknowns, found.plant, len(found.scales.x)
    point = logged_point(found) if unknowns.needs_point else unknowns.point
    matrix = unknowns.linearise(values, point[:n], point[n:])
    delay = dead_time(found, intervals)
    document, notes = _common_tables(found, delay[2].max()), []
    if unknowns.needs_point:
        document["operating_point"] = {"x": point[:n], "u": point[n:]}
        notes.append(
            "the equations have no slope at 0, so the operating point is taken from the logs: "
            f"x = {format_point(point[:n])} and u = {format_point(point[n:])}. The controller will steer "
            "there; to choose another, give operating_point.x and .u"
        )
    if unknowns.form.model is None:
        error = np.zeros(matrix.size)
        error[unknowns.places] = np.abs(intervals.of_plant - values).max(axis=0)
        linear = LinearFit(matrix, error.reshape(matrix.shape))
        _put_matrices(document, linear)
    else:
        linear = LinearFit(matrix, _put_parameters(document, unknowns, values, intervals, matrix))
    if found.box.is_free[found.predictor.slices.delay].any():
        _put_delay(document, delay)
    notes += _stabilisability_warnings(linear)
    # A start of the user's is kept. So is the default within a safe set, which the guard is known to cover.
    if "x0" not in document["plant"] and unknowns.scenario.safe_set is None:
        document["plant"]["x0"] = _start(found, point[:n])
    try:
        with warnings.catch_warnings(action="ignore", category=SqjaxWarning):
            return linear, load_scenario(document), notes
    except InputError as error:
        return linear, None, [*notes, f"the fit makes no scenario that can be run: {error}"]


def dead_time(found: PlantEstimate, intervals: Intervals) -> Float[np.ndarray, "3 m"]:
    """Each input's, and its low and high end, in seconds. A stated lag looks to the fit like more of it."""
    scenario, is_fitted = found.predictor.unknowns.scenario, found.box.is_free[found.predictor.slices.delay]
    value, (low, high) = (found.scales.sample_time * part for part in (found.delay, intervals.of_delay))
    least, lag = found.predictor.unknowns.delay[:, 0], true_values(scenario, "lag")
    fitted = np.stack([np.maximum(value - lag, least), np.maximum(low - lag, least), high])
    return np.where(is_fitted, fitted, least)


def _put_delay(document: dict[str, Any], delay: Float[np.ndarray, "3 m"]) -> None:
    value, ends = (delay[0, 0], delay[1:, 0]) if delay.shape[1] == 1 else (delay[0], delay[1:].T)
    document["actuator"] = {**(document.get("actuator") or {}), "delay": value}
    document["prior"]["actuator"] = {**(document["prior"].get("actuator") or {}), "delay": ends}


def _common_tables(found: PlantEstimate, longest_delay: float) -> dict[str, Any]:
    draft, samples, h = found.predictor.unknowns.scenario, found.predictor.samples, found.scales.sample_time
    document = draft.to_dict()
    for key in draft._derived:
        table, name = key.split(".")
        del document[table][name]
    if draft.plant.function is not None:
        document["plant"]["function"] = draft.plant.function
    document["plant"].pop("change", None)
    document["noise"] = {"std": np.exp(found.values[found.predictor.slices.sensor])}
    simulation = document["simulation"]
    h *= max(np.ceil(1.001 * longest_delay / h / LONGEST_DELAY), 1)
    h = simulation.setdefault("sample_time", float(f"{h:.6g}"))
    if "duration" not in draft.simulation.model_fields_set:
        count = np.clip(np.round(samples.t.max() / h) + 1, _FEWEST_SAMPLES, _MOST_SAMPLES)
        simulation["duration"] = float(f"{count * h:.12g}")
    return document


def _start(found: PlantEstimate, centre: np.ndarray) -> np.ndarray:
    """The log's first state, unless that is rest at the operating point: then a typical distance from it."""
    first, size = found.predictor.starts[0], found.scales.x
    return first if (np.abs(first - centre) > 0.3 * size).any() else centre + size


def _put_matrices(document: dict[str, Any], linear: LinearFit) -> None:
    """A matrix with an entry that has no bound is written as a guess, with no bound at all."""
    n, told = len(linear.matrix), (document.get("prior") or {}).get("actuator")
    prior = {} if told is None else {"actuator": told}
    for name, columns in (("A", slice(n)), ("B", slice(n, -1)), ("offset", -1)):
        value, error = linear.matrix[:, columns], linear.error[:, columns]
        document["plant"].pop(name, None)
        if name != "offset" or value.any() or error.any():
            document["plant"][name] = prior[name] = value
        if np.isfinite(error).all():
            prior[f"{name}_error"] = error
    document["prior"] = prior


def _put_parameters(
    document: dict[str, Any], unknowns: Unknowns, values: np.ndarray, intervals: Intervals, matrix: np.ndarray
) -> np.ndarray:
    """Returns the bound on [A B offset] that follows from the ranges."""
    document["plant"]["parameters"] = dict(
        zip(unknowns.form.names, unknowns.filled(values).tolist(), strict=True)
    )
    ranges = zip(unknowns.labels, *intervals.of_plant.tolist(), strict=True)
    document["prior"]["parameters"] |= {name: [low, high] for name, low, high in ranges}
    prior = prior_bounds(read_scenario(document, context="draft"))
    centre = np.column_stack([prior.A, prior.B, prior.offset])  # pyright: ignore
    return np.abs(centre - matrix) + np.column_stack([prior.A_error, prior.B_error, prior.offset_error])  # pyright: ignore


def _stabilisability_warnings(linear: LinearFit) -> list[str]:
    """Popov, Belevitch and Hautus's test within the bounds: wᵀB for each left eigenvector w that grows."""
    n = len(linear.matrix)
    if not np.isfinite(linear.matrix).all():
        return []
    poles, left = np.linalg.eig(linear.matrix[:, :n].T)
    reach = np.abs(left.T @ linear.matrix[:, n:-1])
    error = np.abs(left.T) @ np.minimum(linear.error[:, n:-1], 1e150)
    lost = poles[(np.real(poles) > 0) & (np.imag(poles) >= 0) & (reach <= error).all(axis=1)]
    return [
        f"the plant may not be stabilisable: the fit has an unstable mode at {np.real_if_close(pole):.4g}, "
        "and within the bounds no input acts on it. Log a run with larger inputs, or add an input"
        for pole in lost
    ]
