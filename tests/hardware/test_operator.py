"""Manual mode, freezing, resetting, stuck sensors and the conditions of a step."""

import jax
import numpy as np
import pytest
from scipy.signal import cont2discrete

import sqjax
from sqjax import Flag

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

A, B, H, NOISE = np.array([[0, 1.0], [-2, -1]]), np.array([[0], [2.0]]), 0.02, 1e-3
PHI, GAMMA = cont2discrete((A, B, np.eye(2), 0), H)[:2]
MOTOR = {
    "plant": {"x0": [0.5, 0], "input_limit": 4},
    "prior": {"A": [[0, 1], [-1, -0.5]], "A_error": [[0, 0], [1.5, 1]], "B": [0, 1.5], "B_error": [0, 0.7]},
    "cost": {"R": 0.1},
    "safe_set": {"kind": "box", "lower": [-1, -3], "upper": [1, 3]},
    "safety": {"kind": "none"},
    "reference": {"output": [[1, 0]], "values": [[0.0]]},
    "noise": {"std": NOISE},
    "simulation": {"duration": 30, "sample_time": H},
}
VARIANTS = {
    "states": {},
    "observer": {"sensors": {"C": [[1, 0]]}},
    "predictive": {"safety": {"kind": "predictive"}, "actuator": {"delay": 0}},
}
SLOW = pytest.param("predictive", marks=pytest.mark.slow)


@pytest.fixture(scope="module", params=["states", "observer", SLOW])
def controller(request):
    return sqjax.Controller(MOTOR | VARIANTS[request.param])


class Loop:
    def __init__(self, controller, noise=NOISE):
        self.controller, self.state, self.noise = controller, controller.init(), noise
        self.x, self.applied, self.random = np.array([0.5, 0]), None, np.random.default_rng(0)

    def run(self, seconds, *, apply=None, read=lambda y: y, reference=None):
        """The controller's inputs, and its conditions."""
        inputs, conditions = [], []
        for _ in range(round(seconds / H)):
            y = read(self.x + self.random.normal(0, self.noise, 2))[: self.controller._p]
            u, self.state, self.flag = self.controller.step(
                self.state, y, reference=reference, applied=self.applied
            )
            self.applied = None if apply is None else np.atleast_1d(apply(u))
            self.x = PHI @ self.x + GAMMA @ (u if apply is None else self.applied)
            inputs.append(u[0])
            conditions.append(self.controller.conditions(self.state))
        return np.array(inputs), conditions

    @property
    def model_error(self):
        found = self.controller.report(self.state)
        return np.abs(np.column_stack([found["a_estimate"] - A, found["b_estimate"] - B])).max()


def test_its_own_input_given_back_changes_nothing(controller):
    plain, told = Loop(controller), Loop(controller)
    assert np.array_equal(plain.run(3)[0], told.run(3, apply=lambda u: u)[0])


def test_a_rounded_input_given_back_changes_little(controller):
    plain, told = Loop(controller), Loop(controller)
    plain.run(6, reference=0.4)
    told.run(6, apply=lambda u: np.round(u, 3), reference=0.4)
    assert told.x == pytest.approx(plain.x, abs=0.02)


def test_it_learns_in_manual_mode_and_takes_over_with_no_bump(controller):
    loop, steps = Loop(controller), iter(np.repeat(np.random.default_rng(1).uniform(-0.4, 0.4, 40), 25))
    loop.run(20, apply=lambda _: next(steps))
    assert loop.model_error < 0.1
    loop.run(8, apply=lambda _: 0.6)
    inputs, _ = loop.run(12)
    # At x = 0.6 the law itself asks for about -1.5.
    assert inputs[0] == pytest.approx(0.6, abs=0.2) and np.abs(np.diff(inputs)).max() < 0.25
    assert loop.x[0] == pytest.approx(0, abs=0.03)


def test_the_first_step_starts_from_the_applied_input(controller):
    y = [0.5, 0][: controller._p]
    assert controller.step(controller.init(), y)[0] < -0.5
    assert controller.step(controller.init(), y, applied=0.5)[0] == pytest.approx(0.5, abs=1e-3)


def test_nothing_winds_up_behind_an_outside_limit(controller):
    loop = Loop(controller)
    loop.run(15, apply=lambda u: np.clip(u, -0.3, 0.3), reference=0.8)
    assert loop.x[0] == pytest.approx(0.3, abs=0.05)
    peaks = [loop.run(0.1, reference=0.8) and loop.x[0] for _ in range(100)]
    assert max(peaks) < 0.86 and peaks[-1] == pytest.approx(0.8, abs=0.03)


