"""Plants on which the default learner once went wrong, and what its defaults cost."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from arm import error
from scipy.linalg import solve_continuous_are

import sqjax

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

PAPER = {
    "plant": {"A": [[0, 1], [1.6, 2.8]], "B": [0, 1], "x0": [1, 1]},
    "cost": {"M": [[1, 0], [0, 1]], "R": 0.1},
    "safe_set": {"kind": "ball", "radius": 1.5},
}


def true_error(run):
    plant, (M, R) = run.scenario.plant, run.scenario.cost_matrices()
    return error(
        run.summary.gain,
        np.linalg.solve(R, plant.B.T @ scipy.linalg.solve_continuous_are(plant.A, plant.B, M, R)),
    )


def test_the_readmes_example_costs_little_more_than_its_optimum():
    run = sqjax.run(PAPER)
    assert run.summary.cost <= 1.2 * 1.635378 and run.summary.peak_input < 30
    assert true_error(run) < 1e-8 and not run.warnings


@pytest.mark.parametrize(
    ("changes", "blamed"),
    [
        ({"safety.gain": 0.3}, "the safety filter"),
        ({"exploration": {"amplitude": 1.0, "until": 20}, "plant.x0": [0.3, 0.3]}, "the exploration"),
    ],
)
def test_a_high_cost_is_put_down_to_its_term(changes, blamed):
    stated = {"safety.gain": 1e-3, "exploration": {"amplitude": 0.01, "until": 1}}
    run = sqjax.run(sqjax.load_scenario(PAPER, set=stated | changes))
    assert any(f"because of {blamed}" in text for text in run.warnings)
    # Under the optimal gain, the excess is the integral of v'Rv / 2 for what is added to it.
    excess = run.diagnostics.exploration_cost + run.diagnostics.safety_cost
    assert run.summary.cost - run.summary.optimal_cost == pytest.approx(excess, rel=0.35)


def test_process_noise_does_not_bias_the_gain():
    changes = {"plant.x0": [0.5, 0.5], "disturbance": {"kind": "random", "amplitude": [0, 2], "hold": 0.025}}
    for seed, hold in enumerate((0.025, 0.3)):
        more = {"simulation": {"duration": 200, "seed": seed}, "disturbance.hold": hold}
        run = sqjax.run(sqjax.load_scenario(PAPER, set=changes | more), samples=0)
        assert true_error(run) < min(0.1, 3 * run.summary.gain_error_estimate)


def test_a_stiff_motor_is_learnt():
    plant = {"A": [[0, 1, 0], [0, -1, 1e4], [0, -1.5e4, -2e6]], "B": [0, 0, 5e5]}
    assert true_error(sqjax.run({"plant": plant, "simulation": {"duration": 10}}, samples=0)) < 1e-6


def test_a_stable_plant_whose_fast_modes_cannot_be_excited_stays_stable():
    rates = [2, 20, 2000, 4000, 6000, 8000]
    A = scipy.linalg.block_diag(*(rate * np.array([[-0.1, 1], [-1, -0.1]]) for rate in rates))
    run = sqjax.run({"plant": {"A": A, "B": np.kron([1, 1000, 10, 10, 10, 10], [0, 1])}}, samples=0)
    assert run.summary.status == "ok"
    assert np.linalg.eigvals(A - run.scenario.plant.B @ run.summary.gain).real.max() < 0
    assert true_error(run) < 0.05 or any("not been learnt" in text for text in run.warnings)


def test_the_error_estimate_can_be_trusted(tmp_path, capsys):
    study = runpy.run_path(str(Path(__file__).parents[2] / "sweeps" / "noise_and_offsets.py"))
    results = study["main"](["--plants", "paper", "--seeds", "4", "--out", str(tmp_path / "estimate.png")])
    _, within, missed, needless = study["figures"](list(results.values()))
    assert within >= 0.9 and missed <= 0.02 and needless <= 0.25
    assert "| all | 24 |" in capsys.readouterr().out and (tmp_path / "estimate.png").stat().st_size


@pytest.mark.slow
def test_a_plant_that_is_large_enough_for_lapack_is_learnt_exactly():
    n, m, generator = 50, 12, np.random.default_rng(0)
    S, B = generator.normal(size=(n, n)), generator.normal(size=(n, m))
    A = 3 * (S - S.T) / np.sqrt(n) - np.diag(np.linspace(0.5, 3, n))
    run = sqjax.run({"plant": {"A": A, "B": B, "x0": generator.normal(size=n)}}, samples=0)
    np.testing.assert_allclose(
        run.summary.gain, B.T @ solve_continuous_are(A, B, np.eye(n), np.eye(m)), atol=1e-6
    )
