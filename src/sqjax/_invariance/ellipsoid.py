"""Can a barrier keep an ellipsoid invariant? A proof, a boundary point that escapes, or neither.

The test is Nagumo's condition (Blanchini, Set invariance in control, Automatica 35, 1999). In coordinates z
where the ellipsoid is the unit ball, the guard holds it if and only if

    zᵀAz + Σᵢⱼ errorᵢⱼ |pᵢᵀz| |qⱼᵀz| + ‖pushesᵀz‖₁ - ‖limitedᵀz‖₁ ≤ 0

at every unit z that the unlimited inputs cannot move along (freeᵀz = 0). With a known plant and no limits
this is Nᵀ(AᵀS + SA)N ⪯ 0. Every proof ends in an eigenvalue that NumPy computes.

An offset and uneven limits enter a refutation as they are, and a proof through `Hazards.symmetric_forms`.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from sqjax._invariance.algebra import ball_frame, unreached
from sqjax._invariance.hazards import Finding, Hazards
from sqjax._invariance.proposals import recall, remember
from sqjax._invariance.sdp import solve
from sqjax._invariance.ties import first_largest

# Corners are exact, but k entries have 2ᵏ. Each costs an eigenvalue problem or, if solved, an SDP.
_MOST_ENTRIES_BY_CORNERS = 6
_MOST_ENTRIES_BY_SOLVED_CORNERS = 4
# An input is taken as at most this many times the plant's own rate: larger bounds only upset the solver.
STRONGEST_INPUT = 1e4
# The solver may return a multiplier of 0 or just below, and the proof divides by it.
_LEAST_MULTIPLIER = 1e-12
# A disturbance within this round-off of an input's range takes just that range.
_WHOLE_RANGE = 1e-13
# In a counterexample, a side with no limit is this many times the other: what is left is no authority.
_UNLIMITED_REACH = 1e12
# The search for a counterexample. Its steps, in radians, shrink so that it settles on a kink of |·|.
_RANDOM_STARTS, _ASCENT_STEPS = 16, np.geomspace(0.5, 1e-3, 60)


@dataclass(frozen=True, eq=False)
class _Sphere:
    """The hazards on the unit sphere of the directions z that no unlimited input reaches."""

    to_state: Float[np.ndarray, "n k"]  # its rows are the qⱼ
    to_normal: Float[np.ndarray, "n k"]  # its rows are the pᵢ
    drift: Float[np.ndarray, "k k"]
    error: Float[np.ndarray, "n n"]
    pushes: Float[np.ndarray, "k pushes"]
    round_off: float

    def pairs(self) -> tuple[Float[np.ndarray, "entries k"], Float[np.ndarray, "entries k"]]:
        """Rows p and q of equal length, such that the uncertain entries add at most Σ |pᵀz| |qᵀz|."""
        rows, columns = np.nonzero(self.error)
        p, q = self.to_normal[rows] * self.error[rows, columns, None], self.to_state[columns]
        p_norm, q_norm = np.linalg.norm(p, axis=1), np.linalg.norm(q, axis=1)
        kept = p_norm * q_norm > 0
        balance = np.sqrt(q_norm[kept] / p_norm[kept])[:, None]
        return p[kept] * balance, q[kept] / balance


def examine_ellipsoid(S: Float[np.ndarray, "n n"], hazards: Hazards) -> Finding:
    """CVXPY is called only if closed forms give no proof and a search finds no way out."""
    hazards = hazards.without_matched_error()
    forms = hazards.symmetric_forms()

    def spheres(hazards: Hazards, most_entries: int) -> list[_Sphere]:
        return [_restrict(S, corner) for corner in hazards.corners(most_entries=most_entries)]

    corners = spheres(hazards, _MOST_ENTRIES_BY_CORNERS)
    if not corners[0].drift.size:
        return Finding("holds" if forms else "unproven")
    to_ball = corners[0].to_normal.T
    for form in forms:
        own = corners if form is hazards else spheres(form, _MOST_ENTRIES_BY_CORNERS)
        if all(_closed_form_proof(sphere, to_ball @ form.limited_for_proof) for sphere in own):
            return Finding("holds")
    for sphere in corners:
        if (point := _escape(sphere, hazards)) is not None:
            return Finding("fails", point)
    for form in forms:
        own = spheres(form, _MOST_ENTRIES_BY_SOLVED_CORNERS)
        if all(_solved_proof(sphere, to_ball @ form.limited_for_proof) for sphere in own):
            return Finding("holds")
    return Finding("unproven")


def _restrict(S: Float[np.ndarray, "n n"], hazards: Hazards) -> _Sphere:
    T, inverse = ball_frame(S)
    basis = unreached(inverse @ hazards.free)
    to_state, to_normal = T @ basis, inverse.T @ basis
    drift = to_normal.T @ hazards.A @ to_state
    size = np.linalg.norm(np.abs(inverse) @ (np.abs(hazards.A) + hazards.error) @ np.abs(T))
    size += np.linalg.norm(inverse @ hazards.pushes) + np.linalg.norm(inverse @ hazards.offset)
    round_off = float(8 * len(S) * np.finfo(float).eps * size)
    pushes = to_normal.T @ hazards.pushes
    return _Sphere(to_state, to_normal, (drift + drift.T) / 2, hazards.error, pushes, round_off)


def _proves(
    sphere: _Sphere,
    assured: Float[np.ndarray, "k limited"],
    feedback: Float[np.ndarray, "limited k"],
    entry_weights: Float[np.ndarray, " entries"] | float = 1.0,
    push_weights: Float[np.ndarray, " pushes"] | float = 1.0,
) -> bool:
    """The S-procedure, with 2|ab| ≤ λa² + b²/λ for each uncertain entry and each push g = ‖g‖ĝ:

        λmax(A + Aᵀ + GK + KᵀGᵀ + Σ(λppᵀ + qqᵀ/λ) + Σ μ‖g‖ĝĝᵀ) + Σ ‖g‖/μ ≤ 0

    G is `assured`, and the rows of K are at most 1 long. Any such K and positive λ and μ give a proof
    (Boyd, El Ghaoui, Feron and Balakrishnan, Linear Matrix Inequalities in System and Control Theory, 1994).
    """
    feedback = feedback / np.maximum(np.linalg.norm(feedback, axis=1, keepdims=True), 1.0)
    p, q = sphere.pairs()
    lengths = np.linalg.norm(sphere.pushes, axis=0)
    directions = sphere.pushes / np.where(lengths > 0, lengths, 1.0)
    form = 2 * sphere.drift + assured @ feedback + feedback.T @ assured.T
    form += (p.T * entry_weights) @ p + (q.T / entry_weights) @ q
    form += (directions * lengths * push_weights) @ directions.T
    if not np.isfinite(form).all():
        return False
    return bool(np.linalg.eigvalsh(form)[-1] + np.sum(lengths / push_weights) <= 2 * sphere.round_off)


def _closed_form_proof(sphere: _Sphere, assured: Float[np.ndarray, "k limited"]) -> bool:
    """Try K = 0, then K = -G⁺ sym(A)(I + NNᵀ), with N a basis of ker Gᵀ. These settle the marginal cases."""
    if _proves(sphere, assured, np.zeros_like(assured.T)):
        return True
    if not assured.size:
        return False
    rest, inverse = unreached(assured), np.linalg.pinv(assured)
    # What a disturbance does along the inputs only uses up a share of their range.
    share = inverse @ sphere.pushes
    left = 1 - np.abs(share).sum(axis=1)
    if (left < -_WHOLE_RANGE).any():
        return False
    left = np.maximum(left, _WHOLE_RANGE)
    sphere = replace(sphere, pushes=sphere.pushes - assured @ share)
    feedback = -inverse @ sphere.drift @ (np.eye(len(rest)) + rest @ rest.T)
    return _proves(sphere, assured * left, feedback / left[:, None])


def _solved_proof(sphere: _Sphere, assured: Float[np.ndarray, "k limited"]) -> bool:
    """`_proves`, with the multipliers that the solver gives, or gave to an earlier process."""

    def proves(feedback: np.ndarray, entry: np.ndarray, push: np.ndarray) -> bool:
        entries, pushes = len(sphere.pairs()[0]), sphere.pushes.shape[1]
        if (feedback.shape, entry.shape, push.shape) != (assured.T.shape, (entries,), (pushes,)):
            return False
        return _proves(sphere, assured, feedback, *(np.maximum(w, _LEAST_MULTIPLIER) for w in (entry, push)))

    question = "multipliers", sphere, assured
    if recall(question, proves):
        return True
    if (found := _multipliers(sphere, assured)) is None or not proves(*found):
        return False
    remember(question, *found)
    return True


def _multipliers(sphere: _Sphere, assured: Float[np.ndarray, "k limited"]) -> tuple[np.ndarray, ...] | None:
    """Find the K, λ and μ of `_proves` by semidefinite programming."""
    import cvxpy as cp

    (k, m), (p, q) = assured.shape, sphere.pairs()
    lengths = np.linalg.norm(sphere.pushes, axis=0)
    directions = sphere.pushes / np.where(lengths > 0, lengths, 1.0)
    rate = np.linalg.norm(sphere.drift, 2) + np.sum(p**2) + lengths.sum()
    # A strong input is scaled down to the plant's own rate, so that the solver sees numbers near 1.
    strength = np.maximum(np.linalg.norm(assured, axis=0) / rate, 1.0)

    def squares(rows: Float[np.ndarray, "terms k"], weights: cp.Expression) -> cp.Expression:
        return cp.reshape(np.einsum("ti,tj->ijt", rows, rows).reshape(k * k, -1) @ weights, (k, k), "C")

    feedback, entry, push = (cp.Variable(shape) for shape in ((max(m, 1), k), len(p) or 1, len(lengths) or 1))
    worst, form, constraints = cp.Variable(), cp.Constant(2 * sphere.drift), []
    if m:
        form += (assured / strength) @ feedback + feedback.T @ (assured / strength).T
        constraints.append(cp.norm(feedback, axis=1) <= np.minimum(strength, STRONGEST_INPUT))
    if len(p):
        reciprocal = cp.Variable(len(p))
        form += squares(p, entry) + squares(q, reciprocal)
        constraints.append(cp.inv_pos(entry) <= reciprocal)
    offset = 0.0
    if len(lengths):
        form += squares((directions * np.sqrt(lengths)).T, push)
        offset = lengths @ cp.inv_pos(push) / rate
    if not solve(cp.Minimize(worst + offset), [*constraints, form / rate << worst * np.eye(k)]):
        return None
    return (
        np.asarray(feedback.value) / strength[:, None] if m else np.zeros((0, k)),
        np.asarray(entry.value) if len(p) else np.zeros(0),
        np.asarray(push.value) if len(lengths) else np.zeros(0),
    )


def _escape(sphere: _Sphere, hazards: Hazards) -> Float[np.ndarray, " n"] | None:
    """A counterexample, by projected subgradient ascent of zᵀż on the sphere, and on its part in ker Gᵀ."""
    limited, offset = sphere.to_normal.T @ hazards.limited, hazards.offset @ sphere.to_normal
    down, up = np.minimum(hazards.reach, _UNLIMITED_REACH)
    best_speed, best = sphere.round_off, None
    for basis in (unreached(limited), np.eye(len(limited)))[: 1 + bool(limited.size)]:
        if not basis.size:
            continue
        z = (basis @ np.linalg.eigh(basis.T @ sphere.drift @ basis)[1]).T
        z = np.vstack([z, np.random.default_rng(0).normal(size=(_RANDOM_STARTS, basis.shape[1])) @ basis.T])
        z = z if hazards.is_symmetric else np.vstack([z, -z])
        for step in _ASCENT_STEPS:
            z /= np.linalg.norm(z, axis=1, keepdims=True)
            normal, state = z @ sphere.to_normal.T, z @ sphere.to_state.T
            by_row, by_column = np.abs(state) @ sphere.error.T, np.abs(normal) @ sphere.error
            effect = z @ limited
            best_input = up * (effect < 0) - down * (effect > 0)
            linear = np.sign(z @ sphere.pushes) @ sphere.pushes.T + offset
            speed = np.sum(z * (z @ sphere.drift + linear), axis=1) + np.sum(np.abs(normal) * by_row, axis=1)
            speed += np.sum(effect * best_input, axis=1)
            if speed.max() > best_speed + sphere.round_off:
                best_speed, best = speed.max(), state[speed.argmax()]
            slope = 2 * z @ sphere.drift + linear + best_input @ limited.T
            slope += (np.sign(normal) * by_row) @ sphere.to_normal
            slope += (np.sign(state) * by_column) @ sphere.to_state
            slope = (slope - z * np.sum(z * slope, axis=1, keepdims=True)) @ basis @ basis.T
            z = z + step * slope / np.maximum(np.linalg.norm(slope, axis=1, keepdims=True), 1e-300)
    if best is None or not hazards.is_symmetric:
        return best
    return best * np.sign(best[first_largest(np.abs(best))]) + 0.0
