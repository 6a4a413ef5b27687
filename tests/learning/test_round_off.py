"""Round-off decides nothing: inputs that differ in their last digits give the same run."""

import dataclasses

import jax
import numpy as np
import pytest
from safety_cases import cart_pendulum

import sqjax
from sqjax._build.blueprint import make_blueprint
from sqjax._control.delay_line import DelayLine
from sqjax._loop.dynamics import make_dynamics
from sqjax._numerics.riccati import is_contracting
from sqjax._numerics.ties import whole_samples
from sqjax._runtime.batches import run_one

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

NUDGES = 1 + 1e-15 * np.array([0, -9, -2, 1, 3, 14, 31])
SAMPLED = {"simulation.sample_time": 1e-3, "simulation.duration": 2, "noise.std": np.zeros(4)}
# A first gain from exact data is accepted at a scatter of 3%. A hundredth of that is round-off, and the cost
# is stationary in the gain but for its own error of 3%: 0.03 x 0.0003.
FIRST_GAIN = 1e-5
# A decision that fell the other way would move a window or a sample, and the cost by far more than this.
SMOOTH = 1e-8


def spread(scenario, runs=6):
    """Of the cost, when every number errs in its last digit or two."""
    blueprint, random = make_blueprint(scenario), np.random.default_rng(0)

    def nudge(value):
        is_real = np.asarray(value).dtype.kind == "f"
        return np.asarray(value * random.choice(NUDGES, np.shape(value))) if is_real else value

    nudged = [{key: nudge(value) for key, value in blueprint.numbers.items()} for _ in range(runs)]
    costs = [run_one(dataclasses.replace(blueprint, numbers=numbers)).summary.cost for numbers in nudged]
    return np.ptp(costs) / np.mean(costs)


@pytest.mark.parametrize("window", [{}, {"learner.window": 0.05}], ids=["default windows", "a stated window"])
def test_the_cart_and_pendulum_with_exact_sensors(window):
    assert spread(cart_pendulum(SAMPLED | window), runs=32) < SMOOTH


@pytest.mark.parametrize("window", [0.0025, 0.0035, 0.05])
def test_times_that_are_whole_or_half_numbers_of_samples_and_windows(window):
    stated = {"learner.window": window, "exploration.until": 0.525, "noise.std": np.full(4, 1e-5)}
    assert spread(cart_pendulum(SAMPLED | stated), runs=16) < SMOOTH


@pytest.mark.parametrize(
    ("kind", "n", "sample_time"),
    [
        ("identify", 4, None),
        ("value-iteration", 2, None),
        pytest.param("identify", 3, 0.01, marks=pytest.mark.slow),
        pytest.param("value-iteration", 3, 0.01, marks=pytest.mark.slow),
    ],
)
def test_drawn_plants(kind, n, sample_time):
    spreads = {}
    for seed in range(30):
        random = np.random.default_rng(seed)
        plant = {"A": random.normal(size=(n, n)), "B": random.normal(size=n), "x0": random.normal(size=n)}
        if seed % 2:  # round numbers meet thresholds that others miss
            plant = {name: np.copysign(np.ceil(4 * np.abs(v)) / 4, v) for name, v in plant.items()}
        simulation = {"duration": 10, "sample_time": sample_time}
        scenario = sqjax.load_scenario({"plant": plant, "learner": {"kind": kind}, "simulation": simulation})
        spreads[seed] = spread(scenario)
    assert {seed: found for seed, found in spreads.items() if not found < FIRST_GAIN} == {}


@pytest.mark.slow
def test_value_iteration_does_not_fit_the_round_off_of_its_first_products():
    assert spread(sqjax.example("chemical-reactor").replace({"learner.kind": "value-iteration"})) < FIRST_GAIN


def test_a_start_at_the_operating_point_has_one_scale():
    tables = {
        "plant": {"A": [[-1, 1], [0, -1]], "B": [0, 1], "x0": [0.3, 0.5]},
        "operating_point": {"x": [0.3, 0.3], "u": 0.3},
        "learner": {"kind": "fixed", "gain": [[1, 1]]},
        "exploration": {"until": 1, "frequencies": [1.0]},
    }
    with jax.enable_x64(True):
        starts = [sqjax.load_scenario(tables, set={"plant.x0": [0.3 * nudge, 0.5]}) for nudge in NUDGES]
        scales = [make_dynamics(sqjax.closed_loop(start)).policy.known.scale for start in starts]
    np.testing.assert_allclose(scales, 0.2, rtol=1e-12)


def test_half_a_sample_goes_to_the_even_number():
    with jax.enable_x64(True):
        for samples, even in ((0.5, 1), (1.5, 2), (2.5, 2), (17.5, 18), (2.5001, 3), (3, 3)):
            assert set(whole_samples(samples * 0.01 * NUDGES, np.array(0.01)).tolist()) == {even}


def test_a_window_of_32_samples_keeps_each_of_them():
    with jax.enable_x64(True):
        line = DelayLine.empty(np.zeros(1)).store(np.ones(1), np.array(32.0)).advance()
        assert {float(line.store(np.ones(1), np.array(32 * nudge)).ages[0]) for nudge in NUDGES} == {0}


def test_a_mode_on_the_unit_circle_is_not_taken_for_stable():
    with jax.enable_x64(True):
        assert not any(is_contracting(np.array([[nudge]])) for nudge in NUDGES)
        assert is_contracting(np.array([[1 - 1e-8]]))
