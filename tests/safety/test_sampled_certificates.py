"""No certified run is unsafe, on drawn problems that are sampled, disturbed and noisy."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import sqjax
from sqjax._build.blueprint import make_blueprint
from sqjax._runtime.batches import run_batch

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

SAMPLE_TIME = 0.01


def draw_problem(rng, kind):
    """Wild units, a gain that may well push outwards, and a barrier of any strength. Each effect in a sample
    runs from harmless to a large share of the set. The clock is shared, so that all make one batch."""

    def share(least, most):
        return 10 ** rng.uniform(np.log10(least), np.log10(most))

    A, B = rng.normal(size=(3, 3)) * share(1e-3, 0.1) / SAMPLE_TIME, rng.normal(size=(3, 2))
    unit, x = 10 ** rng.uniform(-2, 2, 3), rng.normal(size=3)
    disturbance = share(1e-3, 0.3) / SAMPLE_TIME * rng.random(3)
    if kind == "ellipsoid":
        B[2] = 0
        P = solve_continuous_are(A, B * np.abs(A).max(), np.eye(3), np.eye(2))
        P /= np.linalg.eigvalsh(P)[0]
        safe_set, level = {"S": P / np.outer(unit, unit)}, np.sqrt(x @ P @ x)
        disturbance[2] *= 0.01
    else:
        lower, upper = -rng.uniform(0.5, 2, 3), rng.uniform(0.5, 2, 3)
        safe_set, level = {"lower": lower * unit, "upper": upper * unit}, np.max([x / lower, x / upper])
        A[2, 2], B[2] = -6 * np.abs(A).max(), 0
        disturbance[2] *= 0.01
    tables = {
        "plant": {
            "A": unit[:, None] * A / unit,
            "B": unit[:, None] * B,
            "x0": unit * x / level * rng.uniform(0, 0.99),
            "input_limit": rng.choice([np.inf, share(0.03, 3) / SAMPLE_TIME]),
        },
        "cost": {"M": unit**-2, "R": 10 ** rng.uniform(-1, 1, 2)},
        "safe_set": {"kind": kind, **safe_set},
        "safety": {"barrier": "log" if kind == "box" else "reciprocal", "gain": share(1e-8, 1e2)},
        "learner": {"kind": "fixed", "gain": rng.normal(size=(2, 3)) / unit * share(1e-2, 0.5) / SAMPLE_TIME},
        "exploration": {"amplitude": share(1e-4, 0.1) / SAMPLE_TIME, "until": 4},
        "disturbance": {"kind": "random", "amplitude": unit * disturbance, "hold": 0.07},
        "noise": {"std": unit * share(1e-4, 0.05) * rng.random(3)},
        "simulation": {"duration": 4, "sample_time": SAMPLE_TIME, "seed": int(rng.integers(2**30))},
    }
    return sqjax.load_scenario(tables)


def margins(scenarios):
    numbers = [scenario.numbers() for scenario in scenarios]
    columns = {key: np.stack([one[key] for one in numbers]) for key in numbers[0]}
    varied = {key: column for key, column in columns.items() if (column != column[0]).any()}
    summary = run_batch(make_blueprint(scenarios[0]), varied).summary
    return np.where(summary.failure == 0, summary.min_margin, -1.0)


@pytest.mark.parametrize("kind", ["ellipsoid", "box"])
def test_no_certified_run_is_unsafe(kind):
    rng = np.random.default_rng(0)
    scenarios = [draw_problem(rng, kind) for _ in range(160)]
    certified = np.array([sqjax.check(scenario).certified for scenario in scenarios])
    safe = margins(scenarios) > 0
    assert safe[certified].all()
    # The draws lie on both sides of the verdict, and of the truth.
    assert certified.sum() >= 15
    assert (~safe).sum() >= 15
