"""The uncertain plant of an invariance test: its drift, its disturbances and its inputs."""

import itertools
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jaxtyping import Float

# A singular value below this share of the largest is round-off.
_RANK_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Hazards:
    """The plants ẋ = (A + Δ)x + pushes·d + free·v + limited·w, with |Δ| ≤ error and |d|, |w| ≤ 1 entrywise.

    `limited` is what the best controller could do with the saturating inputs. `assured` is what a saturated
    barrier is sure to do with them, or None if R couples the inputs too strongly to tell.
    """

    A: Float[np.ndarray, "n n"]
    error: Float[np.ndarray, "n n"]
    pushes: Float[np.ndarray, "n pushes"]
    free: Float[np.ndarray, "n free"]
    limited: Float[np.ndarray, "n limited"]
    assured: Float[np.ndarray, "n limited"] | None

    def undisturbed(self) -> "Hazards":
        return replace(self, pushes=self.pushes[:, :0])

    def unlimited(self) -> "Hazards":
        none = self.limited[:, :0]
        return replace(self, free=np.hstack([self.free, self.limited]), limited=none, assured=none)

    def without_matched_error(self) -> "Hazards":
        """Drop the uncertain rows that an unlimited input cancels, whatever their value."""
        alone = np.count_nonzero(self.free, axis=0) == 1
        matched = np.count_nonzero(self.free[:, alone], axis=1) > 0
        return replace(self, error=np.where(matched[:, None], 0.0, self.error))

    def corners(self, *, most_entries: int) -> "list[Hazards]":
        """The exactly known plants at the corners of the prior, or just itself if there are too many."""
        entries = np.nonzero(self.error)
        if len(entries[0]) > most_entries:
            return [self]
        corners = []
        for signs in itertools.product((-1.0, 1.0), repeat=len(entries[0])):
            A = self.A.copy()
            A[entries] += np.array(signs) * self.error[entries]
            corners.append(replace(self, A=A, error=np.zeros_like(A)))
        return corners


@dataclass(frozen=True, eq=False)
class Finding:
    """Whether a guard holds a set. If it fails, no input keeps the boundary point `point` from leaving."""

    outcome: Literal["holds", "fails", "unproven"]
    point: Float[np.ndarray, " n"] | None = None
    faces: tuple[int, ...] = ()


def make_hazards(
    A: Float[np.ndarray, "n n"],
    B: Float[np.ndarray, "n m"],
    *,
    error: Float[np.ndarray, "..."] | float = 0.0,
    pushes: Float[np.ndarray, "n pushes"] | None = None,
    input_limit: Float[np.ndarray, "..."] | float = np.inf,
    R: Float[np.ndarray, "m m"] | None = None,
) -> Hazards:
    n, m = B.shape
    limit = np.broadcast_to(input_limit, m)
    saturates = np.isfinite(limit)
    pushes = np.zeros((n, 0)) if pushes is None else pushes[:, pushes.any(axis=0)]
    return Hazards(
        A=A,
        error=np.broadcast_to(error, A.shape).astype(float),
        pushes=pushes,
        free=B[:, ~saturates],
        limited=B[:, saturates] * limit[saturates],
        assured=_assured(B, limit, np.eye(m) if R is None else R),
    )


def _assured(
    B: Float[np.ndarray, "n m"], limit: Float[np.ndarray, " m"], R: Float[np.ndarray, "m m"]
) -> Float[np.ndarray, "n limited"] | None:
    """Near the boundary the guard gives u = -limit·sign(v), with v = R⁻¹Bᵀ∇B.

    Then ∇BᵀBu = vᵀRu ≤ -Σⱼ |vⱼ|(Rⱼⱼ limitⱼ - Σᵢ≠ⱼ |Rⱼᵢ| limitᵢ). A diagonal R loses nothing.
    """
    saturates = np.isfinite(limit)
    if R[saturates][:, ~saturates].any():
        return None
    block, limit = R[saturates][:, saturates], limit[saturates]
    if np.count_nonzero(block) == len(block):
        return B[:, saturates] * limit
    dominance = 2 * np.diag(block) * limit - np.abs(block) @ limit
    if (dominance <= 0).any():
        return None
    return B[:, saturates] @ np.linalg.inv(block) * dominance


def unreached(columns: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n rest"]:
    """An orthonormal basis of what is orthogonal to all the columns, whatever their units."""
    columns = columns[:, columns.any(axis=0)]
    if not columns.size:
        return np.eye(len(columns))
    columns = columns / np.abs(columns).max(axis=0)
    basis, singular, _ = np.linalg.svd(columns)
    return basis[:, np.count_nonzero(singular > _RANK_TOLERANCE * singular[0]) :]
