"""The actor-critic, policy iteration and the barrier QP, on drawn problems whose answers are known."""

import numpy as np
from scipy.linalg import solve_continuous_are

from benchmarks.campaigns.learning import held_optimum
from benchmarks.campaigns.problems import Problem, Structure, draw, simulate, sweep_over, tables_of

Rates = dict[str, tuple[int, int]]
"""(count, out of) by name."""

# The sensors' noise at 100 Hz; None is continuous control from exact states.
NOISES = (None, 0.0, 0.001, 0.01)

# A converse HJB problem (Nevistic and Primbs, 1996): the plant is solved for, from the optimal value
# p1 x1²/2 + p2 x2²/2 + q x1⁴/4, with M = I and R = 1.
CONVERSE = {
    "plant.equations": [
        "-x1/(2*(p1 + q*x1^2)) + k*x2",
        "-k*(p1*x1 + q*x1^3)/p2 + (p2*(g + cos(2*x1))^2 - 1/p2)*x2/2 + (g + cos(2*x1))*u1",
    ],
    "learner.kind": "actor-critic",
    "learner.basis": ["x1^2", "x1*x2", "x2^2", "x1^4"],
}
_CONVERSE_RANGES = {"p1": (0.3, 2), "p2": (0.3, 2), "q": (0, 1), "k": (0.3, 2), "g": (1.2, 3)}

# A mass in the plane, and a disc that drifts. A chain of three lags, asked for a set point past its limit.
OBSTACLES = {
    "a drifting disc, degree 2": ["(x1 - cx - vx*t)^2 + (x2 - cy - vy*t)^2 - r^2"],
    "a limit, degree 3": ["r - x1", "r + x1"],
}


def _with_noise(problem: Problem, noise: float | None) -> Problem:
    exact = {
        key: value for key, value in problem.items() if key not in ("noise.std", "simulation.sample_time")
    }
    return exact if noise is None else exact | {"noise.std": noise, "simulation.sample_time": 0.01}


def on_linear_plants(
    learner: str, structure: Structure, noise: float | None, runs: int, seed: int
) -> tuple[float, Rates]:
    """The median cost over that of `lqr`, and the rates. Policy iteration is judged on the stable plants."""
    random = np.random.default_rng(seed)
    problems = [_with_noise(draw(structure, random, 0.0), noise) for _ in range(runs)]
    ours, best = (simulate(structure, problems, kind) for kind in (learner, "lqr"))
    optimal = np.array([_optimum(problem) for problem in problems])
    error = np.linalg.norm(ours.gain.values - optimal, axis=(1, 2)) / np.linalg.norm(optimal, axis=(1, 2))
    is_ok, counts = ours.status.values == "ok", np.ones(runs, bool)
    if learner == "policy-iteration":
        counts = np.array([np.linalg.eigvals(problem["plant.A"]).real.max() < 0 for problem in problems])
    cost = np.where(is_ok, ours.cost.values / best.cost.values, np.inf)[counts]
    return float(np.median(cost)), _learning_rates(error <= 0.1, counts, is_ok & ~ours.not_learnt.values)


def on_converse_problems(noise: float | None, runs: int, seed: int) -> tuple[float, Rates]:
    """The median cost over the optimal value, and the rates. Every parameter is known to within 30%."""
    random, problems, weights = np.random.default_rng(seed), [], []
    for _ in range(runs):
        true = {name: random.uniform(*ends) for name, ends in _CONVERSE_RANGES.items()}
        problem = {"plant.x0": random.uniform(-1, 1, 2), "simulation.seed": int(random.integers(2**31))}
        for name, value in true.items():
            problem[f"plant.parameters.{name}"] = value
            problem[f"prior.parameters.{name}"] = value / random.uniform(0.7, 1.3) * np.array([0.7, 1.3])
        problems.append(_with_noise(problem, noise))
        weights.append([true["p1"] / 2, 0, true["p2"] / 2, true["q"] / 4])
    ours, weights = sweep_over(problems, tables_of(CONVERSE | problems[0])), np.array(weights)
    x1, x2 = np.array([problem["plant.x0"] for problem in problems]).T
    value = np.sum(weights * np.column_stack([x1**2, x1 * x2, x2**2, x1**4]), axis=1)
    error = np.linalg.norm(ours.critic.values - weights, axis=1) / np.linalg.norm(weights, axis=1)
    is_ok = ours.status.values == "ok"
    cost = np.where(is_ok, ours.cost.values / value, np.inf)
    return float(np.median(cost)), _learning_rates(
        error <= 0.1, np.ones(runs, bool), is_ok & ~ours.not_learnt.values
    )


