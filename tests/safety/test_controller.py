"""The controller in a user's own loop, and its file."""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arm import held_optimum
from safety_cases import cart_pendulum
from scipy.linalg import expm

import sqjax
from sqjax import Controller, Flag, InputError
from sqjax._deploy import packed

A, B, STEP = np.array([[0, 1], [1.6, 2.8]]), np.array([[0.0], [1]]), 0.005
EPS = np.finfo(float).eps
FLOW = expm(np.block([[A, B], [np.zeros((1, 3))]]) * STEP)[:2]
OPTIMAL = held_optimum(A, B, np.eye(2), np.array([[0.1]]), STEP)
TABLES = {
    "plant": {"B": [0, 1], "x0": [0.5, 0.5]},
    "prior": {"A": [[0, 1], [0, 0]], "A_error": [[0, 0], [4, 4]]},
    "cost": {"R": 0.1},
    "safe_set": {"kind": "box", "lower": [-1, -2], "upper": [1, np.inf]},
    "simulation": {"sample_time": STEP, "duration": 6},
}


class Leaky(sqjax.AbstractLearner):
    """A gain that fades at a given rate."""

    fade: float

    def init(self, known):
        return sqjax.LearnerState(jnp.full((1, 2), 9.0))

    def gain(self, known, state):
        return state.weights

    def rate(self, known, state, now, past):
        return -self.fade * state.weights


@pytest.fixture(scope="module")
def controller():
    return Controller(TABLES)


def drive(controller, steps, state=None, x=(0.5, 0.5), faults=(), misread=np.array):
    """The exact plant under a held input. `faults` replaces some measurements, by step."""
    state, x, inputs, flags = controller.init() if state is None else state, np.array(x), [], []
    for step in range(steps):
        u, state, flag = controller.step(state, dict(faults).get(step, misread(x)))
        x = FLOW @ np.append(x, u)
        inputs.append(u[0])
        flags.append(flag)
    return state, x, np.array(inputs), flags


def gain_error(controller, state):
    return np.linalg.norm(controller.gain(state) - OPTIMAL) / np.linalg.norm(OPTIMAL)


def test_the_nonlinear_cart_and_pendulum_keeps_its_limits_and_learns():
    margin, error = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "cart_pendulum.py"))["main"]()
    assert margin > 0
    assert error < 0.05


def test_it_learns_without_a_and_knows_that_it_has(controller):
    first = controller.init()
    state, _, _, flags = drive(controller, 1200, first)
    assert gain_error(controller, state) < 1e-3
    assert (
        controller.report(state)["gain_error_estimate"]
        < 0.01
        < controller.report(first)["gain_error_estimate"]
    )
    assert set(flags) == {Flag.OK}
    assert np.array_equal(first, controller.init())
    assert not jax.config.jax_enable_x64


def round_off_in(loop):
    """The conditioning of `loop(misread)`: how far its result moves if each reading errs in its last digit.

    Another order of operations errs so at a few more places, so two loops may differ by ten times that.
    """
    random = np.random.default_rng(0)
    results = [loop(lambda x: x * (1 + EPS * random.uniform(-1, 1, len(x)))) for _ in range(8)]
    return 10 * np.ptp(results, axis=0).max()


@pytest.mark.parametrize("window", [{}, {"learner.window": 0.05}], ids=["default windows", "a stated window"])
def test_it_is_the_step_of_the_sampled_simulation(window):
    changes = {"simulation.sample_time": 1e-3, "simulation.duration": 2, "noise.std": np.zeros(4)}
    scenario = cart_pendulum(changes | window)
    summary, controller = sqjax.run(scenario, samples=0).summary, Controller(scenario)
    flow = expm(np.block([[scenario.plant.A, scenario.plant.B], [np.zeros((1, 5))]]) * 1e-3)[:4]

    def loop(misread):
        state, x, peak = controller.init(), scenario.plant.x0, 0.0
        for _ in range(2000):
            u, state, _ = controller.step(state, misread(x))
            x, peak = flow @ np.append(x, u), max(peak, abs(u[0]))
        return np.append(x, peak)

    tolerance = round_off_in(loop)
    assert tolerance < 1e-7 * summary.peak_input
    np.testing.assert_allclose(loop(np.array), [*summary.x, summary.peak_input], rtol=0, atol=tolerance)


