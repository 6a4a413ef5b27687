"""Operating points, uneven input limits and set points, on linear plants."""

import numpy as np
import pytest
from arm import STEP, A, B, M, R, arm, held, one_by_one
from scipy.linalg import solve_continuous_are

import sqjax

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

X, U = np.array([20.0, -3.0]), 100.0
STEPS = {"reference": {"output": [[1, 0]], "times": [1, 10], "values": [0.2, -0.1]}}
LOAD = {"disturbance": {"kind": "step", "amplitude": [0, 1.0], "start": 4}, "noise": None}


def moved(changes=()):
    """The arm in coordinates whose origin is far from its operating point."""
    shifted = {
        "operating_point": {"x": X, "u": U},
        "plant.x0": X + np.array([0.2, 0]),
        "plant.input_limit": None,
        "plant.input_lower": U - 4,
        "plant.input_upper": U + 4,
        "safe_set.lower": X - np.array([0.4, 2]),
        "safe_set.upper": X + np.array([0.4, 2]),
        "reference": {**STEPS["reference"], "values": X[0] + np.array([0.2, -0.1])},
    }
    return arm({**LOAD, **shifted, **dict(changes)})


def test_a_set_point_is_reached_with_a_wrong_model_and_a_load():
    (run,) = one_by_one(moved(), [{}])
    assert run.summary.status == "ok" and run.summary.tracking_error < 1e-6
    assert run.series.x[99, 0] == pytest.approx(20.2, abs=1e-3)


def test_a_run_is_the_same_in_any_coordinates():
    fixed = {"learner": {"kind": "fixed", "gain": [[11, 2.5]]}}
    (run,), (plain,) = one_by_one(moved(fixed), [{}]), one_by_one(arm(STEPS | LOAD | fixed), [{}])
    np.testing.assert_allclose(run.series.x - X, plain.series.x, atol=1e-5)
    np.testing.assert_allclose(run.series.u - U, plain.series.u, atol=1e-3)
    assert (run.summary.cost, run.summary.min_margin) == pytest.approx(
        (plain.summary.cost, plain.summary.min_margin), rel=1e-4
    )
    assert run.summary.peak_input >= np.abs(run.series.u).max()


def test_uneven_limits_saturate_each_side_and_shrink_the_guard():
    (run,) = one_by_one(moved(), [{"plant.input_lower": U - 1.6}])
    assert run.series.u.min() == pytest.approx(U - 1.6) and run.summary.saturated_time > 0
    near = {"plant.x0": X, "disturbance": None}
    even, uneven = (sqjax.check(moved(near | more)).S for more in ({}, {"plant.input_lower": U - 1.6}))
    assert np.linalg.det(uneven) > np.linalg.det(even)


@pytest.mark.parametrize(
    "changes",
    [{"reference.values": [20.2, 20.6]}, {"plant.input_upper": U + 1.2, "reference.values": [20.1, 19.65]}],
)
def test_a_set_point_beyond_a_limit_is_named_and_not_chased(changes):
    (run,) = one_by_one(moved({"plant.x0": X, "disturbance.amplitude": [0, 0]}), [changes])
    assert run.summary.status == "ok" and run.summary.tracking_error > 0.05
    assert any(
        text.startswith("reference.values[1]") and "cannot be reached" in text for text in run.warnings
    )


@pytest.mark.parametrize(
    "learner", [{"kind": "identify"}, {"kind": "fixed", "gain": [[12.0, 3.0]]}], ids=["identify", "fixed"]
)
def test_integral_action_works_under_continuous_control(learner):
    run = sqjax.run(
        arm(STEPS | LOAD | {"simulation.sample_time": None, "learner": learner, "safety.gain": 0.1}),
        samples=0,
    )
    assert run.summary.status == "ok"
    assert run.summary.x[0] == pytest.approx(-0.1, abs=1e-4)
    assert run.summary.tracking_error == pytest.approx(abs(run.summary.x[0] + 0.1), abs=1e-12)


def test_the_cost_is_taken_about_the_steady_state():
    tables = {"plant": {"A": A, "B": B, "x0": [0.2, 0]}, "cost": {"M": M, "R": R}, "learner": {"kind": "lqr"}}
    run = sqjax.run(tables | {"reference": {"output": [1, 0], "times": [0, 15], "values": [1, 3]}}, samples=0)
    expected = solve_continuous_are(A, B, M, R)[0, 0] * (0.8**2 + 2**2) / 2
    assert (run.summary.cost, run.summary.optimal_cost) == pytest.approx((expected, expected), rel=1e-6)
    np.testing.assert_allclose(run.diagnostics.steady_inputs, [[-4.9], [-14.7]], rtol=1e-9)


def test_a_controller_takes_a_new_set_point_at_any_time(tmp_path):
    controller = sqjax.Controller(moved())
    state, x = controller.init(), X + np.array([0.2, 0])

    def drive(steps, first=None):
        nonlocal state, x
        for step in range(steps):
            u, state, flag = controller.step(state, x, reference=None if step else first)
            x = X + held(A, B, STEP) @ np.append(x - X, u - U)
        return flag

    assert drive(1000) == sqjax.Flag.OK and x[0] == pytest.approx(20.2, abs=1e-4)
    assert drive(2000, first=[19.75]) == sqjax.Flag.OK and x[0] == pytest.approx(19.75, abs=1e-5)
    assert drive(1000, first=25.0) == sqjax.Flag.HELD_BACK and 20.2 < x[0] < 20.4
    controller.save(tmp_path / "saved.json", state)
    loaded, resumed = sqjax.Controller.load(tmp_path / "saved.json")
    assert loaded.step(resumed, x)[0] == controller.step(state, x)[0]
    for bad in ([1, 2], np.nan):
        with pytest.raises(sqjax.InputError, match="reference"):
            controller.step(state, x, reference=bad)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"safe_set.lower": [20.1, -5]},
            r"safe_set.lower\[0\]: must be below its value at operating_point.x",
        ),
        ({"plant.input_upper": 99}, "plant.input_upper: must be above its value at operating_point.u"),
        ({"plant.input_limit": 200}, "plant.input_limit: give either"),
        ({"plant.x0": [0.2, 0]}, "plant.x0: .* outside the safe set"),
        ({"reference.times": [3, 2]}, "reference.times"),
        ({"reference.values": [1, 2, 3]}, "reference.values: wrong shape"),
        ({"prior": None, "learner.kind": "paper"}, "reference: .* needs a model"),
    ],
)
def test_bad_keys_are_named(changes, message):
    with pytest.raises(sqjax.InputError, match=message):
        moved(changes)


def test_drawn_starts_lie_about_the_operating_point():
    from sqjax._axes.axes import parse_axes

    (axis,) = parse_axes({"plant.x0": {"sample": 200}}, moved())
    reach = np.abs(axis.values["plant.x0"] - X).max(axis=0)
    assert np.all((reach < [0.4, 2]) & (reach > [0.35, 1.8]))
