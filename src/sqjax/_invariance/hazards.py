"""The uncertain plant of an invariance test: its drift, its disturbances and its inputs."""

import itertools
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jaxtyping import Float

from sqjax._invariance.ties import exceeds

_CANCELLED = 1e-14  # what is left of a sum, below this share of its terms, is round-off


@dataclass(frozen=True, eq=False)
class Hazards:
    """The plants ẋ = (A + Δ)x + offset + pushes·d + free·v + limited·w.

    Entrywise, |Δ| ≤ error, |d| ≤ 1 and -reach[0] ≤ w ≤ reach[1].

    `limited` is what the best controller could do with the saturating inputs, on one plant of the bounds: it
    serves to refute. `assured`, with `assured_reach`, is what a saturated barrier is sure to do with them on
    every plant, or None if R couples the inputs too strongly to tell: it serves to prove. `misdirected` holds
    further pushes that a proof must withstand, from saturated inputs through the error in B. Nothing is
    `provable` if an unlimited input goes through such an error.
    """

    A: Float[np.ndarray, "n n"]
    error: Float[np.ndarray, "n n"]
    pushes: Float[np.ndarray, "n pushes"]
    free: Float[np.ndarray, "n free"]
    limited: Float[np.ndarray, "n limited"]
    assured: Float[np.ndarray, "n limited"] | None
    offset: Float[np.ndarray, " n"]
    reach: Float[np.ndarray, "2 limited"]
    assured_reach: Float[np.ndarray, "2 limited"]
    misdirected: Float[np.ndarray, "n misdirected"]
    provable: bool

    @property
    def is_symmetric(self) -> bool:
        return not self.offset.any() and bool((self.reach == 1).all())

    @property
    def limited_for_proof(self) -> Float[np.ndarray, "n limited"]:
        """`assured` or, where there is none and so no proof, the best that could be hoped for."""
        return self.limited if self.assured is None else self.assured

    def undisturbed(self) -> "Hazards":
        return replace(self, pushes=self.pushes[:, :0], offset=0 * self.offset)

    def unlimited(self) -> "Hazards":
        none, no_reach = self.limited[:, :0], self.reach[:, :0]
        return replace(
            self,
            free=np.hstack([self.free, self.limited]),
            limited=none,
            assured=none,
            reach=no_reach,
            assured_reach=no_reach,
            misdirected=none,
            provable=self.provable and not self.misdirected.size,
        )

    def symmetric_forms(self) -> "list[Hazards]":
        """Hazards with no offset and even limits. On a symmetric set, a proof for any is one for these.

        About a trim w = t, the input has min(reach[1] - t, reach[0] + t) to either side, and
        offset + assured·t is one more push. The trims are the one that cancels the offset, and mid-range.
        """
        if self.assured is None or not self.provable:
            return []
        if self.is_symmetric and not self.misdirected.size:
            return [self]
        assured, (down, up) = self.assured, self.assured_reach
        inputs = np.hstack([assured, self.free])
        length = np.maximum(np.linalg.norm(inputs, axis=0), np.finfo(float).tiny)
        trim = (np.linalg.lstsq(inputs / length, -self.offset)[0] / length)[: len(up)]
        trims = [np.where(exceeds(np.where(trim < 0, down, up), np.abs(trim)), trim, 0.0)]
        bounded = np.isfinite(down + up)
        middle = (np.where(bounded, up, 0.0) - np.where(bounded, down, 0.0)) / 2
        if ((middle := np.where(bounded, middle, trims[0])) != trims[0]).any():
            trims.append(middle)

        def about(trim: Float[np.ndarray, " limited"]) -> Hazards:
            rest, gross = self.offset + assured @ trim, np.abs(self.offset) + np.abs(assured) @ np.abs(trim)
            rest = np.where(np.abs(rest) > _CANCELLED * gross, rest, 0.0)
            pushes = np.hstack([self.pushes, self.misdirected, rest[:, None]])
            even, ones = assured * np.minimum(up - trim, down + trim), np.ones_like(self.reach)
            return replace(
                self,
                pushes=pushes[:, pushes.any(axis=0)],
                limited=even,
                assured=even,
                offset=0 * rest,
                reach=ones,
                assured_reach=ones,
                misdirected=pushes[:, :0],
            )

        return [about(trim) for trim in trims]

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
    B_error: Float[np.ndarray, "..."] | float = 0.0,
    offset: Float[np.ndarray, "..."] | float = 0.0,
    offset_error: Float[np.ndarray, "..."] | float = 0.0,
    input_lower: Float[np.ndarray, "..."] | float = -np.inf,
    input_upper: Float[np.ndarray, "..."] | float = np.inf,
) -> Hazards:
    """ẋ = (A ± error)x + (B ± B_error)u + offset ± offset_error + pushes·d, guarded through the nominal B.

    u lies within ±input_limit and within [input_lower, input_upper], where input_lower < 0 < input_upper.

    Near the boundary, with normal c, the guard gives uⱼ its limit against the sign of cᵀBⱼ. If the error can
    only scale Bⱼ by a positive factor, that sign is right, and the weakest Bⱼ is the worst. Otherwise the
    error adds up to |c|ᵀB_errorⱼ max|uⱼ|, even where cᵀBⱼ = 0.
    """
    n, m = B.shape
    R, B_error = np.eye(m) if R is None else R, np.broadcast_to(B_error, (n, m))
    sides = np.stack([np.broadcast_to(side, m) for side in (np.negative(input_lower), input_upper)])
    sides = np.minimum(sides, input_limit, dtype=float)
    if not (sides > 0).all():
        raise ValueError("an input's limits must have 0 strictly between them")
    nearer, farther = sides.min(axis=0), sides.max(axis=0)
    saturates = np.isfinite(nearer)

    only_scaled = (np.count_nonzero(B, axis=0) == 1) & (np.count_nonzero(R, axis=0) == 1)
    only_scaled &= ((B_error < np.abs(B)) | (B_error == 0)).all(axis=0)
    B = B - np.sign(B) * B_error * only_scaled
    rows, inputs = np.nonzero(B_error * ~only_scaled)
    bounded = np.isfinite(farther[inputs])
    rows, inputs = rows[bounded], inputs[bounded]

    unknown = np.diag(np.broadcast_to(offset_error, n).astype(float))
    pushes = unknown if pushes is None else np.hstack([pushes, unknown])
    reach = sides[:, saturates] / nearer[saturates]
    coupled = np.count_nonzero(R[saturates]) > np.count_nonzero(saturates)
    return Hazards(
        A=A,
        error=np.broadcast_to(error, A.shape).astype(float),
        pushes=pushes[:, pushes.any(axis=0)],
        free=B[:, ~saturates],
        limited=B[:, saturates] * nearer[saturates],
        assured=_assured(B, nearer, farther, R),
        offset=np.broadcast_to(offset, n).astype(float),
        reach=reach,
        assured_reach=np.ones_like(reach) if coupled else reach,
        misdirected=np.eye(n)[:, rows] * B_error[rows, inputs] * farther[inputs],
        provable=bool(bounded.all()),
    )


def _assured(
    B: Float[np.ndarray, "n m"],
    nearer: Float[np.ndarray, " m"],
    farther: Float[np.ndarray, " m"],
    R: Float[np.ndarray, "m m"],
) -> Float[np.ndarray, "n limited"] | None:
    """Near the boundary the guard puts each uⱼ at its limit against vⱼ, with v = R⁻¹Bᵀ∇B.

    Then ∇BᵀBu = vᵀRu ≤ -Σⱼ |vⱼ|(Rⱼⱼ nearerⱼ - Σᵢ≠ⱼ |Rⱼᵢ| fartherᵢ). A diagonal R loses nothing.
    """
    saturates = np.isfinite(nearer)
    if R[saturates][:, ~saturates].any():
        return None
    block, nearer = R[saturates][:, saturates], nearer[saturates]
    if np.count_nonzero(block) == len(block):
        return B[:, saturates] * nearer
    others = np.abs(block - np.diag(np.diag(block)))
    own, against = np.diag(block) * nearer, np.sum(others * np.where(others > 0, farther[saturates], 0), 1)
    if not exceeds(own, against).all():
        return None
    return B[:, saturates] @ np.linalg.inv(block) * (own - against)