def test_the_step_can_be_traced(controller):
    def advance(carry, _):
        u, state, flag = controller.step(*carry)
        return (state, FLOW @ jnp.append(carry[1], u)), (u[0], flag)

    with jax.enable_x64(True):
        _, (inputs, flags) = jax.lax.scan(advance, (controller.init(), np.array([0.5, 0.5])), length=100)
    tolerance = round_off_in(lambda misread: drive(controller, 100, misread=misread)[2])
    assert tolerance < 1e-6 * np.abs(inputs).max()
    np.testing.assert_allclose(inputs, drive(controller, 100)[2], rtol=0, atol=tolerance)
    assert not np.any(np.asarray(flags))
    with pytest.raises(InputError, match="float64"):
        jax.jit(controller.step)(controller.init(), np.zeros(2))


@pytest.mark.parametrize(
    ("bad", "flag"),
    [
        ([np.nan, 0], Flag.NOT_FINITE),
        ([0, np.inf], Flag.NOT_FINITE),
        ([1e300, -1e300], Flag.NOT_FINITE),
        ([1.01, 0], Flag.OUTSIDE),
        ([-1e6, -1e6], Flag.OUTSIDE),
        ([2, 1e8], Flag.OUTSIDE),
    ],
)
def test_a_bad_measurement_is_flagged_bounded_and_not_learnt_from(controller, bad, flag):
    faults = dict.fromkeys([0, 3, 100, 101, 333, 600], bad)
    state, _, inputs, flags = drive(controller, 1200, faults=faults)
    assert [step for step, seen in enumerate(flags) if seen == flag] == list(faults)
    assert np.isfinite(state).all()
    # No more than would carry the speed across the guarded set in one sample.
    reach = np.sqrt(np.linalg.inv(sqjax.check(sqjax.load_scenario(TABLES, set={"plant.A": A})).S)[1, 1])
    assert np.abs(inputs).max() < 2 * reach / STEP
    assert gain_error(controller, state) < 1e-2


def test_a_saved_controller_resumes_to_the_last_bit(controller, tmp_path):
    state, x, _, _ = drive(controller, 203)
    controller.save(tmp_path / "controller.json", state)
    loaded, resumed = Controller.load(tmp_path / "controller.json")
    for ours, theirs in zip(drive(controller, 300, state, x), drive(loaded, 300, resumed, x), strict=True):
        assert np.array_equal(ours, theirs)
    saved = json.loads((tmp_path / "controller.json").read_text(), parse_constant=pytest.fail)
    assert "plant.A" not in saved["numbers"]
    assert loaded.sample_time == STEP


@pytest.mark.parametrize("kind", ["value-iteration", "paper"])
def test_other_learners_step_and_resume(kind, tmp_path):
    scenario = sqjax.example("paper").replace({"learner.kind": kind, "simulation.sample_time": STEP})
    controller = Controller(scenario)
    state, x, _, flags = drive(controller, 50)
    assert set(flags) == {Flag.OK}
    assert not np.array_equal(controller.gain(state), controller.gain(controller.init()))
    controller.save(tmp_path / "c.json", state)
    loaded, resumed = Controller.load(tmp_path / "c.json")
    assert np.array_equal(drive(controller, 50, state, x)[0], drive(loaded, 50, resumed, x)[0])


