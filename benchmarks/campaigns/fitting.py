"""Whether the bounds of `fit` hold the truth, on drawn logs with a trait that invites a wrong, tight fit.

The logs are made with SciPy and NumPy alone.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import odeint
from scipy.linalg import expm

import sqjax


class Rig(NamedTuple):
    scenario: dict[str, Any]
    log: dict[str, np.ndarray]
    truth: dict[str, Any]  # A and B, or the parameters
    delay: Any = 0.0


class Outcome(NamedTuple):
    holds: bool  # every number is within its bounds, and so is a dead time if one is reported
    has_delay: bool
    is_warned: bool
    width: float  # the widest bound, as a share of its number


TANKS = {
    "plant": {
        "state_names": ["upper", "lower"],
        "input_names": ["u"],
        "equations": ["-k1*sqrt(upper) + k4*u", "k1*sqrt(upper) - k3*sqrt(lower)"],
    },
    "prior": {"parameters": {name: [0.005, 0.2] for name in ("k1", "k3", "k4")}},
    "sensors": {"C": [[0, 1]]},
}


def respond(A, B, u, step, delay=0.0, x0=None):
    """The states under held inputs that come late, and are 0 before the log."""
    n, x = len(A), np.zeros(len(A)) if x0 is None else x0

    def hold(h):
        return expm(h * np.block([[A, B], [np.zeros((B.shape[1], sum(B.shape)))]]))[:n]

    flow, drive = hold(step)[:, :n], np.zeros((len(u), n))
    for at, late in enumerate(np.broadcast_to(delay, B.shape[1]) / step):
        whole, newer = hold(step)[:, n + at], hold(step * (1 - late % 1))[:, n + at]
        shifted = np.pad(u[:, at], (int(late) + 1, 0))
        drive += np.outer(shifted[: len(u)], whole - newer) + np.outer(shifted[1 : len(u) + 1], newer)
    states = np.zeros((len(u), n))
    for row, push in enumerate(drive):
        states[row], x = x, flow @ x + push
    return states


def _steps(random, rows, longest, inputs=1):
    hold = random.integers(1, longest + 1)
    return np.repeat(random.uniform(-1, 1, (rows, inputs)), hold, axis=0)[:rows]


def _read(random, signals):
    """With a noise from 0.3% to 5% of each signal's spread."""
    return signals + 10 ** random.uniform(-2.5, -1.3) * signals.std(axis=0) * random.normal(
        size=signals.shape
    )


def _delay(random, step, size=None):
    """Up to 30 samples, and a whole number of them in a third of the draws."""
    samples = np.exp(random.uniform(np.log(0.3), np.log(30), size))
    return step * (np.ceil(samples) if random.random() < 1 / 3 else samples)


def lags(random, *, is_late=True, states=1, inputs=1):
    """A stable plant with every state logged, no prior, and a unit of time from 1 ms to 100 s."""
    step, rows = 10 ** random.uniform(-3, 2), random.integers(300, 1000)
    axes = np.linalg.qr(random.normal(size=(states, states)))[0]
    A = -axes * 10 ** random.uniform(-1.7, -0.3, states) @ axes.T / step
    B = axes @ (random.choice([-1, 1], (states, inputs)) * random.uniform(0.5, 2, (states, inputs))) / step
    delay, u = _delay(random, step, inputs) * is_late, _steps(random, rows, 30, inputs)
    xs, us = ([f"{letter}{at}" for at in range(count)] for letter, count in (("x", states), ("u", inputs)))
    columns = [step * np.arange(rows), *_read(random, respond(A, B, u, step, delay)).T, *u.T]
    scenario = {"plant": {"state_names": xs, "input_names": us}}
    return Rig(scenario, dict(zip(["time (s)", *xs, *us], columns, strict=True)), {"A": A, "B": B}, delay)


