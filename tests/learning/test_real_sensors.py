"""`identify` and `value-iteration` under noise, offsets, an unknown B and measured outputs."""

import json

import numpy as np
import pytest
from arm import LIMITS, STEP, A, B, M, R, arm, error, held, held_optimum, one_by_one
from scipy.linalg import solve_continuous_are

import sqjax

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

OPTIMAL = held_optimum(A, B, M, R, STEP)
SEEDS = [{"simulation.seed": seed} for seed in range(5)]
# With these keys, one structure serves every test of the regression.
EVERYTHING = {"plant.offset": [0, 0], "plant.change": {"time": 1e9, "A": A}, "learner.forgetting": 0}
AT_REST = {"exploration.until": 5, "simulation.duration": 600}
ANGLE = {"sensors.C": [[1, 0]], "noise.std": 0.004}


def errors(runs):
    assert {run.summary.status for run in runs} == {"ok"}
    return np.array([error(run.summary.gain, OPTIMAL) for run in runs])


@pytest.mark.parametrize(
    "changes",
    [EVERYTHING, EVERYTHING | {"learner.forgetting": 0.1}, ANGLE],
    ids=["states", "forgetting", "angle"],
)
def test_the_arm_loses_nothing_in_ten_minutes_at_rest(changes):
    runs = one_by_one(arm(changes | AT_REST), SEEDS[:3])
    assert np.median(errors(runs)) <= 0.02
    for run in runs:
        in_limits = error(run.summary.gain * LIMITS, OPTIMAL * LIMITS)
        assert run.summary.gain_error == pytest.approx(in_limits, abs=1e-7)
        assert run.summary.gain_error < 3 * run.summary.gain_error_estimate < 0.15
        assert run.summary.gain_error < error(run.series.gain[3] * LIMITS, OPTIMAL * LIMITS) + 0.01
        assert run.diagnostics.b_estimate[1, 0] == pytest.approx(4, rel=0.05)


def test_an_offset_is_estimated_and_does_not_spoil_the_gain():
    runs = one_by_one(arm(EVERYTHING | {"plant.offset": [0.02, 1.5]}), SEEDS)
    assert errors(runs).max() < 0.04
    np.testing.assert_allclose(runs[0].diagnostics.offset_estimate, [0.02, 1.5], atol=0.1)


def test_exact_samples_give_the_plant_and_the_held_optimum_exactly():
    (run,) = one_by_one(arm(EVERYTHING), [{"noise.std": [0, 0], "plant.offset": [0, 0.5]}])
    assert errors([run]) < 1e-7
    np.testing.assert_allclose(run.diagnostics.a_estimate, A, atol=1e-6)
    np.testing.assert_allclose(run.diagnostics.b_estimate, B, atol=1e-6)
    continuous = B.T @ solve_continuous_are(A, B, M, R) / 0.5
    assert error(run.diagnostics.optimal_gain, OPTIMAL) < 1e-8 < 0.005 < error(continuous, OPTIMAL)
    assert error(run.series.gain[0], held_optimum(np.array([[0, 1], [16.0, 0]]), 1.25 * B, M, R, STEP)) < 1e-8


def test_exploration_follows_the_noise_and_stops_when_the_gain_is_known():
    quiet, noisy = one_by_one(arm(EVERYTHING), [{"noise.std": 1e-4 * LIMITS}, {}])
    assert 100 * quiet.diagnostics.exploration_cost < noisy.diagnostics.exploration_cost
    for run in (quiet, noisy):
        assert run.series.u_exploration.any() and not run.series.u_exploration[110:].any()
    assert not quiet.series.u_exploration[60:].any()


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_exploration_resumes_when_the_plant_changes(noise):
    changed = np.array([[0, 1], [13.0, -1.0]])
    changes = {
        "plant.change": {"time": 15, "A": changed},
        "noise.std": noise * LIMITS,
        "plant.offset": [0, 1.0],
    }
    (run,) = one_by_one(arm(EVERYTHING | {"simulation.duration": 40}), [changes])
    assert not run.series.u_exploration[65:75].any()
    assert error(run.summary.gain, held_optimum(changed, B, M, R, STEP)) < (0.04 if noise else 1e-6)


def test_a_change_that_cannot_be_learnt_is_warned_of():
    changes = {"plant.change": {"time": 15, "A": [[0, 1], [13.0, -1.0]]}, "plant.offset": [0, 1.0]}
    (run,) = one_by_one(
        arm(EVERYTHING | AT_REST), [changes | {"noise.std": 1e-3 * LIMITS, "simulation.duration": 30}]
    )
    assert run.summary.gain_error < 0.05 or any("not been learnt" in text for text in run.warnings)


