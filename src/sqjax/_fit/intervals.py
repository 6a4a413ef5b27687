"""From a fit's errors to the range of each number, within what the prior allows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from sqjax._fit.bounds import FitBounds
from sqjax._fit.estimate import PlantEstimate
from sqjax._fit.excitation import Identifiability
from sqjax._fit.unknowns import Unknowns

# With no bound of its own, an entry counts as unknown once its error is this share of the search's width.
_UNBOUNDED = 0.3  # a judgement: beyond it the bound reflects that width, and not the log
# What the log cannot tell has a standard deviation under the search's widths; so many span the prior's box.
_DEVIATIONS = 3.0
Numbers = Float[np.ndarray, " rig"]


class Intervals(NamedTuple):
    """Of the plant's numbers, and then of the dead times in samples."""

    low: Numbers
    high: Numbers
    is_contradicted: Bool[np.ndarray, " unknowns"]  # the log puts it outside the prior's range

    @property
    def of_plant(self) -> Float[np.ndarray, "2 unknowns"]:
        return np.stack([self.low, self.high])[:, : len(self.is_contradicted)]

    @property
    def of_delay(self) -> Float[np.ndarray, "2 m"]:
        return np.stack([self.low, self.high])[:, len(self.is_contradicted) :]

    def holds(self, values: np.ndarray) -> bool:
        """Whether the plant of these values is within them."""
        (low, high), plant = self.of_plant, values[: len(self.is_contradicted)]
        return bool(((low <= plant) & (plant <= high)).all())

    def joined(self, other: "Intervals") -> "Intervals":
        return self._replace(low=np.minimum(self.low, other.low), high=np.maximum(self.high, other.high))

    def is_undetermined(self, unknowns: Unknowns) -> Bool[np.ndarray, " unknowns"]:
        """The log does not narrow it."""
        low, high = self.of_plant
        return (low <= unknowns.lower) & (high >= unknowns.upper) & ~self.is_contradicted


def find_intervals(found: PlantEstimate, bounds: FitBounds, identifiability: Identifiability) -> Intervals:
    """The bounds, cut to the prior's range unless the log contradicts it."""
    unknowns, values, widths = found.predictor.unknowns, found.plant, found.box.width[: len(found.plant)]
    lower, upper, labels = unknowns.lower, unknowns.upper, np.array(unknowns.labels)
    error, shift, shift_error = (part[: len(values)] for part in bounds[:3])
    error = error + _DEVIATIONS * identifiability.spread
    is_lost = np.isinf(upper) & (error > _UNBOUNDED * widths)
    error = np.where(is_lost & ~unknowns.is_unstated_offset, np.inf, error)
    error = np.where(is_lost & unknowns.is_unstated_offset, np.minimum(error, _DEVIATIONS * widths), error)
    at_edge = (values <= lower + 1e-9 * widths) | (values >= upper - 1e-9 * widths)
    free, margin = values + shift, shift_error + _DEVIATIONS * identifiability.spread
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
    least, most = _within(found, bounds.error)
    return Intervals(np.append(low, least[len(low) :]), np.append(high, most[len(low) :]), below | above)


def about(found: PlantEstimate, bounds: FitBounds) -> Intervals:
    """Those of another estimate, with the same error."""
    return Intervals(*_within(found, bounds.error), np.zeros(len(found.plant), bool))


def _within(found: PlantEstimate, error: Numbers) -> tuple[Numbers, Numbers]:
    at = found.predictor.slices.rig
    return np.maximum(found.values[at] - error, found.box.lower[at]), np.minimum(
        found.values[at] + error, found.box.upper[at]
    )