def spring(random, *, sines=0, is_late=False):
    """A mass on a spring, with one sensor and three unknowns. Under sines, its start has died away."""
    stiffness, damping, gain = random.uniform(0.3, 1.9, 3)
    A, B = np.array([[0, 1], [-stiffness, -damping]]), np.array([[0], [gain]])
    t, delay = 0.1 * np.arange(1600), _delay(random, 0.1) * is_late
    phases = np.outer(t, random.uniform(0.4, 1.2) * 2.3 ** np.arange(sines)) + random.uniform(0, 7, sines)
    u = np.sin(phases).sum(axis=1, keepdims=True) if sines else _steps(random, len(t), 30)
    C = np.eye(2)[[random.integers(2)]]
    y = _read(random, respond(A, B, u, 0.1, delay)[1000:] @ C.T)
    scenario = {
        "plant": {"state_names": ["position", "speed"], "input_names": ["u"]},
        "prior": {"A": [[0, 1], [-1, -1]], "A_error": [[0, 0], [1, 1]], "B": [0, 1], "B_error": [0, 0.9]},
        "sensors": {"C": C, "names": ["y"]},
    }
    return Rig(scenario, {"t": t[:600], "u": u[1000:, 0], "y": y[:, 0]}, {"A": A, "B": B}, delay)


def tanks(random, *, is_late=False, spills=False):
    """Two tanks with a sensor in the lower. Their two time constants can nearly change places."""
    k1, k3, k4 = random.uniform(0.04, 0.08, 3)
    level, delay = np.sqrt(5) * k3 / k4, _delay(random, 4) * is_late
    u = level * (1 + random.uniform(0.1, 0.6) * np.repeat(random.uniform(-1, 1, 15), 20))
    t, switches = 4.0 * np.arange(300), 80.0 * np.arange(16) + delay

    def levels(rim):
        def rate(x, _, u):
            first, second = np.array([k1, k3]) * np.sqrt(np.maximum(x, 0))
            return [k4 * u - first, min(first - second, rim - x[1])]

        x, found = [(k4 * level / k1) ** 2, 5], []
        for start, end, held in zip([0, *switches[:-1]], switches, [level, *u[::20]], strict=True):
            path = odeint(rate, x, [start, *t[(t >= start) & (t < end)], end], (held,), rtol=1e-9, atol=1e-9)
            x, found = path[-1], [*found, *path[1:-1, 1]]
        return np.array(found)

    lower = levels(1e6)
    lower = levels(np.quantile(lower, random.uniform(0.8, 0.99))) if spills else lower
    return Rig(
        TANKS, {"time (s)": t, "u": u, "lower": _read(random, lower)}, {"k1": k1, "k3": k3, "k4": k4}, delay
    )


KINDS = {
    "One lag": lambda random: lags(random, is_late=False),
    "One lag, with a dead time": lags,
    "Two states and inputs, each with a dead time": lambda random: lags(random, states=2, inputs=2),
    "A spring, by steps": spring,
    "A spring, with a dead time": lambda random: spring(random, is_late=True),
    "A spring, by one sine": lambda random: spring(random, sines=1),
    "A spring, by two sines": lambda random: spring(random, sines=2),
    "Two tanks": tanks,
    "Two tanks, with a dead time": lambda random: tanks(random, is_late=True),
    "Two tanks, of which one spills": lambda random: tanks(random, spills=True),
}


def fit(rig: Rig) -> sqjax.Fitting:
    with warnings.catch_warnings(action="ignore", category=sqjax.SqjaxWarning):
        return sqjax.fit(rig.scenario, rig.log, progress=False, set=_operating_point(rig))


def _operating_point(rig):
    return {"operating_point": {"x": [5, 5], "u": rig.log["u"].mean()}} if "k1" in rig.truth else {}


def judge(rig: Rig, found: sqjax.Fitting) -> Outcome:
    if "A" in rig.truth:
        truth, value, error = (
            np.hstack(pair)
            for pair in ([*rig.truth.values()], (found.A, found.B), (found.A_error, found.B_error))
        )
        holds, width = (abs(value - truth) <= error).all(), (error.max(axis=0) / abs(truth).max(axis=0)).max()
    else:
        truth, (low, high) = np.array([*rig.truth.values()]), np.array([*found.parameter_ranges.values()]).T
        holds, width = ((low <= truth) & (truth <= high)).all(), ((high - low) / 2 / truth).max()
    has_delay, (low, high) = bool(found.delay.any()), found.delay_range.T
    holds &= not has_delay or ((low <= rig.delay) & (rig.delay <= high)).all()
    is_warned = any("operating_point" not in text and "actuator.delay" not in text for text in found.warnings)
    return Outcome(bool(holds), has_delay, is_warned, float(width))


def campaign(kind: str, runs: int, seed: int) -> Outcome:
    """Each field has an entry for each log."""
    rigs = (KINDS[kind](np.random.default_rng([seed, run])) for run in range(runs))
    return Outcome(*map(np.array, zip(*(judge(rig, fit(rig)) for rig in rigs), strict=True)))
