"""The predictive filter's proofs against simulated runs, on drawn problems.

Each problem asks for a set point at 95% of a limit. The true plant is anywhere in its prior, and half the
time at a corner. A quarter have exact sensors, and the rest noise of 0.5 to 2.5% of that limit. A fifth have
no disturbance, and the rest one of the stated size, on any states, of either sign, from any time on.
"""

from typing import NamedTuple

import numpy as np
import xarray

from benchmarks.campaigns.problems import Problem, Tables, sweep_over, tables_of

SET_POINT, DURATION, SAMPLE_TIME = 0.95, 10.0, 0.05
# A run that gets this far towards the limit has not been kept safe by standing still.
NEAR = 0.7


class Structure(NamedTuple):
    """What is compiled once."""

    states: int
    inputs: int
    disturbance: str
    safe_set: str = "box"
    sensors: int | None = None  # how many mixes of the states are measured, if not each state


STRUCTURES = (
    Structure(2, 1, "step"),
    Structure(1, 1, "sine"),
    Structure(3, 2, "random", "polytope"),
    Structure(4, 2, "step", sensors=4),
    Structure(3, 1, "sine", sensors=2),
    Structure(6, 3, "step"),
    Structure(8, 4, "random"),
)


def draw(structure: Structure, random: np.random.Generator) -> Problem:
    """A problem's numbers, by key."""
    n, m = structure.states, structure.inputs
    A, B, x, u = _plant(n, m, random)
    A_error, B_error = random.uniform(0.03, 0.15) * np.abs(A), random.uniform(0, 0.08) * np.abs(B)
    at_corner = random.random() < 0.5

    def within(error: np.ndarray) -> np.ndarray:
        shares = random.uniform(-1, 1, error.shape)
        return error * (0.999 * np.sign(shares) if at_corner else shares)

    lower, upper = random.uniform(2, 4, (2, n)) * np.maximum(np.abs(x), 1)
    lower[0], upper[0] = random.uniform(1, 2), 1
    pushed = (random.random(n) < 0.5) | (np.arange(n) == random.integers(n))
    amplitude = pushed * random.uniform(-0.3, 0.3, n) * (random.random() < 0.8)
    noise = random.uniform(0.005, 0.025) * (random.random() < 0.75)
    problem = {
        "plant.A": A + within(A_error),
        "plant.B": B + within(B_error),
        "plant.x0": random.uniform(-0.3, 0.3, n),
        "plant.input_limit": random.uniform(3, 5, m) * np.maximum(np.abs(u), 1),
        "prior.A": A,
        "prior.A_error": A_error,
        "prior.B": B,
        "prior.B_error": B_error,
        "cost.M": np.eye(n),
        "cost.R": 10 ** random.uniform(-1.5, 0) * np.eye(m),
        "reference.output": np.eye(1, n),
        "reference.values": np.array([[SET_POINT]]),
        "disturbance.amplitude": amplitude,
        "noise.std": np.full(structure.sensors or n, noise),
        "simulation.duration": DURATION,
        "simulation.sample_time": SAMPLE_TIME,
        "simulation.seed": int(random.integers(2**31)),
    }
    if structure.safe_set == "box":
        problem |= {"safe_set.lower": -lower, "safe_set.upper": upper}
    else:
        slanted = random.normal(size=n)
        room = max(slanted @ x / SET_POINT, np.linalg.norm(slanted))
        F = np.vstack([np.eye(n), -np.eye(n), slanted])
        problem |= {"safe_set.F": F, "safe_set.g": np.r_[upper, lower, room]}
    if structure.sensors is not None:
        problem["sensors.C"] = np.eye(structure.sensors, n) + 0.15 * random.normal(
            size=(structure.sensors, n)
        )
    if structure.disturbance == "random":
        return problem | {"disturbance.hold": random.choice([0.1, 0.5, 2.0])}
    if structure.disturbance == "sine":
        problem["disturbance.frequency"] = 10 ** random.uniform(-0.3, 1.3)
    return problem | {"disturbance.start": random.uniform(0, 0.8 * DURATION)}


def _plant(n: int, m: int, random: np.random.Generator) -> tuple[np.ndarray, ...]:
    """A, B, and the steady state and input of the set point.

    The slowest pole is between -1.5 and 0.3. Plants that are all but impossible to steer are drawn again.
    """
    while True:
        A, B = random.normal(size=(n, n)) / np.sqrt(n), random.normal(size=(n, m))
        A += (random.uniform(-1.5, 0.3) - np.linalg.eigvals(A).real.max()) * np.eye(n)
        steady = np.linalg.pinv(np.vstack([np.hstack([A, B]), np.eye(1, n + m)]))[:, -1] * SET_POINT
        pencils = [np.hstack([A - pole * np.eye(n), B]) for pole in np.linalg.eigvals(A)]
        if np.abs(steady).max() < 2 and np.linalg.svd(pencils, compute_uv=False).min() > 0.3:
            return A, B, steady[:n], steady[n:]


def tables(structure: Structure, problem: Problem) -> Tables:
    shared = {
        "safety.kind": "predictive",
        "safe_set.kind": structure.safe_set,
        "disturbance.kind": structure.disturbance,
        "reference.times": [0.0],
    }
    return tables_of(shared | problem)


def simulate(structure: Structure, problems: list[Problem]) -> xarray.Dataset:
    return sweep_over(problems, tables(structure, problems[0]))


def campaign(
    runs: int, seed: int, structures: tuple[Structure, ...] = STRUCTURES
) -> dict[str, tuple[int, int]]:
    """(count, out of) for each rate. The runs are shared evenly among the structures."""
    random, rates = np.random.default_rng(seed), {}
    for structure, share in zip(structures, np.array_split(np.arange(runs), len(structures)), strict=True):
        if share.size:
            results = simulate(structure, [draw(structure, random) for _ in share])
            for name, held in _outcomes(structure, results).items():
                count, out_of = rates.get(name, (0, 0))
                rates[name] = count + int(held.sum()), out_of + held.size
    return rates


def _outcomes(structure: Structure, results: xarray.Dataset) -> dict[str, np.ndarray]:
    is_unsafe, unproven = results.status.values != "ok", results.unproven_time.values
    if (structure.sensors or structure.states) < structure.states:
        # The first samples have no proof, since they do not tell the state.
        is_proven = unproven < results.end_time.values / 5
        return {
            "hidden states: proven for four fifths of the run": is_proven,
            "hidden states: so proven, but unsafe": is_unsafe[is_proven],
        }
    is_proven = unproven == 0
    return {
        "proven throughout": is_proven,
        "proven, but unsafe": is_unsafe[is_proven],
        f"proven, and {NEAR:.0%} of the way to a limit or more": results.min_margin.values[is_proven]
        < 1 - NEAR,
        "not proven, and unsafe": is_unsafe[~is_proven],
    }
