"""The scenario that a fit writes: the fit as its plant, and with the bounds as its prior."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError, SqjaxWarning
from sqjax._fit.bounds import FitBounds
from sqjax._fit.estimate import PlantEstimate
from sqjax._fit.excitation import Identifiability
from sqjax._fit.unknowns import Unknowns, Vector
from sqjax._scenario import Scenario, load_scenario
from sqjax._scenario.linear import prior_bounds
from sqjax._scenario.load import read_scenario

# With no bound of its own, an entry counts as unknown once its error is this share of the search's width.
_UNBOUNDED = 0.3  # a judgement: beyond it the bound reflects that width, and not the log
# What the log cannot tell has a standard deviation under the search's widths; so many span the prior's box.
_DEVIATIONS = 3.0
_FEWEST_SAMPLES, _MOST_SAMPLES = 500, 10_000  # of a run, if the scenario gives no duration


class Intervals(NamedTuple):
    low: Vector
    high: Vector
    undetermined: list[str]  # those that the log does not narrow
    contradicted: list[str]  # those that the log puts outside the prior's range

    def holding(self, other: PlantEstimate, bounds: FitBounds) -> "Intervals":
        """Widened to hold another estimate, with the same error."""
        low = np.maximum(other.plant - bounds.error, other.predictor.unknowns.lower)
        high = np.minimum(other.plant + bounds.error, other.predictor.unknowns.upper)
        return self._replace(low=np.minimum(self.low, low), high=np.maximum(self.high, high))


class LinearFit(NamedTuple):
    """[A B offset] about the operating point."""

    matrix: Float[np.ndarray, "n columns"]
    error: Float[np.ndarray, "n columns"]


def find_intervals(found: PlantEstimate, bounds: FitBounds, identifiability: Identifiability) -> Intervals:
    """The bounds, cut to the prior's range unless the log contradicts it."""
    unknowns, values, widths = found.predictor.unknowns, found.plant, found.box.width[: len(found.plant)]
    lower, upper, labels = unknowns.lower, unknowns.upper, np.array(unknowns.labels)
    error = bounds.error + _DEVIATIONS * identifiability.spread
    is_lost = np.isinf(upper) & (error > _UNBOUNDED * widths)
    error = np.where(is_lost & ~unknowns.is_unstated_offset, np.inf, error)
    error = np.where(is_lost & unknowns.is_unstated_offset, np.minimum(error, _DEVIATIONS * widths), error)
    at_edge = (values <= lower + 1e-9 * widths) | (values >= upper - 1e-9 * widths)
    free, margin = values + bounds.shift, bounds.shift_error + _DEVIATIONS * identifiability.spread
    below, above = at_edge & (free + margin < lower), at_edge & (free - margin > upper)
    if unknowns.form.model is not None:
        # A parameter keeps its sign, without which the equations may have no meaning.
        lower = np.where(below, np.where(lower >= 0, lower / 2, -np.inf), lower)
        upper = np.where(above, np.where(upper <= 0, upper / 2, np.inf), upper)
    else:
        lower, upper = np.where(below, -np.inf, lower), np.where(above, np.inf, upper)
    low, high = np.maximum(values - error, lower), np.minimum(values + error, upper)
    # Either the prior or the model is wrong, so what the prior allowed stays allowed. Feedback from a sensor
    # that is not logged shows as a wrong B, and spoils every entry.
    is_doubted = below | above
    if unknowns.form.model is None and any(label.startswith("B[") for label in labels[is_doubted]):
        is_doubted = np.isfinite(unknowns.upper)
    low = np.where(is_doubted, np.minimum(low, unknowns.lower), low)
    high = np.where(is_doubted, np.maximum(high, unknowns.upper), high)
    is_open = (low <= unknowns.lower) & (high >= unknowns.upper) & ~below & ~above
    return Intervals(low, high, labels[is_open].tolist(), labels[below | above].tolist())


def write_scenario(
    found: PlantEstimate, intervals: Intervals
) -> tuple[LinearFit, Scenario | None, list[str]]:
    """The linear model, the scenario if there can be one, and what a user must know of them."""
    unknowns, values, n = found.predictor.unknowns, found.plant, len(found.scales.x)
    matrix = unknowns.linearise(values, unknowns.point[:n], unknowns.point[n:])
    document = _common_tables(found)
    if unknowns.form.model is None:
        error = np.zeros(matrix.size)
        error[unknowns.places] = np.maximum(values - intervals.low, intervals.high - values)
        linear = LinearFit(matrix, error.reshape(matrix.shape))
        _put_matrices(document, linear)
    else:
        linear = LinearFit(matrix, _put_parameters(document, unknowns, values, intervals, matrix))
    notes = _stabilisability_warnings(linear)
    # A start of the user's is kept. So is the default within a safe set, which the guard is known to cover.
    if "x0" not in document["plant"] and unknowns.scenario.safe_set is None:
        document["plant"]["x0"] = _start(found)
    try:
        with warnings.catch_warnings(action="ignore", category=SqjaxWarning):
            return linear, load_scenario(document), notes
    except InputError as error:
        return linear, None, [*notes, f"the fit makes no scenario that can be run: {error}"]


def _common_tables(found: PlantEstimate) -> dict[str, Any]:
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
    h = simulation.setdefault("sample_time", float(f"{h:.6g}"))
    if "duration" not in draft.simulation.model_fields_set:
        count = np.clip(np.round(samples.t.max() / h) + 1, _FEWEST_SAMPLES, _MOST_SAMPLES)
        simulation["duration"] = float(f"{count * h:.12g}")
    return document


def _start(found: PlantEstimate) -> np.ndarray:
    """The log's first state, unless that is rest at the operating point: then a typical distance from it."""
    first, size = found.predictor.starts[0], found.scales.x
    centre = found.predictor.unknowns.point[: len(first)]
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
    ranges = zip(unknowns.labels, intervals.low.tolist(), intervals.high.tolist(), strict=True)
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
