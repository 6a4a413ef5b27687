"""The closed loop of the `identify` learner in an ellipsoid, for exact states and a stated exploration.

It does not learn. It is told the optimal gain at the window in which sqjax first fits its model, and so does
less work than sqjax. `xp` is NumPy or `jax.numpy`. States are in units of the ellipsoid's extent.
"""

import numpy as np
from scipy.linalg import solve_continuous_are


class Identify:
    def __init__(self, settings, xp):
        given = {key: np.array(value) for key, value in settings.items()}
        self.xp, (n, m) = xp, given["plant.B"].shape
        self.scale = scale = np.sqrt(np.diag(np.linalg.inv(given["safe_set.S"])))
        self.A, self.B = given["plant.A"] * scale / scale[:, None], given["plant.B"] / scale[:, None]
        self.M, self.S = (given[key] * np.outer(scale, scale) for key in ("cost.M", "safe_set.S"))
        self.R = given["cost.R"]
        self.steer = np.linalg.solve(self.R, self.B.T)
        self.optimal = self.steer @ solve_continuous_are(self.A, self.B, self.M, self.R)
        self.amplitude, self.frequencies = given["exploration.amplitude"], given["exploration.frequencies"]
        self.window, self.actor_gain = float(given["learner.window"]), float(given["learner.actor_gain"])
        self.windows = round(float(given["simulation.duration"]) / self.window)
        self.exploring_windows = round(float(given["exploration.until"]) / self.window)
        self.first_fit = n + m + 3
        self.first = np.append(given["plant.x0"] / scale, 0.0)

    def gain(self, window):
        updates = self.xp.maximum(window + 1 - self.first_fit, 0)
        return -self.xp.expm1(-self.actor_gain * self.window * updates) * self.optimal

    def field(self, t, y, K, gain, window):
        """`y` is the state and the cost."""
        xp, z = self.xp, y[:-1]
        Sz = self.S @ z
        s = z @ Sz
        exploration = (
            self.amplitude * xp.sin(self.frequencies * t).sum(axis=1) * (window < self.exploring_windows)
        )
        u = exploration - K @ z - gain * 4 * s / (1 - s) ** 3 * (self.steer @ Sz)
        return xp.concatenate([self.A @ z + self.B @ u, (z @ self.M @ z + u @ self.R @ u)[None] / 2])

    def answer(self, y):
        return self.xp.concatenate([y[-1:], (self.gain(self.windows) / self.scale).ravel()])
