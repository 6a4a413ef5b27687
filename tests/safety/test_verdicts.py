"""Certificates that would not hold: weak couplings, weak barriers, and too much within one sample."""

import jax.numpy as jnp
import numpy as np
import pytest

import sqjax
from sqjax._control.barriers import LogBarrier, ReciprocalBarrier
from sqjax._invariance.slopes import barrier_slope
from sqjax._loop.knowledge import policy_of

PAPER = sqjax.example("paper")
DC_LINK = {
    "plant": {"A": [[-10]], "B": [1000], "x0": [1], "input_limit": 60},
    "cost": {"M": 0.01, "R": 0.1},
    "safe_set": {"kind": "box", "lower": -10, "upper": 10},
    "simulation": {"duration": 1, "sample_time": 1e-3},
}


def mass(coupling, changes=None):
    tables = {
        "plant": {"A": [[0, 1], [0, 0]], "B": [coupling, 1], "x0": [0.5, 2]},
        "safe_set": {"kind": "box", "lower": -np.inf, "upper": [1, np.inf]},
        "learner": {"kind": "lqr"},
    }
    return sqjax.load_scenario(tables, set=changes or {})


@pytest.mark.parametrize("safe_set", [DC_LINK["safe_set"], {"kind": "ball", "radius": 10}])
@pytest.mark.parametrize("kind", [{"kind": "step"}, {"kind": "random"}, {"kind": "sine", "frequency": 2000}])
def test_a_load_that_crosses_the_set_in_a_sample_is_not_certified(kind, safe_set):
    scenario = sqjax.load_scenario(
        DC_LINK | {"safe_set": safe_set, "disturbance": kind | {"amplitude": -2e4}}
    )
    report = sqjax.check(scenario)
    assert not report.certified
    assert "disturbance.amplitude" in report.problems[0]
    assert sqjax.check(scenario.replace({"simulation.sample_time": report.longest_sample_time})).certified
    assert sqjax.check(scenario.replace({"disturbance.amplitude": 100})).certified


def test_noise_counts_by_its_largest_value_in_the_run():
    reactor = sqjax.example("chemical-reactor").replace({"simulation.sample_time": 0.01})
    std = np.array([0.0374, 0.1153, 0.0582, 0.0563])  # 4% of the set, root mean square
    report = sqjax.check(reactor.replace({"noise.std": std}))
    assert not report.certified and "noise.std" in report.problems[0]
    assert sqjax.check(reactor.replace({"noise.std": std / 100})).certified

    noisy = sqjax.load_scenario(DC_LINK, set={"noise.std": 0.055})
    assert sqjax.check(noisy).certified
    assert not sqjax.check(noisy.replace({"simulation.duration": 1e7})).certified


@pytest.mark.parametrize(("coupling", "counts"), [(1e-10, False), (1e-6, False), (0.1, True)])
@pytest.mark.parametrize("unit", [1.0, 1e-7])
def test_the_guard_and_the_certificate_agree_on_authority(coupling, counts, unit):
    # The position is in another unit.
    changes = {"plant.A[0,1]": unit, "plant.x0[0]": 0.5 * unit, "safe_set.upper[0]": unit}
    scenario = mass(coupling * unit, changes | {"cost.M": [unit**-2, 1]})
    report = sqjax.check(scenario)
    assert report.certified == counts
    assert bool(policy_of(sqjax.closed_loop(scenario)).region.normals.any()) == counts
    if counts:
        assert report.needed_input == pytest.approx([2 / coupling])
    else:
        assert "[prior]" in report.advice[0]


def test_a_weak_coupling_to_a_state_with_no_scale_is_judged_by_the_input_it_needs():
    report = sqjax.check(mass(1e-10, {"cost.M": [1, 0]}))
    assert not report.certified
    assert report.needed_input == pytest.approx([2e10])


def test_a_coupling_too_weak_to_guard_with_can_still_push():
    plant = {"A": [[-1, 1], [5, 5]], "B": [0, 1]}  # x₁ respects its limit by itself, with nothing to spare
    scenario = sqjax.load_scenario({"plant": plant, "safe_set": {"kind": "box", "lower": -1, "upper": 1}})
    assert sqjax.check(scenario).certified
    assert not sqjax.check(scenario.replace({"plant.B[0,0]": 1e-5})).certified
    assert sqjax.check(scenario.replace({"plant.B[0,0]": 1e-5, "plant.A[0,0]": -1.1})).certified


@pytest.mark.parametrize(
    "safe_set", [{"kind": "ball", "radius": 1}, {"kind": "box", "lower": -1, "upper": 1}]
)
@pytest.mark.parametrize("mixing", [np.eye(2), np.array([[1, 1], [1, -1]])])
def test_a_weak_direction_of_two_inputs_is_told(safe_set, mixing):
    def report(coupling):
        plant = {"A": [[1, 1], [0, 1]], "B": mixing @ np.diag([coupling, 1]) @ mixing}
        return sqjax.check({"plant": plant, "safe_set": safe_set})

    assert not report(1e-7).certified
    assert report(1e-4).certified and "may take an input" in report(1e-4).warnings[0]
    assert report(0.1).certified and not report(0.1).warnings


def test_a_weak_input_that_the_proof_can_do_without_is_no_objection():
    report = sqjax.check(PAPER.replace({"plant.B": [[1e-8, 0], [0, 1]], "learner": {}, "exploration": None}))
    assert report.certified and not report.warnings
    assert report.needed_input == pytest.approx([0, 1.5 * np.hypot(2.6, 2.8)], abs=1e-6)


def test_the_needed_input_is_enough():
    rng, certified = np.random.default_rng(0), 0
    for _ in range(40):
        plant = {"A": rng.normal(size=(3, 3)) - np.eye(3), "B": rng.normal(size=(3, 2))}
        pushes = 0.3 * rng.random(3)
        tables = {"plant": plant, "disturbance": {"kind": "random", "amplitude": pushes}}
        report = sqjax.check(tables | {"safe_set": {"kind": "ball", "radius": 1}})
        if report.certified:
            x = rng.normal(size=(20_000, 3))
            x /= np.linalg.norm(x, axis=1, keepdims=True)
            outward = np.sum(x * (x @ plant["A"].T), axis=1) + np.abs(x) @ pushes
            assert (outward <= np.abs(x @ plant["B"]) @ report.needed_input).all()
            certified += 1
    assert certified >= 15


def test_the_certificate_knows_the_barriers_slopes():
    s = np.linspace(0, 0.999, 9)
    for name, barrier in (("log", LogBarrier()), ("reciprocal", ReciprocalBarrier())):
        np.testing.assert_allclose(barrier_slope(name, s), barrier.slope(jnp.asarray(s)), rtol=1e-3)


@pytest.mark.parametrize(("gain", "amplitude"), [(0.01, 5), (1e-3, 5), (0.1, 50), (1e-9, 5)])
def test_a_weak_log_barrier_is_safe_or_names_a_gain_that_is(gain, amplitude):
    changes = {"plant.x0": [0.1, 0.16], "learner": {}, "simulation.duration": 10}
    changes |= {"safety": {"barrier": "log", "gain": gain}, "exploration": {"amplitude": amplitude}}
    scenario = PAPER.replace(changes)
    report = sqjax.check(scenario)
    assert report.certified == (gain > 1e-6)
    if not report.certified:
        scenario = scenario.replace({"safety.gain": float(report.advice[0].split()[4])})
        assert sqjax.check(scenario).certified
    summary = sqjax.run(scenario, samples=0).summary
    assert summary.status == "ok"
    assert summary.min_margin > 1e-7
