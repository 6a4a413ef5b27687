"""The default controller on drawn plants with a delay, a lag and a dead zone, beside a fixed LQG.

Each plant is one of `problems`, with a prior within 20%. Its delay and its lag are each up to 0.2 s, ten
samples, and its dead zone up to 0.1. The fixed LQG is the prior's optimal gain, on a steady Kalman filter
with a slowly walking offset on each input. It is simulated here, in NumPy, and told nothing of the actuator.

The limits are drawn so that the fixed LQG uses from 0.4 to 0.8 of them. Problems that it does not settle are
left out.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm, solve_continuous_are, solve_discrete_are

from benchmarks.campaigns.learning import held_optimum
from benchmarks.campaigns.problems import Problem, Structure, draw, sweep_over, tables_of

SAMPLE_TIME, NOISE, LONGEST, WIDEST_ZONE = 0.02, 0.003, 0.2, 0.1
_PARTS = 10  # of a sample. The delays are whole numbers of these
# The Kalman filter's white noise on each input, and on each state, and the walk of each offset, in a second.
_INPUT_NOISE, _STATE_NOISE, _WALK = 0.05, 0.005, 0.02


class Baseline(NamedTuple):
    x: np.ndarray  # at every part of every sample
    cost: float


def fixed_lqg(problem: Problem, random: np.random.Generator) -> Baseline:
    A, B, h = problem["plant.A"], problem["plant.B"], problem["simulation.sample_time"]
    (n, m), C = B.shape, problem.get("sensors.C", np.eye(len(A)))
    K = held_optimum(problem | {"plant.A": problem["prior.A"], "plant.B": problem["prior.B"]})
    F = expm(h * np.block([[problem["prior.A"], problem["prior.B"]], [np.zeros((m, n + m))]]))
    G, H = np.vstack([F[:n, n:], np.zeros((m, m))]), np.hstack([C, np.zeros((len(C), m))])
    Q = G @ G.T * _INPUT_NOISE**2 / h + h * block_diag(_STATE_NOISE**2 * np.eye(n), _WALK**2 * np.eye(m))
    V = np.diag(problem["noise.std"] ** 2)
    P = solve_discrete_are(F.T, H.T, Q, V)
    L = np.linalg.solve(H @ P @ H.T + V, H @ P).T

    lag, zone = problem["actuator.lag"], problem["actuator.dead_zone"]
    rates = np.block(
        [[A, B, 0 * B], [0 * B.T, -np.eye(m) / lag, np.eye(m) / lag], [np.zeros((m, n + 2 * m))]]
    )
    step = expm(rates * h / _PARTS)[: n + m]
    pipe = [np.zeros(m)] * round(problem["actuator.delay"] / h * _PARTS)
    z, path, cost = np.append(problem["plant.x0"], np.zeros(m)), [], 0.0
    estimate = np.append(np.linalg.pinv(C) @ C @ problem["plant.x0"], np.zeros(m))
    for _ in range(round(problem["simulation.duration"] / h)):
        estimate += L @ (C @ z[:n] + problem["noise.std"] * random.normal(size=len(C)) - H @ estimate)
        u = -K @ estimate[:n] - estimate[n:]
        estimate = F @ estimate + G @ u
        pipe += [u - np.clip(u, -zone, zone)] * _PARTS
        for _ in range(_PARTS):
            path.append(z[:n])
            z = step @ np.concatenate([z, pipe.pop(0)])
        cost += h * (z[:n] @ problem["cost.M"] @ z[:n] + u @ problem["cost.R"] @ u) / 2
        if np.abs(z).max() > 1e3:
            break
    return Baseline(np.array(path), cost)


def draw_with_hardware(structure: Structure, random: np.random.Generator) -> tuple[Problem, float]:
    """A problem that the fixed LQG settles, and its cost."""
    while True:
        problem = draw(structure._replace(safety="predictive"), random, NOISE)
        delay, lag = LONGEST * random.uniform(0.01, 1, 2)
        problem |= {
            "simulation.sample_time": SAMPLE_TIME,
            "actuator.delay": round(delay / SAMPLE_TIME * _PARTS) * SAMPLE_TIME / _PARTS,
            "actuator.lag": lag,
            "actuator.dead_zone": WIDEST_ZONE * random.uniform(),
        }
        path, cost = fixed_lqg(problem, random)
        if np.abs(path[-len(path) // 4 :]).max() < min(np.abs(path).max() / 2, 1):
            break
    used = random.uniform(0.4, 0.8)
    if structure.safety == "predictive":
        # No state's limit is below a third of the widest.
        limits = np.maximum(np.abs(path).max(axis=0), np.abs(path).max() / 3) / used
        return problem | {"safe_set.lower": -limits, "safe_set.upper": limits}, cost
    P = solve_continuous_are(*(problem[key] for key in ("prior.A", "prior.B", "cost.M", "cost.R")))
    problem = {key: value for key, value in problem.items() if not key.startswith("safe_set.")}
    return problem | {"safe_set.S": P * used**2 / np.sum((path @ P) * path, axis=1).max()}, cost


def campaign(structure: Structure, runs: int, seed: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Told of the actuator and not: whether each run kept its limits, and its cost over the fixed LQG's."""
    random = np.random.default_rng(seed)
    problems, costs = zip(*(draw_with_hardware(structure, random) for _ in range(runs)), strict=True)
    kind = "box" if structure.safety == "predictive" else "ellipsoid"
    names = ("delay", "lag", "dead_zone")
    both = [
        problem | {f"prior.actuator.{name}": is_told * problem[f"actuator.{name}"] for name in names}
        for is_told in (False, True)
        for problem in problems
    ]
    found = sweep_over(both, tables_of({"safety.kind": structure.safety, "safe_set.kind": kind} | both[0]))
    is_ok, cost = found.status.values.reshape(2, -1) == "ok", found.cost.values.reshape(2, -1) / costs
    return {told: (is_ok[k], np.where(is_ok[k], cost[k], np.inf)) for k, told in enumerate(("no", "yes"))}