def test_learning_is_frozen_resumed_and_reset(controller):
    loop, first = Loop(controller), controller.gain(controller.init())
    loop.state = controller.freeze(loop.state)
    loop.run(40, reference=0.4)  # longer than the exploration would have lasted
    assert np.array_equal(controller.gain(loop.state), first) and controller.report(loop.state)["frozen"]
    assert loop.x[0] == pytest.approx(0.4, abs=0.01) and loop.model_error == 1

    loop.state = controller.resume(loop.state)
    for reference in (-0.4, 0.4, -0.4, 0.4):
        inputs, _ = loop.run(5, reference=reference)
    assert loop.model_error < 0.15 and not controller.report(loop.state)["frozen"]

    loop.state = controller.freeze(loop.state)
    learnt = controller.gain(loop.state)
    inputs, _ = loop.run(8, reference=0.6)
    assert np.array_equal(controller.gain(loop.state), learnt) and not np.allclose(learnt, first, rtol=0.05)

    loop.state = controller.reset(loop.state)
    assert np.array_equal(controller.gain(loop.state), first) and loop.model_error == 1
    after, _ = loop.run(15)
    assert after[0] == pytest.approx(inputs[-1], abs=1e-3) and loop.x[0] == pytest.approx(0.6, abs=0.02)


def test_a_frozen_controller_is_saved_so(controller, tmp_path):
    loop = Loop(controller)
    loop.run(1)
    frozen = controller.freeze(loop.state)
    assert not controller.report(loop.state)["frozen"]
    controller.save(tmp_path / "frozen.json", frozen)
    assert np.array_equal(sqjax.Controller.load(tmp_path / "frozen.json")[1], frozen)


@pytest.mark.parametrize("noise", [NOISE, 0])
def test_a_stuck_sensor_is_found_and_not_learnt_from(controller, noise):
    loop = Loop(controller, noise)
    assert not any(Flag.STUCK in one for one in loop.run(1)[1])
    stuck_at = loop.x[0]
    loop.run(0.3, read=lambda y: np.array([stuck_at, y[1]]))
    assert (
        loop.flag == Flag.STUCK
        and controller.report(loop.state)["stuck"].tolist() == [True, False][: controller._p]
    )
    gain = controller.gain(loop.state)
    loop.run(0.3, read=lambda y: np.array([stuck_at, y[1]]))
    assert np.array_equal(controller.gain(loop.state), gain)
    assert Flag.STUCK not in loop.run(H)[1][0]


def test_an_encoder_at_rest_is_stuck_only_if_it_should_move(controller):
    loop = Loop(controller, noise=0)
    loop.state = controller.freeze(loop.state)
    assert not any(Flag.STUCK in one for one in loop.run(30, read=lambda y: np.round(y, 3))[1])
    stuck_at = np.round(loop.x, 3)
    assert Flag.STUCK in loop.run(1.5, read=lambda y: stuck_at, reference=0.5)[1][-1]


def test_neither_a_slow_sensor_nor_an_exact_state_at_rest_is_stuck(controller):
    held, count = [None], iter(range(10**6))

    def every_fifth(y):
        held[0] = y if next(count) % 5 == 0 else held[0]
        return held[0]

    assert not any(Flag.STUCK in one for one in Loop(controller).run(10, read=every_fifth)[1])
    loop = Loop(controller, noise=0)
    loop.state = controller.freeze(loop.state)
    assert not any(Flag.STUCK in one for one in loop.run(120, reference=0.3)[1])


def test_conditions_that_hold_together_can_all_be_read(controller):
    y = [1.2, 0][: controller._p]
    _, state, flag = controller.step(controller.init(), y, reference=5)
    assert flag == Flag.OUTSIDE and {Flag.OUTSIDE, Flag.HELD_BACK} <= controller.conditions(state)
    assert (Flag.UNPROVEN in controller.conditions(state)) == ("why_unproven" in controller.report(state))
    inside = controller.step(controller.init(), [0.1, 0][: controller._p])[1]
    assert controller.conditions(inside) <= {Flag.UNPROVEN}


def test_the_released_flags_keep_their_values():
    assert [Flag[name] for name in ("OK", "OUTSIDE", "NOT_FINITE", "HELD_BACK", "UNPROVEN")] == [
        0,
        1,
        2,
        3,
        4,
    ]


def test_a_bad_applied_input_is_refused_and_a_traced_one_is_taken(controller):
    state, y = controller.init(), np.array([0.5, 0])[: controller._p]
    for bad, message in ((np.nan, "must be finite"), ([1, 2], "expected 1 numbers, one for each input")):
        with pytest.raises(sqjax.InputError, match=f"^applied: {message}"):
            controller.step(state, y, applied=bad)
    with jax.enable_x64(True):
        traced = jax.eval_shape(lambda applied: controller.step(state, y, applied=applied), np.ones(1))
    assert traced[0].shape == (1,)
