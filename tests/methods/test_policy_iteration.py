"""Policy iteration from data, against published gains and SciPy's."""

import numpy as np
import pytest
from method_cases import summary
from scipy.linalg import solve_continuous_are

import sqjax
from benchmarks.campaigns import methods
from benchmarks.campaigns.problems import Structure

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

LEARNER = {"learner": {"kind": "policy-iteration"}, "exploration": None}
UNSTABLE = sqjax.example("paper").replace(LEARNER | {"safe_set": None, "safety": None, "prior.B": [0, 1]})


def test_it_gives_the_published_gain_of_the_diesel_engine():
    """Jiang and Jiang, Automatica 48, 2012."""
    published = [
        [-0.7952, -0.0684, -0.0726, 0.0242, -0.0488, -0.0002],
        [1.6511, 0.1098, 0.0975, 0.0601, 0.0213, 0.0002],
    ]
    found = summary(sqjax.example("diesel-engine"), LEARNER | {"cost": {"M": [1, 1, 0.1, 0.1, 0.1, 0.1]}})
    assert found.status == "ok" and found.gain_error_estimate < 1e-3
    np.testing.assert_allclose(found.gain, published, atol=1e-4)


@pytest.mark.parametrize("guess", [[0, 1], [3, -2]], ids=["B", "a wrong B"])
def test_from_a_stabilising_gain_it_needs_neither_a_nor_b(guess):
    scenario = UNSTABLE.replace({"learner.actor0": [-3, -5], "prior.B": guess})
    run = sqjax.run(scenario, samples=0)
    P = solve_continuous_are(scenario.plant.A, scenario.plant.B, *scenario.cost_matrices())
    assert run.diagnostics.first_gain_stabilises
    np.testing.assert_allclose(run.diagnostics.value_matrix, P, rtol=1e-6)
    np.testing.assert_allclose(run.summary.gain, 10 * P[1:], rtol=1e-6)


@pytest.mark.parametrize("first", [[-1.0, -5.0], [0.0, 0.0]], ids=["drifts", "diverges"])
def test_it_says_when_it_has_no_stabilising_first_gain(first):
    with pytest.warns(sqjax.SqjaxWarning, match="no stabilising first gain"):
        run = sqjax.run(UNSTABLE.replace({"learner.actor0": first}), samples=0)
    assert not run.diagnostics.first_gain_stabilises and run.summary.gain_error_estimate == 1
    np.testing.assert_array_equal(run.summary.gain, -np.array([first]))


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_on_drawn_plants_it_is_right_or_says_that_it_is_not(noise):
    _, rates = methods.on_linear_plants("policy-iteration", Structure(3, 1), noise, runs=8, seed=0)
    right, stable = rates["within 10%"]
    assert rates["wrong by more, not warned"] == (0, 8) and stable > 3 and (noise > 0 or right == stable)