def test_a_learner_of_ones_own_must_be_handed_back(tmp_path):
    controller = Controller(
        {"plant": {"B": "[0; 1]"}, "simulation": {"sample_time": STEP}}, learner=Leaky(0.5)
    )
    state, x, _, _ = drive(controller, 101)
    controller.save(tmp_path / "c.json", state)
    with pytest.raises(InputError, match=r"pass learner=Leaky\("):
        Controller.load(tmp_path / "c.json")
    loaded, resumed = Controller.load(tmp_path / "c.json", learner=Leaky(77.0))
    np.testing.assert_allclose(loaded.gain(drive(loaded, 100, resumed, x)[0]), 9 * np.exp(-0.5), rtol=1e-5)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: text.replace(b"0.005", b"0.006"), "damaged"),
        (lambda text: text.replace(b'"format_version": 3', b'"format_version": 4'), "newer"),
        (lambda text: b"", "not a saved"),
        (lambda text: b"[1, 2]", "not a saved"),
        (lambda text: b"\x80\x04\x95 a pickle", "not a saved"),
        (lambda text: b"[" * 100_000, "not a saved"),
    ],
)
def test_a_bad_file_is_refused(controller, tmp_path, damage, message):
    path = tmp_path / "controller.json"
    with pytest.raises(InputError, match="cannot read"):
        Controller.load(path)
    controller.save(path, controller.init())
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        Controller.load(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"simulation": {}}, "simulation.sample_time"),
        ({"learner": {"kind": "lqr"}}, "given A"),
        ({"plant": {"x0": [0, 0]}}, "plant.B"),
        ({"plant": {"B": [[0], [1, 2]]}}, "plant.B"),
    ],
)
def test_bad_settings_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        Controller(TABLES | changes)


def test_bad_arguments_are_named(controller):
    for x in ([1, 2, 3], "ab", None):
        with pytest.raises(InputError, match="x: expected 2"):
            controller.step(controller.init(), x)
    with pytest.raises(InputError, match="state"):
        controller.step(np.zeros(2), controller.init()[:2])


@pytest.mark.filterwarnings("error::sqjax.SqjaxWarning")
@pytest.mark.parametrize("prior", [None, {"A": [[0, 1], [0, 0]], "A_error": 5}])
def test_a_set_that_is_not_certified_is_warned_of(prior):
    with pytest.raises(sqjax.SqjaxWarning, match="not certified"):
        Controller(TABLES | {"prior": prior})


def test_a_step_may_have_a_constant_that_the_compiler_finds_unused():
    """As an argument of the step's one kernel, it would abort the process."""
    program = (
        "import jax, jax.numpy as jnp, numpy as np; from sqjax._xla.compilation import compiled_for_latency; "
        "jax.config.update('jax_enable_x64', True); unused = jnp.arange(60.0); "
        "step = lambda x: jnp.concatenate([jnp.sin(x), unused * x[0]])[:3]; "
        "print(compiled_for_latency(step, 3, name=None, own=False)(np.zeros(3)))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[0. 0. 0.]"


def test_a_controller_compiles_in_a_process_that_was_not_configured():
    """At this size XLA would hand products to a library, which cannot be part of the step's one kernel."""
    program = (
        "import numpy as np, sqjax; c = sqjax.Controller({'plant': {'B': np.eye(6)[:, :2]}, "
        "'learner': {'kind': 'value-iteration'}, 'simulation': {'sample_time': 0.01}}); "
        "assert np.isfinite(c.step(c.init(), np.ones(6))[0]).all()"
    )
    subprocess.run([sys.executable, "-c", program], check=True, env={**os.environ, "XLA_FLAGS": ""})


def test_the_same_controller_is_made_again_with_no_trace(tmp_path, monkeypatch):
    def made(gain):
        learner = {"kind": "fixed", "gain": [[gain]]}
        return sqjax.Controller(
            {"plant": {"B": [[1.0]]}, "learner": learner, "simulation": {"sample_time": 0.1}}
        )

    monkeypatch.setenv("SQJAX_CACHE_DIR", str(tmp_path))
    built, build = [], packed._build_law
    monkeypatch.setattr(packed, "_build_law", lambda blueprint: built.append(1) or build(blueprint))
    for gain, traces in ((2.0, 1), (2.0, 1), (np.nextafter(2.0, 3), 2)):
        controller = made(gain)
        assert (controller.step(controller.init(), [1.0])[0], len(built)) == (-gain, traces)
    again = made(2.0)
    assert (again.gain(again.init()), len(built)) == (2.0, 3)
