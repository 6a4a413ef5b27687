"""The sampled `paper` learner against the continuous one, which solves the delay equation by other code."""

import numpy as np
import pytest

import sqjax

CRITIC0, ACTOR0 = np.ones(6), np.array([[-3.0], [-5.0]])
CONTINUOUS = {
    "plant": {"A": [[0, 1], [1.6, 2.8]], "B": [0, 1], "x0": [0.6, 0.5]},
    "cost": {"M": np.eye(2), "R": 0.1},
    "safe_set": {"kind": "ball", "radius": 1.5},
    "safety": {"kind": "safeguard", "barrier": "reciprocal", "gain": 0.2},
    "learner": {
        "kind": "paper",
        "quu": "known",
        "window": 0.02,
        "critic_gain": 20.0,
        "actor_gain": 0.5,
        "critic0": CRITIC0,
        "actor0": ACTOR0,
        "actor_bound": 100.0,
    },
    "exploration": {"amplitude": 2.0, "frequencies": [1.0, 2.3, 3.7, 5.9, 8.3, 12.1], "until": 9.0},
    "simulation": {"duration": 2.0, "rtol": 1e-9},
}


JUMP = {"exploration.until": 1.0}


def errors(changes):
    """Of the critic, the gain and the cost, in a row for each sample time. Each is a quarter of the last."""
    scenario = sqjax.load_scenario(CONTINUOUS, set=changes)
    limit = sqjax.run(scenario).summary
    runs = [sqjax.run(scenario.replace({"simulation.sample_time": 2e-3 / 4**k})).summary for k in range(4)]
    assert {run.status for run in (limit, *runs)} == {"ok"}
    # Against how far the weights moved, so that weights that stood still would err by 1.
    sizes = {"critic": limit.critic - CRITIC0, "gain": limit.gain + ACTOR0.T, "cost": limit.cost}
    norm = np.linalg.norm
    return np.array([[norm(run[name] - limit[name]) / norm(sizes[name]) for name in sizes] for run in runs])


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({}, id="a window of whole samples"),
        pytest.param({"learner.window": 0.0213}, id="a window that ends between samples"),
        pytest.param(
            JUMP,
            id="a jump in the input",
            marks=pytest.mark.xfail(
                strict=True,
                raises=AssertionError,
                reason="the delay line keeps 32 records a window and interpolates across the jump",
            ),
        ),
    ],
)
def test_it_tends_to_the_continuous_learner_at_first_order(changes):
    found = errors(changes)
    np.testing.assert_allclose(found[:-1] / found[1:], 4, rtol=0.15)


def test_a_jump_in_the_input_leaves_only_a_small_error():
    assert errors(JUMP)[-1].max() < 5e-4
