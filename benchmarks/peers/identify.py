"""The `identify` learner in an ellipsoid, from its equations, with LAPACK for the linear algebra.

`xp` is NumPy or `jax.numpy`. States are in units of the ellipsoid's extent, as in sqjax.
"""

from typing import Any, NamedTuple

import numpy as np

SHIFTS = (0.31, 9.7, 0.0103, 0.00033)
RESOLUTION = 64 * np.finfo(float).eps


class Memory(NamedTuple):
    table: Any
    residual: Any
    P: Any
    K: Any


class Identify:
    def __init__(self, settings, xp):
        given = {key: np.array(value) for key, value in settings.items()}
        self.xp, (self.n, m) = xp, given["plant.B"].shape
        self.scale = scale = np.sqrt(np.diag(np.linalg.inv(given["safe_set.S"])))
        self.A, self.B = given["plant.A"] * scale / scale[:, None], given["plant.B"] / scale[:, None]
        self.M, self.S = (given[key] * np.outer(scale, scale) for key in ("cost.M", "safe_set.S"))
        self.R = given["cost.R"]
        self.steer = np.linalg.solve(self.R, self.B.T)
        self.amplitude, self.frequencies = given["exploration.amplitude"], given["exploration.frequencies"]
        self.window, self.actor_gain = float(given["learner.window"]), float(given["learner.actor_gain"])
        self.windows = round(float(given["simulation.duration"]) / self.window)
        self.exploring_windows = round(float(given["exploration.until"]) / self.window)
        self.first_state = given["plant.x0"] / scale
        n = self.n
        self.first_memory = Memory(
            np.eye(n, 2 * n) * RESOLUTION / 100, np.zeros(n), np.zeros((n, n)), np.zeros((m, n))
        )

    def field(self, t, y, K, gain, window):
        """`y` is the state, its integral and that of Bu since the window opened, and the cost."""
        xp, z = self.xp, y[: self.n]
        Sz = self.S @ z
        s = z @ Sz
        exploration = (
            self.amplitude * xp.sin(self.frequencies * t).sum(axis=1) * (window < self.exploring_windows)
        )
        u = exploration - K @ z - gain * 4 * s / (1 - s) ** 3 * (self.steer @ Sz)
        push = self.B @ u
        return xp.concatenate([self.A @ z + push, z, push, (z @ self.M @ z + u @ self.R @ u)[None] / 2])

    def open_window(self, z, cost):
        return self.xp.concatenate([z, self.xp.zeros(2 * self.n), self.xp.reshape(cost, 1)])

    def update(self, memory, start, y, window):
        xp, n, eye = self.xp, self.n, np.eye(self.n)
        end, integral, forcing = y[:n], y[n : 2 * n], y[2 * n : 3 * n]
        row = xp.concatenate([integral, end - start - forcing]) / xp.sqrt(
            self.window**2 + integral @ integral
        )
        factor = xp.linalg.qr(xp.vstack([memory.table, row]), mode="r")
        table, residual = factor[:n], memory.residual + factor[n, n:] ** 2

        doubt, spare = 0.5 / self.window, xp.maximum(window + 1 - n, 1)
        ridge = xp.sqrt(xp.mean(residual) / spare + (RESOLUTION * doubt) ** 2) / doubt
        factor = xp.linalg.qr(xp.vstack([table, ridge * np.eye(n, 2 * n)]), mode="r")
        estimate = xp.linalg.solve(factor[:n, :n], factor[:n, n:]).T

        # Eight Cayley steps of the Riccati flow, by three doublings.
        shift = xp.asarray(SHIFTS)[(window - n - 1) % len(SHIFTS)] / self.window
        G, P = self.B @ self.steer, memory.P
        closed = estimate - G @ P
        miss = estimate.T @ P + P @ closed + self.M
        miss = (miss + miss.T) / 2
        inverse = xp.linalg.inv(closed - shift * eye)
        coupled = 2 * shift * xp.linalg.inv(closed - shift * eye + G @ inverse.T @ miss)
        flow, dual, change = eye + coupled, coupled @ G @ inverse.T, coupled.T @ miss @ inverse
        for _ in range(3):
            both = xp.linalg.solve(eye + dual @ change, xp.hstack([flow, dual]))
            left, right = both[:, :n], both[:, n:]
            flow, dual, change = flow @ left, dual + flow @ right @ flow.T, change + flow.T @ change @ left
        P = P + (change + change.T) / 2
        K = memory.K - np.expm1(-self.actor_gain * self.window) * (self.steer @ P - memory.K)

        ready = window > n
        return Memory(table, residual, xp.where(ready, P, memory.P), xp.where(ready, K, memory.K))

    def answer(self, cost, memory):
        return self.xp.concatenate([cost[None], (memory.K / self.scale).ravel()])
