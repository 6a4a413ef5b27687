"""How long an input may be held. These are rules of thumb: the proofs are for continuous time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from sqjax._check.gauge import guarded_gauge
from sqjax._invariance.algebra import discretise, reciprocal
from sqjax._invariance.ties import TIE
from sqjax._scenario import Scenario
from sqjax._scenario.linear import Linearisation, true_plants

# The search starts at this share of the fastest time constant, and climbs by a factor too small to step over
# half a period. It ends within 1%, since two digits are reported.
_FIRST_HOLD, _CLIMB, _CLOSE_ENOUGH = 1e-2, 1.5, 1.01
_MOST_HALVINGS = 30  # a hold 10⁹ times shorter than the first is none
_ROUND_OFF = 1e-12  # of an eigenvalue, as a share of its scale


def allowed_drift(*, designed: bool) -> float:
    """The share of the set's size by which the plant may carry the state outwards between two samples.

    Found on random certified plants. A designed ellipsoid has room around it.
    """
    return 0.1 if designed else 0.04


def longest_for_guard(scenario: Scenario, S: Float[np.ndarray, "n n"] | None, allowed: float) -> float:
    """The longest hold h with ‖e^(Ah)‖ - 1 ≤ `allowed`, in the norm whose unit ball is the guarded set."""
    from scipy.linalg import expm

    gauge = guarded_gauge(scenario, S)
    if S is None:  # only the states that have a limit count, each at its nearer one
        gauge = replace(gauge, frame=np.diag(reciprocal(np.abs(gauge.rows).max(axis=0))))
    return min(
        longest_hold(lambda hold, A=A: gauge.outward(expm(A * hold)) <= allowed * (1 + TIE), A, scenario)
        for A, *_ in true_plants(scenario).values()
    )


def sought_gain(scenario: Scenario, plant: Linearisation) -> Float[np.ndarray, "m n"] | None:
    """The fixed gain, or else the optimal one for continuous control, if there is one."""
    from scipy.linalg import solve_continuous_are

    if scenario.learner.gain is not None:
        return scenario.learner.gain
    (A, B, _), (M, R) = plant, scenario.cost_matrices()
    try:
        return np.linalg.solve(R, B.T @ solve_continuous_are(A, B, M, R))
    except (np.linalg.LinAlgError, ValueError):
        return None


def longest_for_gain(scenario: Scenario) -> float:
    """The longest zero-order hold h with ρ(e^(Ah) - ∫₀ʰe^(At)dt BK) ≤ 1, for the K that the learner seeks."""
    # The optimal gain for the held input is stable at any sample time.
    if scenario.learner.traits.estimates_drift and scenario.learner.target != "continuous":
        return np.inf
    longest = np.inf
    for plant in true_plants(scenario).values():
        (A, B, _), gain = plant, sought_gain(scenario, plant)
        if gain is None:
            continue
        # The round-off in a pole is that of the terms which cancel in A - BK.
        scale = np.abs(np.linalg.eigvals(np.abs(A) + np.abs(B) @ np.abs(gain))).max()
        if np.real(np.linalg.eigvals(A - B @ gain)).max() >= -_ROUND_OFF * scale:
            continue  # not the clock's fault

        def stable(hold: float, A: np.ndarray = A, B: np.ndarray = B, gain: np.ndarray = gain) -> bool:
            closed = discretise(A, B, hold) @ np.vstack([np.eye(len(A)), -gain])
            return bool(np.abs(np.linalg.eigvals(closed)).max() <= 1 + _ROUND_OFF)

        longest = min(longest, longest_hold(stable, A - B @ gain, scenario))
    return longest


def longest_hold(fits: Callable[[float], bool], A: Float[np.ndarray, "n n"], scenario: Scenario) -> float:
    """The last hold before the first that does not fit. It climbs, because an oscillation comes back."""
    horizon = max(scenario.simulation.duration, scenario.simulation.sample_time or 0.0)
    low, high = 0.0, _FIRST_HOLD / max(np.abs(np.linalg.eigvals(A)).max(), 1 / horizon)
    while fits(high):
        if high > horizon:
            return np.inf
        low, high = high, _CLIMB * high
    for _ in range(_MOST_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
        if high < _CLOSE_ENOUGH * low:
            break
    low *= 1 + TIE
    digit = 10.0 ** (np.floor(np.log10(low or high)) - 1)
    return float(f"{np.floor(low / digit) * digit:.2g}")
