"""One loop in which every part is a user's own, and its equations written again for SciPy."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import sqjax

X0, DURATION, UNTIL = np.array([1.0, -0.5]), 3.0, 2.0
NUMBERS = {"stiffness": 1.3, "cubic": 0.7, "speed": 0.8, "quartic": 0.4, "radius": 0.3, "growth": 2.0}


class Pendulum(eqx.Module):
    stiffness: float

    def __call__(self, t, x, u):
        return jnp.array([x[1], self.stiffness * jnp.sin(x[0]) + u[0]])


class Cubic(sqjax.AbstractLearner):
    """u = -(2 + w) x1 - 2 x2 - cubic x1^3, with dw/dt = speed x1^2."""

    cubic: float = 0.7
    speed: float = 0.8

    def init(self, known):
        return sqjax.LearnerState(weights={"w": jnp.zeros(())})

    def act(self, known, state, t, x):
        return jnp.array([-(2 + state.weights["w"]) * x[0] - 2 * x[1] - self.cubic * x[0] ** 3])

    def rate(self, known, state, now, past):
        return {"w": self.speed * now.x[0] ** 2}

    def series(self, known, state, now, past):
        return {"seen_cost": now.cost}

    def report(self, known, state):
        return {"w": state.weights["w"], "drawn": known.key, "M": known.cost.M, "R": known.cost.R}


class Quartic(eqx.Module):
    quartic: float

    def __call__(self, t, x, u):
        return (1 + t) * x @ x + self.quartic * x[0] ** 4 + 0.1 * u @ u


class Disc(eqx.Module):
    """A disc that drifts, and a wall."""

    radius: float

    def __call__(self, t, x):
        return jnp.array([(x[0] - 0.2 * t) ** 2 + (x[1] + 1.3) ** 2 - self.radius**2, 2 - x[0]])


class Adaptive(sqjax.AbstractFilter):
    """Damping whose gain grows while the margin is small."""

    growth: float = 2.0

    def init(self, known):
        return jnp.array([0.1])

    def correction(self, known, state, now, nominal):
        return -state * now.x[1], state

    def state_rate(self, known, state, now, u):
        return self.growth * jnp.exp(-(known.rig.safe_set.exits(now.x)[:1] ** 2)) - state * u**2


def chirp(t):
    return 0.3 * jnp.sin(t + t**2)[None]


def gust(t):
    return jnp.cos(3 * t)


def own_loop(sample_time=None, **changes):
    p = NUMBERS | changes
    return sqjax.ClosedLoop(
        plant=sqjax.NonlinearPlant(Pendulum(p["stiffness"]), X0, input_names=["torque"]),
        cost=sqjax.RunningCost(Quartic(p["quartic"])),
        learner=Cubic(p["cubic"], p["speed"]),
        simulation=sqjax.Simulation(DURATION, rtol=1e-9, sample_time=sample_time),
        safe_set=sqjax.Constraints(Disc(p["radius"])),
        safety=Adaptive(p["growth"]),
        exploration=sqjax.ExplorationSignal(chirp, until=UNTIL),
        disturbance=sqjax.DisturbanceSignal(gust, amplitude=[0, 0.1]),
    )


def margin(t, x, radius=NUMBERS["radius"]):
    return np.minimum((x[0] - 0.2 * t) ** 2 + (x[1] + 1.3) ** 2 - radius**2, 2 - x[0])


def control(t, x1, x2, w, k, p):
    return -(2 + w) * x1 - 2 * x2 - p["cubic"] * x1**3 + 0.3 * np.sin(t + t**2) * (t < UNTIL - 1e-12) - k * x2


def rates(t, y, p, u=None):
    """Of x1, x2, the cost, w and the filter's k."""
    x1, x2, _, w, k = y
    u = control(t, x1, x2, w, k, p) if u is None else u
    disc = (x1 - 0.2 * t) ** 2 + (x2 + 1.3) ** 2 - p["radius"] ** 2
    return [
        x2,
        p["stiffness"] * np.sin(x1) + u + 0.1 * np.cos(3 * t),
        (1 + t) * (x1**2 + x2**2) + p["quartic"] * x1**4 + 0.1 * u**2,
        p["speed"] * x1**2,
        p["growth"] * np.exp(-(disc**2)) - k * u**2,
    ]


def by_scipy(**changes):
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-14, "dense_output": True}
    return solve_ivp(rates, (0, DURATION), [*X0, 0, 0, 0.1], args=(NUMBERS | changes,), **options)


def slope_by_scipy(name, step=1e-4):
    above, below = (by_scipy(**{name: NUMBERS[name] + side * step}).y[2, -1] for side in (1, -1))
    return (above - below) / (2 * step)
