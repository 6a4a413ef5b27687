"""The constrained cart and pole of safe-control-gym (Yuan and others, 2022), as a rig for any controller."""

import time

import numpy as np

CART, POLE, LENGTH, GRAVITY = 1.0, 0.1, 0.5, 9.8
LIMITS, FORCE_LIMIT = np.array([2, 2, 0.18, 2]), 10.0
GOAL, FORCE_WEIGHT = np.array([0.7, 0, 0, 0]), 0.1
SAMPLE_TIME, SAMPLES = 1 / 15, 150
HARD_START = np.array([0.1, -1.5, -0.175, 0.5])
# The regulator of the upright pole for a held force, rounded: u = -K (x - GOAL).
GAIN = np.array([-2.06, -3.88, -36.41, -9.54])
# The limits and the cost are followed at this many points in each sample.
_SUBSTEPS = 10


def starts(count):
    """The hard start, and then random ones. A shorter list is the head of a longer."""
    drawn = np.random.default_rng(0).uniform(-1, 1, (count - 1, 4)) * [1.0, 0.5, 0.1, 0.3]
    return np.vstack([HARD_START, drawn])


def rates(x, force, sin=np.sin, cos=np.cos):
    swing = POLE * LENGTH * x[3] ** 2 * sin(x[2])
    inertia = 4 * (CART + POLE) - 3 * POLE * cos(x[2]) ** 2
    return [
        x[1],
        (4 * (force + swing) - 3 * POLE * GRAVITY * sin(x[2]) * cos(x[2])) / inertia,
        x[3],
        3 * ((CART + POLE) * GRAVITY * sin(x[2]) - (force + swing) * cos(x[2])) / (LENGTH * inertia),
    ]


def regulator(x, xp=np):
    return xp.clip(xp.dot(GAIN, GOAL - x), -FORCE_LIMIT, FORCE_LIMIT)


def field(y, force, xp=np):
    """`y` is the state and the cost."""
    miss = y[:4] - GOAL
    return xp.array([*rates(y, force, xp.sin, xp.cos), (miss @ miss + FORCE_WEIGHT * force**2) / 2])


def drive(make_controller, count):
    """Figures for `count` starts. `make_controller(x0)` gives a function from the state to the force."""
    costs, shares, times = zip(*(_drive(make_controller(x0), x0) for x0 in starts(count)), strict=True)
    times = np.concatenate(times)
    return {
        "runs": count,
        "costs": costs,
        "violations": int(np.sum(np.array(shares) > 1)),
        "largest_share": max(shares),
        "median": np.median(times),
        "slow": np.quantile(times, 0.99),
        "slowest": times.max(),
        "seconds": times.sum(),
    }


def _drive(controller, x):
    step, path, effort, times = SAMPLE_TIME / _SUBSTEPS, [x], 0.0, []
    for _ in range(SAMPLES):
        started = time.perf_counter()
        force = controller(x)
        times.append(time.perf_counter() - started)
        effort += FORCE_WEIGHT * force**2 * SAMPLE_TIME
        for _ in range(_SUBSTEPS):
            stages = [np.array(rates(x, force))]
            for share in (0.5, 0.5, 1.0):
                stages.append(np.array(rates(x + share * step * stages[-1], force)))
            x = x + step * np.dot([1, 2, 2, 1], stages) / 6
            path.append(x)
    cost = (effort + np.trapezoid(np.sum((path - GOAL) ** 2, axis=1), dx=step)) / 2
    return cost, np.abs(path / LIMITS).max(), times
