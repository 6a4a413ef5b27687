import re

import jax
import numpy as np
import pytest

import sqjax
from sqjax._cli import main
from sqjax._control.learners.fixed import FixedGain
from sqjax._tune.evaluation import TrialRunner
from sqjax._tune.execute import tune
from sqjax._tune.problem import make_problem

PAPER = sqjax.example("paper")
GAIN = {"parameters": {"safety.gain": [0.01, 1]}}
STARTS = {"batch": {"plant.x0": {"sample": 4}}}


def problem_of(table, scenario=PAPER):
    with jax.enable_x64(True):
        return make_problem(scenario.replace({"tune": table}), None, 0, {})


def bounds(key, spec):
    return {"parameters": {key: spec}}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (None, "nothing to tune"),
        ({"safety.gain": [0, 1]}, "bounds go under [tune.parameters]"),
        (GAIN | {"step": 3}, "did you mean steps"),
        (GAIN | {"objective": "worst"}, "write aggregate"),
        (GAIN | {"starts": 0}, "tune.starts: must be a whole number"),
        (GAIN | {"steps": 2.5}, "tune.steps: must be a whole number"),
        (GAIN | {"seed": True}, "tune.seed: must be a whole number"),
        (GAIN | {"limits": 3}, "tune.limits: expected a table"),
        (GAIN | {"limits": {"peak": 3}}, "tune.limits.peak: unknown key"),
        (GAIN | {"limits": {"peak_input": 0}}, "must be positive"),
        (GAIN | {"limits": {"peak_input": float("nan")}}, "finite number"),
        (GAIN | {"limits": {"min_margin": 1}}, "below 1"),
        (GAIN | {"aggregate": "worst"}, "add [tune.batch]"),
        (GAIN | STARTS | {"aggregate": "CVaR"}, "did you mean cvar"),
        (GAIN | STARTS | {"level": 0.5}, 'needs aggregate = "cvar"'),
        (GAIN | STARTS | {"aggregate": "cvar", "level": 95}, "tune.level: must be from 0"),
        (GAIN | {"batch": {"safety.gain": [0.1, 0.2]}}, "is varied by tune.parameters"),
        (GAIN | {"batch": {"safety.barrier": ["log", "reciprocal"]}}, "numbers only"),
        (GAIN | {"batch": {"plant.x0": [[2, 2]]}}, "tune.batch: plant.x0: [2., 2.] is outside"),
        (GAIN | {"batch": {"plant.x0": {"sample": 10**9}}}, "past the limit"),
        (bounds("safety.gian", [0, 1]), "did you mean safety.gain"),
        (bounds("safety.gain", 0.1), "expected the bounds as [low, high]"),
        (bounds("safety.gain", [1, 0.1]), "below the high one"),
        (bounds("safety.gain", [-1, 1]), 'tune.parameters."safety.gain": must be zero or more'),
        (bounds("safety.gain", [0, float("inf")]), "must be finite"),
        (bounds("safety.gain", [[0, 0], [1, 1]]), "must be a number"),
        (bounds("safety.gain", {"bounds": [0, 1], "scale": "log"}), "same sign"),
        (bounds("safety.gain", {"bound": [0, 1]}), "did you mean bounds"),
        (bounds("simulation.seed", [0, 9]), "has no gradient"),
        (bounds("learner.actor0", [[0, 0, 0], 1]), "wrong shape"),
        (bounds("cost.M", [[[1, 0], [0, 1]], [[2, 1], [0, 2]]]), "must be symmetric"),
        (bounds("safe_set.radius", [0.1, 1]), "no point tried within the bounds is valid"),
        ({"parameters": {"learner.actor0": [-9, 0], "learner.actor0[0,0]": [-9, 0]}}, "tuned twice"),
    ],
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises(sqjax.InputError, match=re.escape(message)):
        tune(PAPER.replace({"tune": table}), progress=False)


def test_wide_bounds_of_one_sign_are_searched_on_a_log_scale():
    parameters = {
        "safety": {"gain": [0.01, 1]},
        "learner.critic_gain": [10, 30],
        "learner.actor_gain": {"bounds": [0.01, 1], "scale": "linear"},
        "learner.actor0[1,0]": [-100, -1],
        "exploration.amplitude": [0, 4],
    }
    problem = problem_of({"parameters": parameters})
    space, middle = problem.space, np.full(5, 0.5)
    np.testing.assert_allclose(space.numbers(middle), [0.1, 20, 0.505, -10, 2])
    np.testing.assert_allclose(space.numbers(problem.guess), [0.2, 20, 0.05, -5, 2])
    assert space.numbers(np.ones(5)).tolist() == [1, 30, 1, -1, 4]
    central = (space.numbers(middle + 1e-6) - space.numbers(middle - 1e-6)) / 2e-6
    np.testing.assert_allclose(space.rates(middle), central, rtol=1e-6)


def test_matrices_are_tuned_entry_by_entry_and_stay_symmetric():
    parameters = {"cost.M": [[[1, -0.5], [-0.5, 2]], [[3, 0.5], [0.5, 2]]], "learner.actor0": [-8, 0]}
    problem = problem_of({"parameters": parameters})
    assert problem.space.names == ("cost.M[0,0]", "cost.M[0,1]", "learner.actor0[0,0]", "learner.actor0[1,0]")
    tuned = problem.scenario_at(np.array([0.5, 0.75, 0, 0.5]))
    assert tuned.cost.M.tolist() == [[2, 0.25], [0.25, 2]] and tuned.learner.actor0.tolist() == [[-8], [-4]]


def test_an_entry_of_a_default_is_written_with_the_rest_of_that_default():
    problem = problem_of(bounds("learner.actor0[1,0]", [-8, 0]), PAPER.replace({"learner.actor0": None}))
    assert problem.scenario_at(np.array([0.5])).learner.actor0.tolist() == [[0], [-4]]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "paper.toml"], "is the scenario that is being tuned"),
        (["--out", "A.csv"], "ends in .toml"),
        (["--out", "paper.toml/tuned.toml"], "cannot write"),
        (["--out", "tuned.toml", "--plot", "history.gif"], "ends in .png"),
    ],
)
def test_a_bad_target_is_refused_before_the_search(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PAPER.replace({"tune": GAIN}).save("paper.toml")
    before = (tmp_path / "paper.toml").read_bytes()
    assert main(["tune", "paper.toml", *flags]) == 2
    assert message in capsys.readouterr().err
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize(
    ("table", "together"),
    [
        (GAIN | STARTS, 16),
        (bounds("learner.window", [0.01, 0.1]) | STARTS, 4),
        (GAIN | {"batch": {"exploration.until": [1, 2]}}, 1),
    ],
)
def test_only_runs_that_share_a_clock_are_differentiated_together(table, together):
    problem = problem_of(table)
    with jax.enable_x64(True):
        assert TrialRunner(problem, problem.batch()).width == together


def test_the_fields_of_a_learner_of_ones_own_are_keys():
    scenario = PAPER.replace({"tune": bounds("learner.K[0,1]", [4, 8])})
    with jax.enable_x64(True):
        problem = make_problem(scenario, None, 0, {"learner": FixedGain(np.array([[3.0, 5.0]]))})
        assert problem.guess.tolist() == [0.25]
        assert problem.modules_at(np.ones(1))["learner"].K.tolist() == [[3, 8]]
        assert problem.scenario_at(np.ones(1)) == scenario
