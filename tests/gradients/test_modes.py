"""Each learner and filter, continuous and sampled: the two modes and central differences must agree."""

import jax
import numpy as np
import pytest
from gradient_probe import PAPER_PLANT, both_modes, compare_modes, gradient_of, numbers

import sqjax

STABILISING = [[-3.0], [-5.0]]
WHOLE_SAMPLES = ("learner.window", "learner.first_window", "exploration.until", "simulation.sample_time")
PRINTED = sqjax.example("paper")
CASES = {
    "paper": PRINTED.replace(
        {
            "plant.x0": [0.6, 0.5],
            "learner.actor_gain": 0.7,
            "learner.window": 0.047,
            "exploration.until": 0.613,
            "simulation": PAPER_PLANT["simulation"],
        }
    ),
    "published": PAPER_PLANT
    | {
        "learner": {"kind": "published", "window": 0.047, "critic_gain": 15.0, "actor0": STABILISING},
        "disturbance": {"kind": "sine", "amplitude": [0.3, -0.2], "frequency": 5.0, "start": 0.21},
    },
    "identify under kkt": PAPER_PLANT
    | {
        "safe_set": {"kind": "ellipsoid", "S": [[1.0, 0.3], [0.3, 0.8]]},
        "safety": {"kind": "kkt", "barrier": "log", "gain": 0.2, "rate": 0.5},
        # A slope is far less exact than the run where the input has a corner, as when this filter sets in.
        "simulation": PAPER_PLANT["simulation"] | {"rtol": 1e-13, "atol": 1e-15},
        "learner": {
            "kind": "identify",
            "window": 0.047,
            "actor_gain": 3.0,
            "forgetting": 0.3,
            "actor0": STABILISING,
        },
    },
    "value-iteration, sampled": PAPER_PLANT
    | {
        "learner": {
            "kind": "value-iteration",
            "forgetting": 0.3,
            "window": 0.04,
            "actor_gain": 3.0,
            "actor0": STABILISING,
        },
        "noise": {"std": 1e-4},
        "simulation": PAPER_PLANT["simulation"] | {"sample_time": 0.01},
    },
    "lqr, saturated in a box": PAPER_PLANT
    | {
        "plant": PAPER_PLANT["plant"]
        | {"B": [0.1, 1], "input_limit": 6.5, "change": {"time": 0.4, "A": [[0, 1], [1, 2]]}},
        "safe_set": {"kind": "box", "lower": [-2, -0.9], "upper": [2, 0.8]},
        "learner": {"kind": "lqr"},
    },
}


def left_out(loop):
    return () if loop.simulation.sample_time is None else WHOLE_SAMPLES


@pytest.mark.parametrize("case", CASES)
def test_the_modes_agree_with_finite_differences_for_every_setting(case):
    loop = sqjax.closed_loop(CASES[case])
    # A bound that is never reached has no effect, and nor has forgetting where the data are exact.
    inert = ["learner.actor_bound"] + ["learner.forgetting"] * (loop.noise is None)
    # These place the defaults, which are numbers by now, and a decision.
    inert += ["simulation.time_scale", "exploration.allowance"]
    is_exact_fit = case == "identify under kkt"
    inert += ["learner.window"] * is_exact_fit  # the run ends within its first 40 windows
    # The first fits magnify round-off to 3e-10 of the cost, which a shorter difference would show.
    compare_modes(loop, without=left_out(loop), inert=inert, step=1e-4 if is_exact_fit else 1e-5)


@pytest.mark.parametrize("case", CASES)
def test_gradients_are_finite_for_a_run_that_stays_at_the_origin(case):
    still = {"plant.x0": [0, 0], "exploration.amplitude": 0.0}
    scenario = sqjax.load_scenario(CASES[case], set=still)
    quiet = {
        key: 0 * value
        for key, value in scenario.numbers().items()
        if key in ("noise.std", "disturbance.amplitude")
    }
    loop = sqjax.closed_loop(scenario.replace(quiet))
    found, status, forward, gradient = gradient_of(loop, "cost", without=left_out(loop))
    assert status == "ok" and found[0] == 0
    assert np.isfinite(forward).all()
    # The cost is quadratic in the state and the input, which are zero throughout.
    assert [name for name, slope in gradient.items() if np.any(slope != 0)] == []


def test_the_printed_algorithm_has_the_reference_sensitivities():
    # Central differences of SciPy's DOP853, window by window at rtol 1e-11.
    reference = {
        "safety.gain": 26.69120270498926,
        "learner.critic_gain": 0.0017771312716075016,
        "learner.actor_gain": -9.797340964432522,
        "exploration.amplitude": 2.359820130851009,
    }
    # Its 2,000 windows take reverse mode through several checkpoints.
    _, status, forward, gradient = gradient_of(sqjax.closed_loop(PRINTED), "cost")
    assert status == "ok"
    assert {key: float(gradient[key]) for key in reference} == pytest.approx(reference, rel=1e-4)
    assert forward[0] == pytest.approx(sum(np.sum(slope) for slope in gradient.values()), rel=1e-7)


def test_gradients_are_right_through_a_stiff_start_near_the_boundary():
    changes = {"plant.x0": [0.9, 1.19], "simulation.duration": 0.205, "simulation.rtol": 1e-9}
    loop = sqjax.closed_loop(PRINTED.replace(changes))
    found, status, _, gradient = gradient_of(loop, "cost")
    assert status == "ok" and found[1] > 1e6
    assert all(np.isfinite(slope).all() for slope in gradient.values())

    values = numbers(loop)
    still = jax.tree.map(np.zeros_like, values)
    for name in ("safety.gain", "safe_set.radius"):
        up, down = (
            both_modes(loop, values | {name: values[name] + h}, still, np.zeros(4))[0][0]
            for h in (1e-5, -1e-5)
        )
        assert gradient[name] == pytest.approx(float(up - down) / 2e-5, rel=1e-3)
