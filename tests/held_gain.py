"""The paper's plant under a fixed gain and no guard: one cheap structure, whose exact solution is known."""

import numpy as np
from scipy.linalg import expm

from sqjax._scenario import load_scenario

A = np.array([[0.0, 1.0], [1.6, 2.8]])
B = np.array([[0.0], [1.0]])
K = np.array([[4.0, 9.0]])
X0 = np.array([1.0, 1.0])
DURATION, SAMPLES = 4.0, 201

SCENARIO = load_scenario(
    {
        "plant": {"A": A, "B": B, "x0": X0, "state_names": ["angle", "rate"], "input_names": ["torque"]},
        "cost": {"R": 0.1},
        "safe_set": {"kind": "ball", "radius": 1.5},
        "safety": {"kind": "none"},
        "learner": {"kind": "fixed", "gain": K},
        "simulation": {"duration": DURATION},
    }
)
# Stable, but so weakly damped that the state swings out of the ball.
UNSAFE = SCENARIO.replace({"learner.gain": [[2.0, 3.5]]})


def exact_states(times, gain=K):
    return np.array([expm((A - B @ gain) * time) @ X0 for time in times])
