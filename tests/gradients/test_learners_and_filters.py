"""Slopes agree with central differences under each learner and each filter, by each route."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gradient_probe import quick_jit

import sqjax
from sqjax._build.blueprint import make_blueprint
from sqjax._run.sensitivity import _cost, checked_nudges
from sqjax._runtime.gradients import jacobians

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")]

A = [[-0.0015, 0.001], [0.00333, -0.00333]]
# The input saturates, and then the limit of 2 binds.
HEATER = sqjax.load_scenario(
    {
        "plant": {"A": A, "B": [0, 0.000333], "x0": [-8, -7], "input_limit": 500},
        "prior": {"A": A, "A_error": [[0.0003, 0.0002], [0.00067, 0.00067]]},
        "safe_set": {"kind": "box", "lower": [-20, -20], "upper": [2, 3]},
        "cost": {"M": [1, 0.01], "R": 1e-4},
        "safety": {"kind": "predictive"},
        "simulation": {"duration": 3000, "sample_time": 20},
    }
)
BALL = sqjax.load_scenario(
    {
        "plant": {"A": [[0, 1], [1.6, 2.8]], "B": [0, 1], "x0": [0.6, 0.5]},
        "cost": {"R": 0.1},
        "safe_set": {"kind": "ball", "radius": 1.5},
        "simulation": {"duration": 3.07, "rtol": 1e-10},
    }
)
HELD, NOISY = {"simulation.sample_time": 0.01}, {"noise.std": 0.003}
KEYS = ["plant.x0[1]", "plant.A[1,0]", "cost.R"]


@pytest.mark.parametrize(
    ("scenario", "changes"),
    [
        pytest.param(HEATER, {}, id="identify-predictive"),
        pytest.param(HEATER, NOISY | {"learner.kind": "value-iteration"}, id="value-iteration-predictive"),
        pytest.param(HEATER, {"learner.kind": "lqr"}, id="lqr-predictive"),
        pytest.param(BALL, HELD | NOISY | {"safety.kind": "kkt"}, id="identify-kkt"),
        pytest.param(BALL, {}, id="identify-safeguard"),
        pytest.param(BALL, HELD | {"learner.kind": "paper"}, id="paper-safeguard"),
        pytest.param(BALL, {"learner.kind": "lqr", "safety.kind": "kkt"}, id="lqr-kkt"),
    ],
)
def test_sensitivity(scenario, changes):
    scenario = scenario.replace(changes)
    with jax.enable_x64(True):
        blueprint = make_blueprint(scenario)
        nudges = checked_nudges(scenario, blueprint, KEYS)
        steps = np.diag([1e-4 * abs(float(blueprint.value(key))) for key in KEYS])

    def cost(shift):  # by the program that `sensitivity` compiles
        return jacobians(blueprint, nudges, shift[None], {}, _cost, short=True)[0].item()

    differences = [(cost(step) - cost(-step)) / (2 * step.sum()) for step in steps]
    slopes = jacobians(blueprint, nudges, np.zeros((1, 3)), {}, _cost, short=True)[1][0, 0]
    np.testing.assert_allclose(slopes, differences, rtol=1e-3)


@pytest.mark.parametrize("few", [12, 0], ids=["forward", "reverse"])
def test_a_batch_of_gradients_under_the_predictive_filter(few, monkeypatch):
    monkeypatch.setattr("sqjax._engine.adjoint.few_numbers.FEW_NUMBERS", few)
    with jax.enable_x64(True):
        loop = sqjax.closed_loop(HEATER)

        def cost(x0):
            summary = sqjax.simulate(eqx.tree_at(lambda loop: loop.plant.x0, loop, x0)).summary
            return summary.cost, summary.filter_time

        starts = HEATER.plant.x0 + jnp.array([[0, 0], [0, 1e-4], [0, -1e-4]])
        (costs, acting), slopes = quick_jit(jax.vmap(jax.value_and_grad(cost, has_aux=True)))(starts)
    assert acting[0] > 0
    assert float(slopes[0, 1]) == pytest.approx(float(costs[1] - costs[2]) / 2e-4, rel=1e-3)