def _learning_rates(is_right: np.ndarray, counts: np.ndarray, is_claimed: np.ndarray) -> Rates:
    held = {"within 10%": is_right[counts], "wrong by more, not warned": ~is_right & is_claimed}
    return {name: (int(one.sum()), one.size) for name, one in held.items()}


def _optimum(problem: Problem) -> np.ndarray:
    if "simulation.sample_time" in problem:
        return held_optimum(problem)
    A, B, M, R = (problem[key] for key in ("plant.A", "plant.B", "cost.M", "cost.R"))
    return np.linalg.solve(R, B.T @ solve_continuous_are(A, B, M, R))


def among_obstacles(name: str, noise: float | None, runs: int, seed: int) -> Rates:
    """Under `identify`, with the plant at a corner of a prior of 30%, and in half the runs a step load."""
    random = np.random.default_rng(seed)
    problems = [_with_noise(_obstacle_problem(len(OBSTACLES[name]) == 1, random), noise) for _ in range(runs)]
    choices = {"safe_set.kind": "constraints", "safe_set.h": OBSTACLES[name], "safety.kind": "cbf"}
    tables = tables_of(choices | {"disturbance.kind": "step"} | problems[0])
    guarded, bare = (sweep_over(problems, tables | {"safety": {"kind": kind}}) for kind in ("cbf", "none"))
    is_unsafe, is_proven = guarded.status.values != "ok", guarded.unproven_time.values == 0
    held = {
        "unsafe with no filter": bare.status.values != "ok",
        "unsafe": is_unsafe,
        "proven throughout": is_proven,
        "proven, but unsafe": is_unsafe[is_proven],
    }
    return {name: (int(one.sum()), one.size) for name, one in held.items()}


def _obstacle_problem(is_disc: bool, random: np.random.Generator) -> Problem:
    if is_disc:
        A = np.block([[np.zeros((2, 2)), np.eye(2)], [np.zeros((2, 2)), -np.diag(random.uniform(0, 2, 2))]])
        B, start = np.eye(4, 2, -2) * random.uniform(0.5, 2), random.normal(size=2)
        start *= random.uniform(2, 4) / np.linalg.norm(start)
        centre, drift = start / 2 + random.uniform(-0.2, 0.2, 2), random.uniform(-0.1, 0.1, 2)
        named = dict(zip(("cx", "cy", "vx", "vy"), (*centre, *drift), strict=True))
        x0, named["r"], task = np.r_[start, 0, 0], random.uniform(0.2, 0.5), {}
    else:
        A, B = np.eye(3, k=1) - np.diag(random.uniform(-0.3, 1, 3)), np.eye(3, 1, -2) * random.uniform(0.5, 2)
        named = {"r": random.uniform(0.5, 1)}
        x0, task = (
            np.r_[random.uniform(-0.3, 0.3), 0, 0],
            {"reference.output": [[1, 0, 0]], "reference.values": [[1.1]]},
        )
    errors = {"A": 0.3 * np.abs(np.diag(np.diag(A))), "B": 0.3 * B}
    problem = {f"plant.parameters.{name}": value for name, value in named.items()}
    for name, true in (("A", A), ("B", B)):
        guess = true + 0.999 * errors[name] * random.choice([-1, 1], true.shape)
        problem |= {f"plant.{name}": true, f"prior.{name}": guess, f"prior.{name}_error": errors[name]}
    return (
        problem
        | task
        | {
            "plant.x0": x0,
            "plant.input_limit": random.uniform(3, 30),
            "disturbance.amplitude": random.integers(2) * B @ random.uniform(-0.2, 0.2, B.shape[1]),
            "disturbance.start": random.uniform(0, 3),
            "simulation.duration": 15.0,
            "simulation.seed": int(random.integers(2**31)),
        }
    )
