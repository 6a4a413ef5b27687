"""Seeds that repeat a run must not narrow the interval of a violation rate."""

import json
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from held_gain import SCENARIO, K
from scipy.stats import binomtest
from sweep_case import sweep

import sqjax
from sqjax._axes.axes import parse_axes
from sqjax._cli import main
from sqjax._sweep import describe
from sqjax._sweep.options import Options

SEED = "simulation.seed"
SEEDS = {SEED: {"range": 8}}
SAMPLED = {"simulation.sample_time": 0.01}
RANDOM = {"kind": "random", "amplitude": 0.1}


def all_safe(changes, axes):
    """The dataset of a sweep in which no run left the set."""
    scenario = SCENARIO.replace(changes | {"sweep": axes})
    parsed = parse_axes(scenario.sweep, scenario)
    dims, shape = [axis.name for axis in parsed], [axis.size for axis in parsed]
    variables = {"status": (dims, np.full(shape, "ok")), "violation_time": (dims, np.full(shape, np.nan))}
    attributes = describe.attributes(scenario, parsed, Options(), [])
    return xr.Dataset(variables, describe.coordinates(scenario, parsed, ()), attributes)


def upper(runs):
    return binomtest(0, runs).proportion_ci().high


@pytest.mark.parametrize(
    ("changes", "axes"),
    [
        ({}, SEEDS),
        (SAMPLED | {"noise.std": 0}, SEEDS),
        (SAMPLED | {"noise.std": [0, 0]}, {"simulation": {"seed": [3, 1, 2]}}),
        ({"disturbance": RANDOM | {"amplitude": 0}}, SEEDS),
        ({"disturbance": {"kind": "step", "amplitude": 0.1}}, SEEDS),
        ({}, SEEDS | {"cost.R": [1, 2]}),
        ({}, {"draw": {"sample": 8, SEED: {"uniform": [0, 1e9]}}}),
    ],
)
def test_seeds_with_nothing_random_give_no_bound(changes, axes):
    with pytest.warns(sqjax.SqjaxWarning, match=r"simulation\.seed: nothing is random"):
        found = sqjax.violation_rate(all_safe(changes, axes))
    assert float(found.rate) == 0 and np.isnan(found.lower) and np.isnan(found.upper)


@pytest.mark.parametrize(
    ("changes", "axes"),
    [
        (SAMPLED | {"noise.std": [0, 1e-9]}, SEEDS),
        ({"disturbance": RANDOM}, SEEDS),
        ({}, {"draw": {"sample": 8, SEED: {"uniform": [0, 1e9]}, "plant.x0": {"safe_set": 0.5}}}),
    ],
)
def test_runs_that_differ_keep_their_bound(changes, axes):
    with warnings.catch_warnings(action="error"):
        assert float(sqjax.violation_rate(all_safe(changes, axes)).upper) == pytest.approx(upper(8))


@pytest.mark.parametrize(
    ("changes", "axis"),
    [
        (SAMPLED | {"noise.std": 0.1}, {"noise.std": [0, 0.1]}),
        (SAMPLED | {"noise.std": 0}, {"noise.std": [[0, 0], [0, 0.1]]}),
        (SAMPLED | {"noise.std": [0.1, 0]}, {"noise.std[0]": [0, 0.1]}),
        (SAMPLED | {"noise.std": 0.1}, {"pair": {"noise.std": [0, 0.1], "cost.R": [1, 2]}}),
        (SAMPLED, {"noise": [{"std": 0}, {"std": 0.1}]}),
        ({"disturbance": RANDOM}, {"disturbance.amplitude": [0, 0.1]}),
        ({"disturbance": RANDOM}, {"disturbance.kind": ["step", "random"]}),
        ({}, {"disturbance": [{"kind": "step", "amplitude": 0.1}, RANDOM]}),
    ],
)
def test_only_the_members_with_nothing_random_lose_their_bound(changes, axis):
    results = all_safe(changes, axis | SEEDS)
    with pytest.warns(sqjax.SqjaxWarning, match="at some values of"):
        np.testing.assert_allclose(sqjax.violation_rate(results, dim=SEED).upper, [np.nan, upper(8)])
    with warnings.catch_warnings(action="error"):
        noisy = sqjax.violation_rate(results.isel({next(iter(axis)): 1}))
    assert float(noisy.upper) == pytest.approx(upper(8))


def test_copies_count_once_beside_a_sample():
    results = all_safe({}, SEEDS | {"plant.x0": {"sample": 10}})
    results["status"] = results.status.where(results["plant.x0"] > 2, "unsafe")
    with pytest.warns(sqjax.SqjaxWarning, match="counts it once"):
        found = sqjax.violation_rate(results)
    assert (int(found.runs), int(found.violations), float(found.rate)) == (80, 24, 0.3)
    assert [float(found.lower), float(found.upper)] == pytest.approx(list(binomtest(3, 10).proportion_ci()))


def test_a_seed_that_is_given_twice_counts_once():
    with pytest.warns(sqjax.SqjaxWarning, match="appears 2 times"):
        found = sqjax.violation_rate(all_safe({"disturbance": RANDOM}, {SEED: [1, 2, 3, 1, 2, 3]}))
    assert float(found.upper) == pytest.approx(upper(3))


def test_the_command_and_its_store(tmp_path, capsys):
    SCENARIO.replace({"sweep": {SEED: {"range": 16}}}).save(file := tmp_path / "seeds.toml")
    command = ["sweep", str(file), "--out", str(out := tmp_path / "runs.zarr")]
    assert main([*command, "--json"]) == 0
    output = capsys.readouterr()
    rate = json.loads(output.out)["violation_rate"]
    assert (rate["rate"], rate["lower"], rate["upper"]) == (0, None, None)
    assert output.err.count("simulation.seed: nothing is random") == 1
    assert main(command) == 0
    assert "95% interval  none" in capsys.readouterr().out
    with pytest.warns(sqjax.SqjaxWarning, match=r"simulation\.seed"):
        assert np.isnan(sqjax.violation_rate(xr.open_zarr(out)).upper)


def test_a_store_of_an_earlier_release():
    results = xr.open_zarr(Path(__file__).parents[1] / "release/stored_0_2/sweep.zarr")
    np.testing.assert_allclose(sqjax.violation_rate(results, dim=SEED).upper, upper(2))
    quiet = json.loads(results.attrs["scenario"]) | {"noise": {"std": 0}}
    with pytest.warns(sqjax.SqjaxWarning, match=r"simulation\.seed"):
        assert np.isnan(sqjax.violation_rate(results.assign_attrs(scenario=json.dumps(quiet))).upper)


class Dithered(sqjax.AbstractLearner):
    spread: float

    def init(self, known):
        return sqjax.LearnerState()

    def gain(self, known, state):
        return jnp.asarray(K) * (1 + self.spread * jax.random.uniform(known.key))


def test_a_learner_that_draws_from_the_seed_is_random():
    results = sweep(SCENARIO, learner=Dithered(0.0), axes={"learner.spread": [0, 0.1]} | SEEDS)
    with pytest.warns(sqjax.SqjaxWarning, match=r"at some values of learner\.spread"):
        np.testing.assert_allclose(sqjax.violation_rate(results, dim=SEED).upper, [np.nan, upper(8)])