def proof_campaign(runs: int, seed: int) -> dict[str, tuple[int, int]]:
    """The predictive filter, sent to and fro between set points at its limits by a gain that is far too high.

    It is told of a rate limit, and of the delay and the lag to within up to 30%, with the truth at one end.
    """
    random, problems = np.random.default_rng(seed), []
    for _ in range(runs):
        problem = draw_with_hardware(Structure(2, 1, "predictive"), random)[0]
        for name in ("delay", "lag"):
            ends = np.sort([1, 1 + random.choice([0, 0, -0.1, 0.1, -0.3, 0.3])])
            problem[f"prior.actuator.{name}"] = problem[f"actuator.{name}"] * ends
        problems.append(
            problem
            | {
                "plant.x0": 0.4 * problem["plant.x0"],
                "plant.input_limit": random.uniform(2, 10),
                "actuator.dead_zone": 0.0,
                "actuator.rate_limit": random.choice([np.inf, 100, 30]),
                "cost.R": 0.03 * problem["cost.R"],
                "reference.output": np.eye(1, 2),
                "reference.times": np.array([0.5, 4]),
                "reference.values": np.array([[1], [-1]])
                * problem["safe_set.upper"][0]
                * random.uniform(0.8, 1.2),
                "simulation.duration": 8.0,
            }
        )
    found = sweep_over(
        problems, tables_of({"safety.kind": "predictive", "safe_set.kind": "box"} | problems[0])
    )
    is_unsafe, is_proven = found.status.values != "ok", found.unproven_time.values == 0
    held = {"unsafe": is_unsafe, "proven throughout": is_proven, "proven, but unsafe": is_unsafe[is_proven]}
    return {name: (int(one.sum()), one.size) for name, one in held.items()}
