"""Every bundled example goes through every way of running it, and those agree."""

import numpy as np
import pytest

import sqjax
from sqjax._scenario.load import example_names

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")]

KEY, STEP = "learner.actor_gain", 0.02
# A cost is integrated to about 1e-7, and a first gain from exact data moves it by up to 3e-6 more.
AGREEMENT = 1e-5


@pytest.mark.parametrize("name", example_names())
def test_an_example_is_checked_run_swept_and_differentiated(name):
    scenario = sqjax.example(name)
    report, run = sqjax.check(scenario), sqjax.run(scenario, samples=0)
    assert report.certified or scenario.safe_set is None
    assert run.summary.status == "ok"

    # Twelve runs share a clock. Their starts differ in the last digits.
    gain = float(run.settings[KEY])
    starts = scenario.plant.x0 * (1 + 1e-15 * np.arange(4))[:, None]
    axes = {KEY: gain * np.array([1 - STEP, 1, 1 + STEP]), "plant.x0": starts}
    costs = sqjax.sweep(scenario, axes=axes, progress=False).cost.values
    np.testing.assert_allclose(costs[1], run.summary.cost, rtol=AGREEMENT)

    change = sqjax.sensitivity(scenario, KEY)[KEY] * 2 * STEP * gain
    # A central difference errs by the order of the step's square, and by the error of the costs.
    assert change == pytest.approx(np.mean(costs[2] - costs[0]), rel=0.02, abs=AGREEMENT * run.summary.cost)


@pytest.mark.parametrize(
    "name", [name for name in example_names() if sqjax.example(name).simulation.sample_time is not None]
)
def test_a_sampled_example_makes_a_controller_whose_first_input_is_the_run_s(name):
    scenario = sqjax.example(name)
    controller = sqjax.Controller(scenario)
    u, _, flag = controller.step(controller.init(), scenario.plant.x0)
    assert flag == sqjax.Flag.OK
    np.testing.assert_allclose(u, sqjax.run(scenario, samples=2).series.u[0], rtol=1e-7)
