"""Sizes as shares of a set, whether it is an ellipsoid or has faces."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from sqjax._invariance.algebra import ball_frame, reciprocal
from sqjax._scenario import Scenario
from sqjax._scenario.geometry import own_faces, per_size_of
from sqjax._scenario.linear import start


@dataclass(frozen=True, eq=False)
class Gauge:
    """The size of a vector v is ‖rows·v‖, and the guarded states are x = frame·z with ‖z‖ ≤ 1.

    Each norm is Euclidean if its `round_` flag is set, and else the largest entry.
    """

    rows: Float[np.ndarray, "rows n"]
    frame: Float[np.ndarray, "n n"]
    round_rows: bool
    round_frame: bool

    def of_sum(self, columns: Float[np.ndarray, "n k"]) -> float:
        """A bound on the size of columns·d, for |d| ≤ 1 entrywise."""
        seen = self.rows @ columns
        return float(np.linalg.norm(seen, axis=0).sum() if self.round_rows else np.abs(seen).sum(1).max())

    def of_map(self, matrix: Float[np.ndarray, "n n"]) -> float:
        """The largest size of matrix·x over the guarded states."""
        if self.round_rows:
            return float(np.linalg.norm(self.rows @ matrix @ self.frame, 2))
        return float(self.support(self.rows @ matrix).max())

    def outward(self, flow: Float[np.ndarray, "n n"]) -> float:
        """A bound on how far x → flow·x carries a guarded state outwards."""
        if self.round_rows:
            return max(self.of_map(flow) - 1, 0.0)
        return max(float(((np.abs(self.rows @ flow) - np.abs(self.rows)) @ np.diag(self.frame)).max()), 0.0)

    def of_noise(self, std: Float[np.ndarray, " n"]) -> float:
        """The standard deviation of independent errors along the worst normal."""
        seen = self.rows * std
        return float(np.linalg.norm(seen, 2) if self.round_rows else np.linalg.norm(seen, axis=1).max())

    def of_state(self, x: Float[np.ndarray, "*samples n"]) -> Any:
        """How far each x is on the way to the boundary."""
        seen = x @ self.rows.T
        return np.linalg.norm(seen, axis=-1) if self.round_rows else seen.max(axis=-1)

    def support(self, matrix: Float[np.ndarray, "k n"]) -> Float[np.ndarray, " k"]:
        """The largest of each entry of |matrix·x| over the guarded states."""
        return np.linalg.norm(matrix @ self.frame, 2 if self.round_frame else 1, axis=1)


def guarded_gauge(scenario: Scenario, S: Float[np.ndarray, "n n"] | None) -> Gauge:
    """Of the ellipsoid S, or else of the faces. A state with no limit is taken at its typical size."""
    if S is not None:
        T, inverse = ball_frame(S)
        return Gauge(inverse, T, round_rows=True, round_frame=True)
    F, sizes = own_faces(scenario)[0], reciprocal(per_size_of(scenario))
    if scenario.safe_set is not None and scenario.safe_set.kind == "box":  # the farther side, if it has two
        sizes = np.maximum(sizes, reciprocal(np.abs(F)).max(axis=0))
    sizes = np.maximum(sizes, np.abs(start(scenario)))
    return Gauge(F, np.diag(np.where(sizes > 0, sizes, sizes.max())), round_rows=False, round_frame=False)