def test_value_iteration_holds_its_gain_at_rest_and_warns_where_it_is_biased():
    scenario = arm({"learner.kind": "value-iteration", "plant.offset": [0, 0], "exploration.until": 5})
    right = {"prior.B": B, "noise.std": 1e-3 * LIMITS, "simulation.duration": 200}
    resting, offset = one_by_one(
        scenario, [right, right | {"plant.offset": [0, 3], "simulation.duration": 20}]
    )
    assert errors([resting]) < 0.05
    np.testing.assert_allclose(resting.summary.gain, resting.series.gain[10], rtol=1e-9)
    assert errors([offset]) > 0.05
    assert any("value-iteration is biased" in text for text in offset.warnings)


def test_a_controller_needs_no_plant_and_is_the_simulations_step(tmp_path):
    scenario = arm(ANGLE | AT_REST | {"noise.std": 0, "simulation.duration": 2, "exploration.until": 1})
    (run,), tables = one_by_one(scenario, [{}]), scenario.to_dict()
    del tables["plant"]["A"], tables["plant"]["B"]
    controller = sqjax.Controller(tables)
    state, x = controller.init(), scenario.plant.x0
    for _ in range(400):
        u, state, flag = controller.step(state, x[:1])
        x = held(A, B, STEP) @ np.append(x, u)
    np.testing.assert_allclose(x, run.summary.x, atol=1e-6)
    assert flag == sqjax.Flag.OK and error(controller.gain(state), OPTIMAL) < 0.01
    # For a lost reading, and for a wild one, the prediction stands in.
    for reading, expected in ((np.nan, sqjax.Flag.NOT_FINITE), (50.0, sqjax.Flag.OUTSIDE)):
        blind, after, flag = controller.step(state, reading)
        assert flag == expected and blind == pytest.approx(controller.step(state, x[:1])[0], abs=1e-3)
        np.testing.assert_allclose(
            controller.report(after)["x_estimate"], controller.report(state)["x_estimate"], atol=0.02
        )
    with pytest.raises(sqjax.InputError, match="one for each sensor"):
        controller.step(state, x)
    controller.save(tmp_path / "saved.json", state)
    assert not {"plant.A", "plant.B"} & set(json.loads((tmp_path / "saved.json").read_text())["numbers"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({**ANGLE, "prior": None}, r"sensors.C: .* needs a \[prior\]"),
        ({**ANGLE, "noise": None, "simulation.sample_time": None}, "sensors.C: .*sample_time"),
        (
            {**ANGLE, "plant.A": [[1, 0], [1, 2]], "plant.B": [1, 1]},
            r"\(plant.A, sensors.C\) is not detectable",
        ),
        ({"sensors.C": [[1, 0]]}, "noise.std: wrong shape"),
        ({**ANGLE, "sensors.names": ["a", "b"]}, "sensors.names"),
        ({"prior.B": None}, "prior.B: missing"),
        ({"exploration.boost": 0.5}, "exploration.boost"),
    ],
)
def test_what_cannot_work_is_refused_by_name(changes, message):
    with pytest.raises(sqjax.InputError, match=message):
        arm(changes)


def test_check_says_what_estimation_does():
    assert sqjax.check(arm()).certified
    report = sqjax.check(arm(ANGLE))
    assert not report.certified and "estimate of the state" in " ".join(report.problems)
    assert not report.warnings
    # The speed's scale is then free: A[0,1] and B trade against each other.
    loose = sqjax.check(arm({**ANGLE, "prior.A_error": [[0, 0.1], [5, 1]]}))
    assert any("prior.A[0,1]" in text and "prior.B[1,0]" in text for text in loose.warnings)


def test_the_certificate_allows_for_the_bounds_on_b_and_the_offset():
    weak = {"plant.input_limit": 1.5, "plant.x0": [0.01, 0], "noise": None}
    volumes = [
        np.linalg.det(sqjax.check(arm(weak | more)).S) ** -0.5
        for more in ({"prior.B": B, "prior.B_error": 0}, {}, {"prior.offset_error": [0, 1]})
    ]
    assert volumes[0] > volumes[1] > volumes[2]
    assert "plant.B[1,0] = 4 is outside the prior" in " ".join(
        sqjax.check(arm({"prior.B_error": [0, 0.5]})).problems
    )


def test_the_controller_and_its_defaults_never_see_the_true_b(tmp_path):
    from sqjax._build.blueprint import make_blueprint
    from sqjax._runtime.batches import resolve_settings

    one, other = (make_blueprint(arm({"plant.B": [0, b]})) for b in (4.0, 6.0))
    np.testing.assert_array_equal(one.numbers["guard.S"], other.numbers["guard.S"])
    settings = resolve_settings(one), resolve_settings(other)
    assert [key for key in settings[0] if not np.array_equal(*(each[key] for each in settings))] == [
        "plant.B"
    ]
