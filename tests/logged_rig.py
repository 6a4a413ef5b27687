"""Logs of simulated rigs, made with SciPy alone."""

import numpy as np
from scipy.linalg import expm

# An inverted pendulum under a stabilising gain.
A, B, GAIN = np.array([[0, 1], [9.0, -0.6]]), np.array([[0], [4.0]]), np.array([[7.0, 1.8]])
BOTH_STATES = {"plant": {"state_names": ["angle", "speed"], "input_names": ["torque"]}}
ANGLE_ONLY = BOTH_STATES | {
    "prior": {"A": [[0, 1], [5, 0]], "A_error": [[0, 0], [15, 3]], "B": [0, 3], "B_error": [0, 2.5]},
    "sensors": {"C": [[1, 0]], "names": ["angle"]},
}


def simulate(
    seed=0,
    *,
    rows=1000,
    step=0.02,
    noise=0.005,
    colour=0.0,
    push=0.3,
    push_colour=0.0,
    quantum=0.0,
    excitation=1.0,
    offset=0.0,
    x0=(0.1, 0.0),
    jitter=0.0,
    delay=0,
    law="sensors",
):
    """Feedback from both noisy sensors, from the true state, or from the angle and its filtered difference.

    `colour` and `push_colour` are the lag-1 correlations of the sensors' noise and of a random torque.
    """
    generator = np.random.default_rng(seed)

    def coloured(size, correlation, columns):
        values = generator.normal(size=(rows, columns))
        for row in range(1, rows if correlation else 0):
            values[row] = correlation * values[row - 1] + np.sqrt(1 - correlation**2) * values[row]
        return size * values

    def hold(h):
        return expm(h * np.block([[A, np.eye(2)], [np.zeros((2, 4))]]))[:2]

    errors, pushes = coloured(noise, colour, 2), coloured(push, push_colour, 1)[:, 0]
    signal = excitation * np.repeat(generator.uniform(-1, 1, rows // 10 + 1), 10)
    steps, regular = step * (1 + jitter * generator.uniform(-1, 1, rows)), hold(step)
    x, y, u, slope = np.array(x0, float), np.zeros((rows, 2)), np.zeros(rows), 0.0
    for row in range(rows):
        y[row] = np.round((x + errors[row]) / quantum) * quantum if quantum else x + errors[row]
        slope += 0.7 * ((y[row, 0] - y[max(row - 1, 0), 0]) / step - slope)
        fed = {"sensors": y[row], "state": x, "angle": np.array([y[row, 0], slope])}[law]
        u[row] = signal[row] - GAIN[0] @ fed
        rate = B[:, 0] * u[max(row - delay, 0)] + [0, pushes[row] + offset]
        x = (hold(steps[row]) if jitter else regular) @ np.concatenate([x, rate])
    return {"t": np.cumsum(steps) - steps, "angle": y[:, 0], "speed": y[:, 1], "torque": u}


def holds_truth(fitting):
    return bool(
        (abs(fitting.A - A) <= fitting.A_error).all() and (abs(fitting.B - B) <= fitting.B_error).all()
    )
