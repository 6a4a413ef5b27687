"""Drawn learning problems, and the same problems in other units.

A and B have normal entries, with the slowest pole moved to between -1 and 0.5, and every mode steerable. The
controller has a guess of B within 30% and none of A. x0 is within ±1, M = I, and R is from 0.1 to 3. A run
lasts 30 s at 100 Hz. Sensors and the predictive filter need a prior, which is then within 20% of A.
"""

import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
import xarray

import sqjax

DURATION, SAMPLE_TIME = 30.0, 0.01
# The least singular value of [A - pole I, B], and of its counterpart for the sensors.
_STEERABLE = 0.15

Problem = dict[str, Any]
Tables = dict[str, dict[str, Any]]


class Structure(NamedTuple):
    """What is compiled once."""

    states: int
    inputs: int
    safety: str = "none"
    sensors: int | None = None  # how many of the states are measured, if not all

    def __str__(self) -> str:
        hidden = "" if self.sensors is None else f", {self.states - self.sensors} hidden"
        return f"n = {self.states}, m = {self.inputs}{hidden}" + f", {self.safety}" * (self.safety != "none")


def draw(structure: Structure, random: np.random.Generator, noise: float, offset: float = 0.0) -> Problem:
    """A problem's numbers, by key. Each entry of the plant's offset is within ±`offset`."""
    n, m, p = structure.states, structure.inputs, structure.sensors or structure.states
    A, B = _plant(n, m, p, random)
    problem = {
        "plant.A": A,
        "plant.B": B,
        "plant.offset": offset * random.uniform(-1, 1, n),
        "plant.x0": random.uniform(-1, 1, n),
        "prior.B": B * random.uniform(0.7, 1.3, B.shape),
        "cost.M": np.eye(n),
        "cost.R": 10 ** random.uniform(-1, 0.5) * np.eye(m),
        "noise.std": np.full(p, noise),
        "simulation.duration": DURATION,
        "simulation.sample_time": SAMPLE_TIME * (5 if structure.safety == "predictive" else 1),
        "simulation.seed": int(random.integers(2**31)),
    }
    if structure.sensors is not None or structure.safety == "predictive":
        # The rows of the hidden states are known, which fixes what those states mean.
        unknown = (np.arange(n) < p)[:, None] & (np.arange(n) < p)
        problem["prior.A_error"], problem["prior.B_error"] = (
            0.2 * np.abs(A) * unknown,
            0.2 * np.abs(B) * unknown[:, :1],
        )
        for name, true in (("A", A), ("B", B)):
            error = problem[f"prior.{name}_error"]
            problem[f"prior.{name}"] = true + error * random.uniform(-1, 1, error.shape)
    if structure.sensors is not None:
        problem["sensors.C"] = np.eye(p, n)
    if structure.safety == "predictive":
        problem |= {"safe_set.lower": np.full(n, -3.0), "safe_set.upper": np.full(n, 3.0)}
    elif structure.safety != "none":
        problem["safe_set.S"] = _invariant_set(problem)
    return problem


def _plant(n: int, m: int, p: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    while True:
        A, B = random.normal(size=(n, n)), random.normal(size=(n, m))
        A += (random.uniform(-1, 0.5) - np.linalg.eigvals(A).real.max()) * np.eye(n)
        pencils = A - np.linalg.eigvals(A)[:, None, None] * np.eye(n)
        steered = np.concatenate([pencils, np.broadcast_to(B, (n, n, m))], axis=2)
        seen = np.concatenate([pencils, np.broadcast_to(np.eye(p, n), (n, p, n))], axis=1)
        if min(np.linalg.svd(one, compute_uv=False).min() for one in (steered, seen)) > _STEERABLE:
            return A, B


def _invariant_set(problem: Problem) -> np.ndarray:
    """A level set of the optimal cost, which some input keeps. The start is halfway to its boundary."""
    from scipy.linalg import solve_continuous_are

    P = solve_continuous_are(*(problem[key] for key in ("plant.A", "plant.B", "cost.M", "cost.R")))
    return P / (4 * max(problem["plant.x0"] @ P @ problem["plant.x0"], np.trace(P) / 10))


def restated(problem: Problem, states: np.ndarray, inputs: np.ndarray, time: float) -> Problem:
    """The same problem for x' = `states` @ x, u' = `inputs` * u and t' = `time` * t. It has the same cost.

    `states` has one positive entry in each row and column.
    """
    back, sizes = np.linalg.inv(states), np.abs(states)
    rules = {
        ("plant.A", "prior.A", "prior.A_error"): lambda A: states @ A @ back / time,
        ("plant.B", "prior.B", "prior.B_error"): lambda B: states @ B / inputs / time,
        ("plant.offset",): lambda d: states @ d / time,
        ("plant.x0", "safe_set.lower", "safe_set.upper"): lambda x: states @ x,
        ("cost.M",): lambda M: back.T @ M @ back / time,
        ("cost.R",): lambda R: R / np.outer(inputs, inputs) / time,
        ("safe_set.S",): lambda S: back.T @ S @ back,
        ("sensors.C",): lambda C: C @ back,
        ("noise.std",): lambda std: std if "sensors.C" in problem else sizes @ std,
        ("simulation.duration", "simulation.sample_time"): lambda t: t * time,
    }
    return problem | {
        key: rule(problem[key]) for keys, rule in rules.items() for key in keys if key in problem
    }


def simulate(structure: Structure, problems: list[Problem], learner: str = "identify") -> xarray.Dataset:
    choices = {"safety.kind": structure.safety, "learner.kind": learner}
    if structure.safety != "none":
        choices["safe_set.kind"] = "box" if structure.safety == "predictive" else "ellipsoid"
    return sweep_over(problems, tables_of(choices | problems[0]))


def tables_of(problem: Problem) -> Tables:
    tables: Tables = {}
    for key, value in problem.items():
        *path, name = key.split(".")
        functools.reduce(lambda table, step: table.setdefault(step, {}), path, tables)[name] = value
    return tables


def sweep_over(problems: list[Problem], tables: Tables) -> xarray.Dataset:
    """One run for each problem, whose numbers replace those of the `tables`."""
    columns = {key: np.array([problem[key] for problem in problems]) for key in problems[0]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sqjax.SqjaxWarning)  # The rates count the runs that they speak of.
        return sqjax.sweep(tables, axes={"problem": columns}, progress=False)
