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
from sqjax._check.sampling import sought_gain
from sqjax._invariance.algebra import discretise
from sqjax._scenario import Scenario
from sqjax._scenario.linear import Linearisation, true_plants

Response = Callable[[Float[np.ndarray, " points"]], Complex[np.ndarray, "points _ m"]]

# The frequencies reach this factor beyond the poles. There are so many a decade, and for each turn of a
# delay.
_BEYOND, _A_DECADE, _A_TURN = 1e4, 100, 24
# A lag below this share of a sample is none, and so is a gain margin below the second.
_NO_LAG, _NO_GAIN = 1e-7, 1e-6


class Margins(NamedTuple):
    gain: Float[np.ndarray, "m 2"]  # the least and the greatest factor
    phase: Float[np.ndarray, " m"]  # in degrees
    delay: Float[np.ndarray, " m"]


def loop_margins(scenario: Scenario) -> Margins | None:
    """Those of an unstable loop are all nil. None if there is no gain."""
    plant, h, m = next(iter(true_plants(scenario).values())), scenario.simulation.sample_time, scenario.m
    with np.errstate(all="ignore"):
        if (K := _gain(scenario, plant)) is None or not np.isfinite(K).all():
            return None
        (A, B, _), eye = plant, np.eye(m)
        told, true = (
            [values(name) for name in ("delay", "lag")]
            for values in (
                lambda name: told_ends(scenario, name).mean(0),
                lambda name: true_values(scenario, name),
            )
        )
        KF = K @ discretise(A, B, told[0].min())[:, : len(A)] @ (np.eye(len(A)) + told[1].min() * A)
        G, P0, P = (_response(A, B, h, *timing) for timing in (np.zeros((2, m)), told, true))
        is_ideal = not np.any([*told, *true])

        def parts(w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            ideal = K @ G(w)
            return (ideal, ideal, ideal) if is_ideal else (ideal, KF @ P0(w), KF @ P(w))

        def loop(w: np.ndarray) -> Complex[np.ndarray, "points m"]:
            ideal, expected, actual = parts(w)
            inner = eye + ideal - expected
            return 1 / np.diagonal(np.linalg.solve(inner + actual, inner), axis1=1, axis2=2) - 1

        w = _frequencies(A, A - B @ K, h, max(told[0].max(), true[0].max()))
        ideal, expected, actual = parts(w)
        # By Nyquist's criterion, it is as stable as the ideal loop unless this ratio turns about zero.
        turn = np.unwrap(np.angle(np.linalg.det(eye + np.linalg.solve(eye + ideal, actual - expected))))
        if not _is_stable(A, B, K, h) or abs(turn[-1] - turn[0]) > np.pi / 2:
            return Margins(np.ones((m, 2)), np.zeros(m), np.zeros(m))
        values = loop(w)
        each = [_margins(lambda at, j=j: loop(np.array([at]))[0, j], w, values[:, j]) for j in range(m)]
    return Margins(*map(np.array, zip(*each, strict=True)))


def _gain(scenario: Scenario, plant: Linearisation) -> Float[np.ndarray, "m n"] | None:
    from scipy.linalg import block_diag, expm, solve_discrete_are

    h, learner, (n, m) = scenario.simulation.sample_time, scenario.learner, plant.B.shape
    if h is None or learner.gain is not None or learner.target == "continuous":
        return sought_gain(scenario, plant)
    # Van Loan's integral of the cost, over a time short enough not to overflow, and then doubled.
    F = np.block([[plant.A, plant.B], [np.zeros((m, n + m))]])
    doublings = max(int(np.ceil(np.log2(np.abs(np.linalg.eigvals(F)).max() * h + 1))), 0)
    both = expm(np.block([[-F.T, block_diag(*scenario.cost_matrices())], [0 * F, F]]) * h / 2**doublings)
    step = both[n + m :, n + m :]
    W = step.T @ both[: n + m, n + m :]
    for _ in range(doublings):
        W, step = W + step.T @ W @ step, step @ step
    W, Phi, Gamma = (W + W.T) / 2, step[:n, :n], step[:n, n:]
    try:
        P = solve_discrete_are(Phi, Gamma, W[:n, :n], W[n:, n:], s=W[:n, n:])
        return np.linalg.solve(W[n:, n:] + Gamma.T @ P @ Gamma, Gamma.T @ P @ Phi + W[n:, :n])
    except (np.linalg.LinAlgError, ValueError):
        return None


def _response(
    A: np.ndarray, B: np.ndarray, h: float | None, delays: np.ndarray, lags: np.ndarray
) -> Response:
    """From the commands to x. Each input's lag is a further state, and its delay may be part of a sample."""
    from scipy.linalg import matrix_balance, schur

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
    balanced, scale = matrix_balance(F, permute=False)
    T, U = schur(balanced, "complex")[:2]
    into = U.conj().T / np.diag(scale)

    def at(w: np.ndarray) -> np.ndarray:
        s = (1j * w if h is None else np.exp(1j * w * h))[:, None]
        x = ((into @ newer)[:, None] + (into @ older)[:, None] / s) / s**whole
        for row in reversed(range(len(T))):
            x[row] = (x[row] + np.tensordot(T[row, row + 1 :], x[row + 1 :], 1)) / (s - T[row, row])
        return np.tensordot((scale @ U)[:n], x, 1).swapaxes(0, 1)

    return at


def _is_stable(A: np.ndarray, B: np.ndarray, K: np.ndarray, h: float | None) -> bool:
    if h is None:
        return bool(np.real(np.linalg.eigvals(A - B @ K)).max() < 0)
    closed = discretise(A, B, h) @ np.vstack([np.eye(len(A)), -K])
    return bool(np.isfinite(closed).all() and np.abs(np.linalg.eigvals(closed)).max() < 1)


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
    L: Callable[[float], complex], w: np.ndarray, values: np.ndarray
) -> tuple[list[float], float, float]:
    from scipy.optimize import root_scalar

    def roots(f: Callable[[np.ndarray], np.ndarray]) -> list[float]:
        sides = f(values)
        spans = [(w[k], w[k + 1]) for k in np.flatnonzero(sides[:-1] * sides[1:] < 0)]
        spans = [ends for ends in spans if f(np.array(L(ends[0]))) * f(np.array(L(ends[1]))) < 0]
        return [
            root_scalar(lambda at: f(np.array(L(at))), bracket=ends, xtol=1e-12 * ends[0]).root
            for ends in spans
        ]

    # The ends stand for zero and for the Nyquist frequency. An undamped pole changes the phase with no
    # crossing.
    real = np.array([values[0], values[-1], *map(L, roots(lambda value: np.sin(np.angle(value))))])
    factors = -1 / np.real(real[np.abs(np.angle(-real)) < 1e-2])
    gain = [
        factors[(factors > _NO_GAIN) & (factors < 1)].max(initial=0),
        factors[factors > 1].min(initial=np.inf),
    ]
    crossovers = np.array(roots(lambda value: np.log(np.abs(value))))
    angles = np.angle(-np.array([L(at) for at in crossovers], complex))
    phase, delay = np.degrees(np.abs(angles)), (angles % (2 * np.pi)) / crossovers
    return gain, phase.min(initial=np.inf), delay.min(initial=np.inf)
