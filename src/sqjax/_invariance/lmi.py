"""The linear matrix inequalities of an invariant ellipsoid {x : xᵀX⁻¹x ≤ 1} inside |Fx| ≤ 1.

With N a basis of what the unlimited inputs do not reach, G = `limited`, and gₖ the pushes:

    FᵢXFᵢᵀ ≤ 1,    AX + XAᵀ ⪯ 2·growth·X,    yX⁻¹yᵀ ≤ 1 for each row y of Y,
    Nᵀ(AX + XAᵀ + GY + YᵀGᵀ + push_rate·X + Σ gₖgₖᵀ/μₖ)N ⪯ 0,    Σ μₖ ≤ push_rate

A few uncertain entries of A are taken at their corners. More get a multiplier each, in one LMI of size ≤ 2n.

The bound on Y keeps u = YX⁻¹x unsaturated in the ellipsoid (Hu and Lin, Control Systems with Actuator
Saturation, 2001). The multipliers are those of the S-procedure (Boyd, El Ghaoui, Feron and Balakrishnan,
Linear Matrix Inequalities in System and Control Theory, 1994).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from sqjax._invariance.algebra import unreached
from sqjax._invariance.ellipsoid import STRONGEST_INPUT
from sqjax._invariance.hazards import Hazards
from sqjax._invariance.sdp import solve

_VOLUME_KEPT = 0.8  # a judgement: X may shrink to this share, which is 11% of each axis, to buy decay
_MOST_DECAY = 0.25  # in units of `rate`. More would buy nothing that the proof needs
_TIE_BREAK = 1e-5  # the weight of trace X against the decay: too small to trade any away
# An X whose eigenvalues differ by more than 1/_THIN is solved again, in a frame that shrinks by at most
# _MOST_SHRINK, which is about the solver's accuracy.
_THIN, _MOST_SHRINK, _MOST_RESCALINGS = 1e-3, 1e-6, 4
# Each corner adds an LMI of size n, so a large plant gets fewer.
_CORNER_ENTRIES, _MOST_STATES_FOR_CORNERS = 4, 8


@dataclass(frozen=True, eq=False)
class EllipsoidLMI:
    """Each method works in coordinates x = frame·z and returns a better frame: X = frame·frameᵀ."""

    F: Float[np.ndarray, "faces n"]
    caps: Float[np.ndarray, "caps n"]  # like faces, for the directions that have no limit
    hazards: Hazards
    rate: float  # the unit of time
    growth: float  # with no input, √(xᵀX⁻¹x) may grow no faster: this keeps the needed feedback moderate
    push_rate: float  # the decay that is spent on the disturbance

    def largest(
        self, frame: Float[np.ndarray, "n n"], x0: Float[np.ndarray, " n"] | None = None
    ) -> Float[np.ndarray, "n n"] | None:
        """Maximise det X, with X ⪰ x0x0ᵀ. A thin answer is inaccurate: solve again in its own frame."""
        import cvxpy as cp

        n = len(frame)
        for _ in range(_MOST_RESCALINGS):
            X, constraints = self._constraints(frame, x0)
            # det(X) ≥ Π diag(root). Unlike log det, this stays finite when there is no ellipsoid.
            root = cp.vec_to_upper_tri(cp.Variable(n * (n + 1) // 2))
            diagonal = cp.hstack([root[i, i] for i in range(n)])
            constraints.append(cp.bmat([[X, root.T], [root, cp.diag(diagonal)]]) >> 0)
            if not solve(cp.Maximize(cp.geo_mean(diagonal) if n > 1 else diagonal[0]), constraints):
                return None
            sizes, axes = np.linalg.eigh(X.value)
            frame = frame @ axes * np.sqrt(np.maximum(sizes, _MOST_SHRINK * max(sizes[-1], 1e-2)))
            if sizes[0] > _THIN * max(sizes[-1], 1.0):
                return frame
        return None

    def steadiest(
        self, frame: Float[np.ndarray, "n n"], x0: Float[np.ndarray, " n"] | None = None
    ) -> Float[np.ndarray, "n n"] | None:
        """Maximise α, with the invariance LMI ⪯ -2αI and X ⪰ _VOLUME_KEPT·I in the frame."""
        import cvxpy as cp

        decay = cp.Variable()
        X, constraints = self._constraints(frame, x0, decay)
        constraints += [X >> _VOLUME_KEPT * np.eye(len(frame)), decay <= _MOST_DECAY]
        # The trace only breaks ties, as when the inputs reach everything.
        if not solve(cp.Maximize(decay + _TIE_BREAK * cp.trace(X) / len(frame)), constraints):
            return None
        sizes, axes = np.linalg.eigh(X.value)
        return frame @ axes * np.sqrt(sizes) if sizes[0] > 0 else None

    def least_level(self, frame: Float[np.ndarray, "n n"], x0: Float[np.ndarray, " n"]) -> float:
        """The least x0ᵀX⁻¹x0 of any ellipsoid. Below 1, x0 can be covered."""
        import cvxpy as cp

        z = np.linalg.solve(frame, x0)
        share = cp.Variable()
        X, constraints = self._constraints(frame)
        constraints.append(X >> share * np.outer(z, z))
        if not solve(cp.Maximize(share), constraints):
            return np.inf
        return 1 / max(float(np.asarray(share.value)), 1e-12)

    def _constraints(
        self, frame: Float[np.ndarray, "n n"], x0: Float[np.ndarray, " n"] | None = None, decay: Any = 0.0
    ) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        n, inverse = len(frame), np.linalg.inv(frame)
        X = cp.Variable((n, n), symmetric=True)
        rows = np.vstack([self.F, self.caps]) @ frame
        lengths = np.maximum(np.sum(rows**2, axis=1), 1.0)
        constraints = [X >> 0, cp.sum(cp.multiply(rows @ X, rows), axis=1) / lengths <= 1 / lengths]
        if x0 is not None:
            constraints.append(X >> np.outer(inverse @ x0, inverse @ x0))
        if np.isfinite(self.growth):
            drift = inverse @ self.hazards.A @ frame / self.growth - np.eye(n)
            constraints.append((drift @ X + X @ drift.T) / np.linalg.norm(drift, 2) << 0)
        basis = unreached(inverse @ self.hazards.free)
        if basis.size:
            entries = _CORNER_ENTRIES if n <= _MOST_STATES_FOR_CORNERS else 1
            corners = self.hazards.without_matched_error().corners(most_entries=entries)
            for corner in corners:
                constraints += self._invariance(X, corner, frame, basis, decay)
        return X, constraints

    def _invariance(
        self,
        X: Any,
        hazards: Hazards,
        frame: Float[np.ndarray, "n n"],
        basis: Float[np.ndarray, "n k"],
        decay: Any,
    ) -> list[Any]:
        import cvxpy as cp

        k, constraints = basis.shape[1], []
        project = basis.T @ np.linalg.inv(frame) / self.rate
        half = project @ hazards.A @ frame @ X @ basis + decay * np.eye(k)
        for column in (project @ hazards.limited_for_proof).T:
            strength = max(float(np.linalg.norm(column)), 1.0)
            y = cp.Variable((1, len(frame)))
            half += (column / strength)[:, None] @ y @ basis
            share = y / min(strength, STRONGEST_INPUT)
            constraints.append(cp.bmat([[np.ones((1, 1)), share], [share.T, X]]) >> 0)
        form = half + half.T
        if hazards.pushes.size:
            # 2|gᵀz| ≤ (gᵀz)²/μ + μ on the boundary, and the μ of all the pushes add up to push_rate.
            spent = self.push_rate / self.rate
            pushes = project @ hazards.pushes / np.sqrt(spent)
            weights = cp.Variable(pushes.shape[1])
            form += spent * basis.T @ X @ basis + pushes @ cp.diag(weights) @ pushes.T
            constraints.append(cp.sum(cp.inv_pos(weights)) <= 1)
        rows, columns = np.nonzero(hazards.error)
        if not rows.size:
            return [*constraints, form << 0]
        # Entry (i, j) adds at most λᵢⱼ pᵢpᵢᵀ + sizeᵢⱼ² X qⱼqⱼᵀ X / λᵢⱼ. The entries of a column share one
        # Schur block τⱼ, with Σᵢ (sizeᵢⱼ τⱼ)² / λᵢⱼ ≤ τⱼ.
        p_norm, q_norm = np.linalg.norm(project, axis=0), np.linalg.norm(frame, axis=1)
        p, q = project / np.where(p_norm > 0, p_norm, 1.0), frame / q_norm[:, None]
        size = hazards.error[rows, columns] * p_norm[rows] * q_norm[columns]
        used, block_of = np.unique(columns, return_inverse=True)
        members = (block_of == np.arange(len(used))[:, None]).astype(float)
        total = np.maximum(members @ size, 1e-300)
        weights, parts, blocks = cp.Variable(len(rows)), cp.Variable(len(rows)), cp.Variable(len(used))
        constraints += [
            cp.SOC(weights + parts, cp.vstack([2 * members.T @ blocks, weights - parts]), axis=0),
            (members * size / total[:, None]) @ parts <= blocks,
        ]
        by_row = (rows == np.arange(len(frame))[:, None]) * size
        form += p @ cp.diag(by_row @ weights) @ p.T
        side = (np.sqrt(total)[:, None] * q[used]) @ X @ basis
        return [*constraints, cp.bmat([[form, side.T], [side, -cp.diag(blocks)]]) << 0]
