"""A drawn problem gets the same verdict in other units of time, state and input, and in another order."""

import numpy as np
import pytest

import sqjax

SETS = ("ball", "ellipsoid", "box", "faces")


def draw(seed):
    """Plain numbers, of order one."""
    random = np.random.default_rng(seed)
    n, kind = int(random.integers(1, 5)), SETS[seed % len(SETS)]
    m = n if kind == "faces" else int(random.integers(1, min(n, 2) + 1))
    A = random.normal(size=(n, n)) * random.choice([0.3, 1]) - random.uniform(0, 2) * np.eye(n)
    root = np.eye(n) + 0.3 * random.normal(size=(n, n)) * (kind == "ellipsoid")

    def sometimes(value):
        return value if random.random() < 0.5 else None

    hold = sometimes(10 ** random.uniform(-3, -1))
    return {
        "kind": kind,
        "filter": str(random.choice(["safeguard", "kkt"])),
        "learner": str(random.choice(["identify", "lqr"])),
        "target": sometimes("continuous"),
        "A": A,
        "B": random.normal(size=(n, m)),
        "S": root.T @ root,
        "sides": random.uniform(0.5, 2, (2, n)),
        "x0": random.uniform(-0.1, 0.1, n),
        "A_error": random.uniform(0, 0.15, (n, n)) * np.abs(A),
        "limit": sometimes(10 ** random.uniform(0, 1.5, m)),
        "push": sometimes(10 ** random.uniform(-2, -0.5, n)),
        "offset": sometimes(10 ** random.uniform(-6, -1) * random.normal(size=n)),
        "hold": hold,
        "noise": hold and sometimes(10 ** random.uniform(-4, -1.5, n)),
        "set point": sometimes(random.uniform(-1.5, 1.5)),
    }


def restated(problem, *, time=1.0, states=(1.0,), inputs=(1.0,), order=1):
    """The scenario in which each time, state and input is so many times as large a number."""
    p, (n, m) = problem, problem["B"].shape
    T, U = np.diag(np.resize(states, n))[::order], np.resize(inputs, m)
    back = np.linalg.inv(T)

    def scaled(name, factor):
        return None if p[name] is None else np.dot(factor, p[name])

    A = T @ p["A"] @ back / time
    safe_set = {"kind": "box", "lower": -T @ p["sides"][0], "upper": T @ p["sides"][1]}
    if p["kind"] in ("ball", "ellipsoid"):
        safe_set = {"kind": "ellipsoid", "S": back.T @ p["S"] @ back}
    if p["kind"] == "ball" and states == (1.0,):
        safe_set = {"kind": "ball", "radius": 1.0}
    plant = {"A": A, "B": T @ p["B"] / U / time, "x0": T @ p["x0"]}
    changes = {
        "plant.input_limit": scaled("limit", np.diag(U)),
        "plant.offset": scaled("offset", T / time),
        "prior": {"A": A, "A_error": T @ p["A_error"] @ back / time} if p["kind"] == "box" else None,
        "disturbance": None if p["push"] is None else {"kind": "step", "amplitude": scaled("push", T / time)},
        "simulation.sample_time": scaled("hold", time),
        "noise.std": scaled("noise", T),
        "learner.target": p["hold"] and p["target"],
        "reference": p["set point"] and {"output": back[:1], "values": [p["set point"]]},
    }
    tables = {
        "plant": plant,
        "cost": {"M": back.T @ back / time, "R": np.diag(U**-2.0) / time},
        "safe_set": safe_set,
        "safety": {"kind": p["filter"]},
        "learner": {"kind": p["learner"]},
        "simulation": {"duration": 20 * time},
    }
    return sqjax.load_scenario(tables).replace({key: one for key, one in changes.items() if one is not None})


def verdict(scenario):
    report = sqjax.check(scenario)
    return report.certified, report.S is None, len(report.problems), len(report.warnings)


CHANGES = [
    {"time": 1 / 3600},
    {"time": 1000.0},
    {"states": (1e-3, 1e4, 1.0), "inputs": (1e4, 1e-3)},
    {"order": -1},
]


@pytest.mark.parametrize("seed", range(12))
def test_units_and_order_do_not_change_the_verdict(seed):
    problem = draw(seed)
    plain = verdict(restated(problem))
    assert [verdict(restated(problem, **change)) for change in CHANGES] == [plain] * len(CHANGES)
