"""The tutorial's arm as a rig has it, and SciPy's answers for any plant under a held input."""

import numpy as np
from scipy.integrate import quad_vec
from scipy.linalg import block_diag, expm, solve_discrete_are

import sqjax

A, B = np.array([[0, 1], [19.6, -0.4]]), np.array([[0], [4.0]])
M, R, STEP = np.diag([10.0, 1.0]), np.array([[0.5]]), 0.005
LIMITS = np.array([0.4, 2.0])


def arm(changes=()):
    """B is 25% off, and the noise is 1% of each limit."""
    tables = {
        "plant": {"A": A, "B": B, "x0": [0.2, 0], "input_limit": 4},
        "prior": {"A": [[0, 1], [16, 0]], "A_error": [[0, 0], [5, 1]], "B": [0, 5], "B_error": [0, 1.5]},
        "cost": {"M": M, "R": R},
        "safe_set": {"kind": "box", "lower": -LIMITS, "upper": LIMITS},
        "noise": {"std": 0.01 * LIMITS},
        "simulation": {"duration": 20, "sample_time": STEP},
    }
    return sqjax.load_scenario(tables, set=dict(changes))


def held(A, B, h):
    """[Φ Γ]."""
    n, m = B.shape
    return expm(np.block([[A, B], [np.zeros((m, n + m))]]) * h)[:n]


def held_optimum(A, B, M, R, h):
    n, m = B.shape
    F, W = np.block([[A, B], [np.zeros((m, n + m))]]), block_diag(M, R)
    cost = quad_vec(lambda s: expm(F * s).T @ W @ expm(F * s), 0, h, epsrel=1e-12)[0]
    cost, (Phi, Gamma) = (cost + cost.T) / 2, np.split(held(A, B, h), [n], axis=1)
    P = solve_discrete_are(Phi, Gamma, cost[:n, :n], cost[n:, n:], s=cost[:n, n:])
    return np.linalg.solve(cost[n:, n:] + Gamma.T @ P @ Gamma, Gamma.T @ P @ Phi + cost[n:, :n])


def error(gain, optimal):
    return np.linalg.norm(np.asarray(gain) - optimal, axis=(-2, -1)) / np.linalg.norm(optimal)


def one_by_one(scenario, changes):
    """Runs that differ only in their numbers share one compiled structure."""
    return [sqjax.run(scenario.replace(change), samples=201) for change in changes]
