import json

import jax
import numpy as np
import pytest

import sqjax
from sqjax._build.blueprint import make_blueprint
from sqjax._cli import main
from sqjax._run.sensitivity import Nudges, sensitivity

# COMPleib REA1 (Leibfritz) under the printed algorithm.
REACTOR = {
    "plant": {
        "A": "[1.38 -0.2077 6.715 -5.676; -0.5814 -4.29 0 0.675; "
        "1.067 4.273 -6.654 5.893; 0.048 4.273 1.343 -2.104]",
        "B": "[0 0; 5.679 0; 1.136 -3.146; 1.136 0]",
        "x0": [1.0, -0.5, 0.3, 0.2],
    },
    "safe_set": {
        "kind": "ellipsoid",
        "S": [
            [0.5922, -0.0139, 0.3221, -0.2995],
            [-0.0139, 0.0674, 0.0056, 0.0481],
            [0.3221, 0.0056, 0.2296, -0.1463],
            [-0.2995, 0.0481, -0.1463, 0.2952],
        ],
    },
    "safety": {"gain": 0.1},
    "learner": {
        "kind": "paper",
        "actor_gain": 0.3,
        "window": 0.02,
        "critic0": "[4.92 0.11 7.28 -4.82 0.05 -2.75 0.63 0.8 1.93 1.49 0.15 2.31 "
        "-2.57 0.57 -1.9 1.86 1.49 1.54 0.7 0.2 0.7]",
        "actor0": [[0.12, 2.36], [-1.03, 0.04], [-0.29, 1.68], [-1.03, -1.07]],
        "actor_bound": 100.0,
    },
    "exploration": {"amplitude": 0.4, "frequencies": [[0.9, 3.1, 7.7], [1.7, 4.3, 11.0]], "until": 4.0},
    "simulation": {"duration": 6.0, "time_scale": 1.0},
}
# Central differences of SciPy's DOP853, window by window at rtol 1e-11. The critic's gain is its default, 20.
REFERENCE = {
    "safety.gain": 2.208946538396761,
    "learner.critic_gain": 1.0088801760677057e-05,
    "learner.actor_gain": -0.23262581241782304,
    "exploration.amplitude": 3.8187847515985807,
}
KEYS = [*REFERENCE, "exploration.amplitude[0]", "exploration.amplitude[1]", "plant.x0", "plant.x0[2]"]
PLANT = {"plant": {"A": [[0, 1], [1.6, 2.8]], "B": [0, 1], "x0": [0.1, 0.1]}}
BOXED = PLANT | {"safe_set": {"kind": "box", "lower": -1, "upper": 1}, "prior": {"A": [[0, 1], [1.5, 3]]}}
SAMPLED = PLANT | {"simulation": {"sample_time": 0.01}}


def test_the_reactor_has_the_reference_sensitivities_for_keys_and_entries():
    slopes = sensitivity(REACTOR, KEYS)
    assert {key: float(slopes[key]) for key in REFERENCE} == pytest.approx(REFERENCE, rel=1e-3)
    parts = slopes["exploration.amplitude[0]"], slopes["exploration.amplitude[1]"]
    assert min(np.abs(parts)) > 0.1 and sum(parts) == pytest.approx(slopes["exploration.amplitude"])
    assert slopes["plant.x0"].shape == (4,) and slopes["plant.x0"].dtype == np.float64
    assert slopes["plant.x0[2]"] == pytest.approx(slopes["plant.x0"][2]) and slopes["plant.x0[2]"] != 0


def test_the_command_prints_them(tmp_path, capsys):
    sqjax.load_scenario(REACTOR).save(tmp_path / "reactor.toml")
    assert main(["run", str(tmp_path / "reactor.toml"), "--sensitivity", ",".join(KEYS), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)["cost_sensitivity"]
    assert printed["safety.gain"] == pytest.approx(REFERENCE["safety.gain"], rel=1e-3)


def test_a_run_that_is_not_ok_is_warned_of():
    with pytest.warns(sqjax.SqjaxWarning, match="the run is unsafe"):
        sensitivity(sqjax.load_scenario(REACTOR, set={"plant.A": 50 * np.eye(4) + np.eye(4, k=1)}), KEYS)


def test_defaults_follow_a_key_whichever_others_are_asked_for():
    blueprint = make_blueprint(sqjax.load_scenario(PLANT, set={"simulation.duration": 2.0}))
    # Each default follows the one after it.
    keys = ["learner.actor_gain", "learner.first_window", "simulation.duration"]
    nudges = Nudges(tuple((key, ()) for key in keys))
    moved = jax.jacfwd(lambda numbers: nudges.apply(blueprint, numbers, {}).value(keys[0]))
    slopes = nudges.split(jax.jit(moved)(np.zeros(len(keys))))
    value = jax.jit(lambda values: blueprint.with_values(values).value(keys[0]))
    for key in keys:
        at = blueprint.value(key)
        central = (value({key: at * (1 + 1e-6)}) - value({key: at * (1 - 1e-6)})) / (2e-6 * at)
        assert central != 0 and float(slopes[key]) == pytest.approx(float(central), rel=1e-6)


@pytest.mark.parametrize(
    ("scenario", "key", "message"),
    [
        (PLANT, "simulation.seed", "only names the random draws"),
        (PLANT, "simulation.rtol", "solver's accuracy"),
        (PLANT, "simulation.max_steps", "solver's work"),
        (PLANT, "safety.gain", "ignores it"),
        (PLANT, "plant.input_limit", "has no value"),
        (PLANT, "learner.windw", "did you mean learner.window"),
        (PLANT, "learner.kind", "not a numeric key"),
        (PLANT, "plant.A[2,0]", "no such entry"),
        (PLANT, "exploration.frequencies[0,99]", "no such entry"),
        (SAMPLED, "learner.window", "whole samples"),
        (SAMPLED, "exploration.until", "whole samples"),
        (SAMPLED, "simulation.sample_time", "whole number of samples"),
        (BOXED, "safe_set.upper[0]", "ellipsoid is designed from it"),
        (PLANT | {"safe_set": BOXED["safe_set"]}, "plant.B", "does not act on"),
        (BOXED, "plant.B", "ellipsoid is designed from it"),
        (sqjax.example("paper").replace({"safety.gain": 0}), "safety.gain", "no gradient at 0"),
    ],
)
def test_a_key_with_no_gradient_is_refused(scenario, key, message):
    with pytest.raises(sqjax.InputError, match=message):
        sensitivity(scenario, [key])
