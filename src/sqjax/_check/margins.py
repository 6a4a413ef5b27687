"""The gain, phase and delay margins of the gain that is sought, on the true plant's linear model.

The loop is broken at each input in turn, with the others closed. It has the hold, the true delay and lag, and
the predictor of those that are told. With G the plant, P0 and P the same behind the told and the true
actuator, and F the predictor's slope in x:

    L = (I + K (G - F P0))^-1 K F P

The observer, the integral action and the safety filter are left out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from sqjax._check.hardware import told_ends, true_values
from sqjax._invariance.algebra import discretise
from sqjax._scenario import Scenario
from sqjax._scenario.linear import Linearisation, true_plants

Response = Callable[[Float[np.ndarray, " points"]], Complex[np.ndarray, "points _ m"]]

# The frequencies reach this factor beyond the poles. There are so many a decade, and for each turn of a
# delay.
_BEYOND, _A_DECADE, _A_TURN = 1e4, 100, 24
_BISECTIONS = 24  # of the grid's spacing, which gives a frequency to 1e-9
_ASIDE = 1e-11  # from the imaginary axis, on which there may be a pole
_AT_ONCE = 256  # frequencies, which bounds the memory
# A lag below this share of a sample is none, and so is a gain margin below the second.
_NO_LAG, _NO_GAIN = 1e-7, 1e-6


class Margins(NamedTuple):
    gain: Float[np.ndarray, "m 2"]  # the least and the greatest factor
    phase: Float[np.ndarray, " m"]  # in degrees
    delay: Float[np.ndarray, " m"]


def loop_margins(scenario: Scenario) -> Margins | None:
    """Those of an unstable loop are all nil. None if there is no gain."""
    plant = next(iter(true_plants(scenario).values()))
    with np.errstate(all="ignore"):
        try:
            return _of_gain(scenario, plant, _gain(scenario, plant))
        except (np.linalg.LinAlgError, ValueError):
            return None


def _of_gain(scenario: Scenario, plant: Linearisation, K: Float[np.ndarray, "m n"]) -> Margins:
    h, m = scenario.simulation.sample_time, scenario.m
    (A, B, _), eye = plant, np.eye(m)
    told = np.array([told_ends(scenario, name).mean(axis=0) for name in ("delay", "lag")])
    true = np.array([true_values(scenario, name) for name in ("delay", "lag")])
    G, is_ideal = _response(A, B, h, *0 * true), not (told.any() or true.any())
    KF, P0, P = K, G, G
    if not is_ideal:
        KF = K @ discretise(A, B, told[0].min())[:, : len(A)] @ (np.eye(len(A)) + told[1].min() * A)
        P0, P = _response(A, B, h, *told), _response(A, B, h, *true)

    def parts(w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ideal = K @ G(w)
        return (ideal, ideal, ideal) if is_ideal else (ideal, KF @ P0(w), KF @ P(w))

    def loop(ideal: np.ndarray, expected: np.ndarray, actual: np.ndarray) -> Complex[np.ndarray, "points m"]:
        inner = eye + ideal - expected
        return 1 / np.diagonal(np.linalg.solve(inner + actual, inner), axis1=1, axis2=2) - 1

    w = _frequencies(A, A - B @ K, h, max(told[0].max(), true[0].max()))
    ideal, expected, actual = parts(w)
    # By Nyquist's criterion, it is as stable as the ideal loop unless this ratio turns about zero.
    turn = np.unwrap(np.angle(np.linalg.det(eye + np.linalg.solve(eye + ideal, actual - expected))))
    if not _is_stable(A, B, K, h) or abs(turn[-1] - turn[0]) > np.pi / 2:
        return Margins(np.ones((m, 2)), np.zeros(m), np.zeros(m))
    values = loop(ideal, expected, actual)
    each = [_margins(lambda at, j=j: loop(*parts(at))[:, j], w, values[:, j]) for j in range(m)]
    return Margins(*map(np.array, zip(*each, strict=True)))


def _gain(scenario: Scenario, plant: Linearisation) -> Float[np.ndarray, "m n"]:
    h, learner, (n, m) = scenario.simulation.sample_time, scenario.learner, plant.B.shape
    if learner.gain is not None:
        return learner.gain
    if h is None or learner.target == "continuous":
        # By the Hamiltonian's eigenvectors, since loading SciPy would take longer than the rest of such a
        # check.
        M, R = scenario.cost_matrices()
        steer = np.linalg.solve(R, plant.B.T)
        poles, vectors = np.linalg.eig(np.block([[plant.A, -plant.B @ steer], [-M, -plant.A.T]]))
        stable = vectors[:, np.argsort(np.real(poles))[:n]]
        return steer @ np.real(np.linalg.solve(stable[:n].T, stable[n:].T))
    from scipy.linalg import block_diag, expm, solve_discrete_are

    # Van Loan's integral of the cost, over a time short enough not to overflow, and then doubled.
    F = np.block([[plant.A, plant.B], [np.zeros((m, n + m))]])
    doublings = max(int(np.ceil(np.log2(np.abs(np.linalg.eigvals(F)).max() * h + 1))), 0)
    both = expm(np.block([[-F.T, block_diag(*scenario.cost_matrices())], [0 * F, F]]) * h / 2**doublings)
    step = both[n + m :, n + m :]
    W = step.T @ both[: n + m, n + m :]
    for _ in range(doublings):
        W, step = W + step.T @ W @ step, step @ step
    W, Phi, Gamma = (W + W.T) / 2, step[:n, :n], step[:n, n:]
    P = solve_discrete_are(Phi, Gamma, W[:n, :n], W[n:, n:], s=W[:n, n:])
    return np.linalg.solve(W[n:, n:] + Gamma.T @ P @ Gamma, Gamma.T @ P @ Phi + W[n:, :n])


def _response(
    A: np.ndarray, B: np.ndarray, h: float | None, delays: np.ndarray, lags: np.ndarray
) -> Response:
    """From the commands to x. Each input's lag is a further state, and its delay may be part of a sample."""
    n, m = B.shape
    if h is None:
        F, newer, older, whole = A, B, 0 * B, np.zeros(m)
    else:
        rates = np.divide(1, lags, out=np.zeros(m), where=lags > _NO_LAG * h)
        A = np.block([[A, B * (rates > 0)], [np.zeros((m, n)), -np.diag(np.where(rates > 0, rates, 1 / h))]])
        B, (whole, part) = np.vstack([B * (rates == 0), np.diag(rates)]), np.divmod(delays, h)
        F, total = np.hsplit(discretise(A, B, h), [n + m])
        newer = np.column_stack([discretise(A, B, h - part[j])[:, n + m + j] for j in range(m)])
        older = total - newer

    def at(w: np.ndarray) -> np.ndarray:
        s = (1j + _ASIDE) * w[:, None, None]
        s = s if h is None else np.exp(s * h)
        return np.linalg.solve(s * np.eye(len(F)) - F, (newer + older / s) / s**whole)[:, :n]

    return lambda w: np.concatenate([at(part) for part in np.array_split(w, len(w) // _AT_ONCE + 1)])


def _is_stable(A: np.ndarray, B: np.ndarray, K: np.ndarray, h: float | None) -> bool:
    """A pole on the edge is not, on whichever side round-off leaves it."""
    if h is None:
        scale = np.abs(np.linalg.eigvals(np.abs(A) + np.abs(B) @ np.abs(K))).max()
        return bool(np.real(np.linalg.eigvals(A - B @ K)).max() < -_ASIDE * scale)
    closed = discretise(A, B, h) @ np.vstack([np.eye(len(A)), -K])
    return bool(np.isfinite(closed).all() and np.abs(np.linalg.eigvals(closed)).max() < 1 - _ASIDE)


def _frequencies(A: np.ndarray, closed: np.ndarray, h: float | None, delay: float) -> np.ndarray:
    poles = np.concatenate([np.linalg.eigvals(A), np.linalg.eigvals(closed)])
    sizes = np.abs(poles)[np.abs(poles) > 1e-7 * np.abs(poles).max()] if poles.any() else np.ones(1)
    high = _BEYOND * sizes.max() if h is None else np.pi / h * (1 - 1e-9)
    low = min(sizes.min(), high) / _BEYOND
    # A resonance may be narrower than the grid.
    widths = np.maximum(np.abs(np.real(poles)), 1e-6 * np.abs(poles))
    near = np.abs(np.imag(poles))[:, None] + widths[:, None] * np.sinh(np.linspace(-6, 6, 24))
    even = np.linspace(low, high, 2 + int(_A_TURN * high * delay / (2 * np.pi)))
    w = np.concatenate([np.geomspace(low, high, int(_A_DECADE * np.log10(high / low))), near.ravel(), even])
    return np.unique(w[(w >= low) & (w <= high)])


def _margins(
    L: Callable[[np.ndarray], np.ndarray], w: np.ndarray, values: np.ndarray
) -> tuple[list[float], float, float]:
    def roots(f: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        sides = f(values) > 0
        spans = np.flatnonzero(sides[:-1] != sides[1:])
        low, high = w[spans], w[spans + 1]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_before = (f(L(middle)) > 0) == sides[spans]
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        return low

    # The ends stand for zero and the Nyquist frequency. An undamped pole turns the phase with no crossing.
    real = np.concatenate([values[[0, -1]], L(roots(np.imag))])
    factors = -1 / np.real(real[np.abs(np.angle(-real)) < 1e-2])
    least = factors[(factors > _NO_GAIN) & (factors < 1)].max(initial=0)
    crossovers = roots(lambda value: np.abs(value) - 1)
    angles = np.angle(-L(crossovers))
    phase, delay = np.degrees(np.abs(angles)), (angles % (2 * np.pi)) / crossovers
    return (
        [least, factors[factors > 1].min(initial=np.inf)],
        phase.min(initial=np.inf),
        delay.min(initial=np.inf),
    )
