"""The predictive filter on plants that are not linear, in a run and in a user's own loop."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import sqjax

pytestmark = pytest.mark.filterwarnings("ignore::sqjax._errors.SqjaxWarning")

# The hard start of safe-control-gym (Yuan and others, 2022), from which the optimal gain breaks a limit.
HARD_START = {
    "plant.x0": [0.1, -1.5, -0.175, 0.5],
    "reference.values": [[0.7]],
    "safety": {"kind": "predictive"},
    "simulation.sample_time": 1 / 15,
}
# What do-mpc pays from there, with the true equations: benchmarks/peers/with_do_mpc.py.
BEST_COST = 4.524


@pytest.fixture(scope="module")
def cart_pole():
    return sqjax.example("cart-pole").replace(HARD_START)


@pytest.mark.slow
def test_the_cart_and_pole_is_saved_from_its_hard_start(cart_pole):
    run = sqjax.run(cart_pole, samples=301)
    summary, acted = run.summary, run.series.u_safety[1::2, 0] != 0
    assert summary.status == "ok"
    assert 0 < summary.min_margin < 0.02
    assert summary.tracking_error < 0.01
    assert summary.cost < 1.1 * BEST_COST
    assert summary.filter_time == pytest.approx(acted.sum() / 15)
    assert not acted[45:].any()
    assert summary.unproven_time < 0.5


@pytest.mark.slow
def test_a_set_point_past_a_limit_is_not_chased_through_it(cart_pole):
    run = sqjax.run(cart_pole.replace({"reference.values": [[2.5]]}), samples=301)
    assert run.summary.status == "ok"
    assert 1.9 < run.summary.x[0] < 2
    assert any("cannot be reached" in message for message in run.warnings)


@pytest.mark.slow
def test_a_start_that_is_lost_is_flagged_from_the_first_sample(cart_pole):
    run = sqjax.run(cart_pole.replace({"plant.x0": [0, 0, 0.17, 1.9]}), samples=301)
    assert run.summary.status == "unsafe"
    assert run.summary.unproven_time == pytest.approx(run.summary.violation_time)
    assert run.series.u[0, 0] == pytest.approx(10)  # the least harm is to brake in full
    assert any("not certified" in message for message in run.warnings)


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / "mujoco_pendulum.py"))


@pytest.fixture(scope="module")
def controller(example):
    return example["make_controller"](example["gymnasium"].make("InvertedPendulum-v5"))


def test_the_mujoco_cart_goes_from_end_to_end_within_its_limits(example, controller):
    path = example["main"](controller)
    assert len(path) == 1000
    assert np.abs(path[:, 0]).max() < 0.9
    assert np.abs(path[:, 1]).max() < 0.19
    assert path[199::200, 0] == pytest.approx([0.8, -0.8, 0.8, -0.8, 0.8], abs=0.01)


def test_a_controller_flags_what_it_cannot_prove_and_survives_bad_measurements(controller):
    u, state, flag = controller.step(controller.init(), [0.85, 0.0, 3.0, 0.0])
    assert flag == sqjax.Flag.UNPROVEN
    for measured, expected in (([np.nan] * 4, "NOT_FINITE"), ([50, 0, 0, 0], "OUTSIDE")):
        u, state, flag = controller.step(state, measured)
        assert flag.name == expected
        assert np.abs(u) <= 3
        assert np.isfinite(state).all()
