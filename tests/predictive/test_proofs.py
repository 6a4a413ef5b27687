"""Proofs against simulated runs, on drawn problems. The quick tests share one compiled sweep."""

import numpy as np
import pytest

import sqjax
from benchmarks.campaigns.proofs import Structure, campaign, draw, simulate, tables
from sqjax._check.predictive import check_predictive

QUICK, RUNS = Structure(2, 1, "step", sensors=2), 18
NEAR = "proven, and 70% of the way to a limit or more"


def share(rate):
    return rate[0] / rate[1]


def test_no_proven_run_is_unsafe_and_most_are_proven():
    rates = campaign(RUNS, 0, (QUICK,))
    assert rates["proven, but unsafe"][0] == 0
    assert share(rates["proven throughout"]) >= 0.8
    assert share(rates[NEAR]) >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    "structure", [Structure(1, 1, "sine"), Structure(3, 2, "random", "polytope")], ids=["sine", "polytope"]
)
def test_nor_with_other_sizes_sets_and_disturbances(structure):
    rates = campaign(32, 1, (structure,))
    assert rates["proven, but unsafe"][0] == 0
    assert share(rates["proven throughout"]) >= 0.8
    assert share(rates[NEAR]) >= 0.8


@pytest.mark.slow
def test_nor_with_a_hidden_state():
    rates = campaign(32, 2, (Structure(3, 1, "sine", sensors=2),))
    assert rates["hidden states: proven for four fifths of the run"][0] >= 6
    assert rates["hidden states: so proven, but unsafe"][0] == 0


def loaded(seed):
    """A load arrives while the state rests by its limit, and the noise hides it for some samples."""
    A, B = np.array([[-1.35, 0.5], [0.01, -1]]), np.ones((2, 1))
    return draw(QUICK, np.random.default_rng(0)) | {
        **{"plant.A": A, "plant.B": B, "plant.x0": np.zeros(2), "plant.input_limit": np.array([4.0])},
        **{"prior.A": A, "prior.A_error": 0.1 * np.abs(A), "prior.B": B, "prior.B_error": 0.05 * B},
        **{"safe_set.lower": np.array([-1.0, -3]), "safe_set.upper": np.array([1.0, 3])},
        **{"disturbance.amplitude": np.array([0.3, 0]), "disturbance.start": 2.5},
        **{"sensors.C": np.eye(2), "noise.std": np.full(2, 0.02), "cost.R": np.array([[0.1]])},
        **{"simulation.duration": 4.0, "simulation.seed": seed},
    }


def test_a_load_under_noise_holds_the_set_point_back_as_far_as_it_must():
    results = simulate(QUICK, [loaded(seed) for seed in range(RUNS)])
    assert (results.status == "ok").all() and (results.unproven_time == 0).all()
    # The estimate's error is bounded by about 0.09, and the load and the model's add 0.025 in a sample.
    assert 0.84 < np.median(results.x.values[:, 0]) < 0.9


def test_check_states_the_risk_for_the_whole_run():
    report = check_predictive(sqjax.load_scenario(tables(QUICK, loaded(0))), [], try_start=False)
    assert any("80 samples is at most 0.01%" in sentence for sentence in report.assumptions)


def in_units(problem, *, time=1.0, states=(1, 1), order=(0, 1), input=1.0, sensors=(1, 1)):
    """The same problem, with each of these multiplied by its factor."""
    T, sensors = np.diag(states)[list(order)], np.array(sensors, float)
    inverse, vectors = np.linalg.inv(T), ("plant.x0", "safe_set.lower", "safe_set.upper")
    times = ("simulation.duration", "simulation.sample_time", "disturbance.start")
    return problem | {
        **{key: T @ problem[key] @ inverse / time for key in ("plant.A", "prior.A", "prior.A_error")},
        **{key: T @ problem[key] / (time * input) for key in ("plant.B", "prior.B", "prior.B_error")},
        **{key: T @ problem[key] for key in vectors},
        **{key: problem[key] * time for key in times},
        "plant.input_limit": problem["plant.input_limit"] * input,
        "cost.M": inverse.T @ problem["cost.M"] @ inverse / time,
        "cost.R": problem["cost.R"] / (time * input**2),
        "reference.output": problem["reference.output"] @ inverse,
        "disturbance.amplitude": T @ problem["disturbance.amplitude"] / time,
        "sensors.C": sensors[:, None] * problem["sensors.C"] @ inverse,
        "noise.std": sensors * problem["noise.std"],
    }


def test_units_and_the_order_of_states_do_not_matter():
    changes = [
        {},
        {"sensors": (1e12, 1e12)},
        {"sensors": (1e-12, 1e-12)},
        {"sensors": (1e12, 1e-12)},
        {"time": 1 / 3600},
        {"states": (1e-3, 1e4)},
        {"states": (1e4, 1e-3), "time": 1e3},
        {"input": 1e5},
        {"order": (1, 0)},
    ]
    problems = [loaded(0), loaded(1) | {"disturbance.amplitude": np.zeros(2)}]
    results = simulate(QUICK, [in_units(problem, **change) for problem in problems for change in changes])
    assert (results.status == "ok").all() and (results.unproven_time == 0).all()
    for costs in results.cost.values.reshape(len(problems), -1):
        assert costs[:4] == pytest.approx(costs[0], rel=1e-4)
        assert costs == pytest.approx(costs[0], rel=0.05)


def test_a_sensor_in_small_units_hides_no_state():
    problem = in_units(loaded(0) | {"sensors.C": np.array([[1.0, 1], [1, -1]])}, sensors=(1e12, 1e-12))
    report = check_predictive(sqjax.load_scenario(tables(QUICK, problem)), [], try_start=False)
    assert not any("no sensor gives" in sentence for sentence in report.assumptions)


SPRING = {
    "plant": {
        "equations": ["x2", "x1 + c*x1^3 + u1"],
        "parameters": {"c": 6.0},
        "input_limit": 3,
        "x0": [0.7, 0.3],
    },
    "prior": {"A": [[0, 1], [1, 0]], "A_error": [[0, 0], [0.2, 0.1]]},
    "safe_set": {"kind": "box", "lower": [-1, -2], "upper": [1, 2]},
    "safety": {"kind": "predictive"},
    "simulation": {"duration": 5, "sample_time": 0.02},
}


@pytest.mark.parametrize(
    ("c", "x0", "certified", "savable", "warns"),
    [
        (6.0, [0.7, 0.3], False, None, True),  # past 0.725 the spring is stronger than the input
        (6.0, [0.2, 0.0], True, True, True),
        (0.1, [0.7, 0.3], True, True, False),
        (0.1, [0.9, 1.5], False, False, False),
        (-6.0, [0.9, 1.0], False, True, True),  # the spring saves what the linear model would lose
    ],
)
def test_check_tries_the_plan_on_a_nonlinear_plant(c, x0, certified, savable, warns):
    report = sqjax.check(sqjax.load_scenario(SPRING, set={"plant.parameters.c": c, "plant.x0": x0}))
    assert (report.certified, report.savable) == (certified, savable)
    assert any("linear model only" in message for message in report.warnings) == warns


@pytest.mark.slow
def test_a_run_warns_of_the_nonlinear_plant_too():
    with pytest.warns(sqjax.SqjaxWarning) as told:
        assert sqjax.run(SPRING, samples=0).summary.status == "unsafe"
    assert any("linear model only" in str(one.message) for one in told)
