"""A simulation knows the true plant, and tells where that contradicts the learner or shows a high cost."""

import jax.numpy as jnp
import numpy as np
import pytest

import sqjax

# For dx/dt = -x + u and M = R = 1, P = K = sqrt(2) - 1. The gain k costs (1 + k^2) / (2 (1 + k)) / P as much.
OPTIMAL = np.sqrt(2) - 1
LAG = {"plant": {"A": [[-1.0]], "B": [1.0], "x0": [1.0]}, "simulation": {"duration": 10}}
# Under that gain it has a second stable equilibrium, at 1.41.
BISTABLE = {"equations": ["u1 - x1 + 3*x1^2/(1 + x1^2)"], "x0": [1.0]}


class Sure(sqjax.AbstractLearner):
    """It claims an error of 1%, whatever its gain."""

    k: float
    learns = False

    def gain(self, known, state):
        return jnp.full((1, 1), self.k)

    def report(self, known, state):
        return {"gain_error_estimate": jnp.asarray(0.01)}


@pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")
@pytest.mark.parametrize(("factor", "is_told"), [(1.04, False), (1.14, True)])
def test_a_run_tells_of_an_estimate_that_the_truth_contradicts(factor, is_told):
    told = sqjax.run(LAG, learner=Sure(factor * OPTIMAL), samples=0).warnings
    assert any("14% from the true plant's optimum" in text and "1.0%" in text for text in told) == is_told
    assert bool(told) == is_told


def test_a_sweep_counts_both():
    with pytest.warns(sqjax.SqjaxWarning) as told:
        results = sqjax.sweep(
            LAG, learner=Sure(0.0), axes={"learner.k": [OPTIMAL, 1.14 * OPTIMAL, 4.0, 6.0]}, progress=False
        )
    assert results.misjudged.values.tolist() == [False, True, True, True]
    assert results.costly.values.tolist() == [False, False, False, True]  # 4.1 and 6.4 times the optimum
    messages = " ".join(str(one.message) for one in told)
    assert "3 of 4 runs have a true gain error" in messages and "1 of 4 runs cost far more" in messages


@pytest.mark.parametrize(
    ("changes", "blamed"),
    [
        ({"learner": {"kind": "fixed", "gain": [[6.0]]}}, "a gain that was not optimal"),
        ({"learner.kind": "lqr", "plant.offset": 1.0}, "the offset"),
        ({"learner.kind": "lqr", "noise.std": 3.0, "simulation.sample_time": 0.1}, "the noise"),
        ({"learner.kind": "lqr", "plant": BISTABLE}, "the plant's nonlinearity, which"),
    ],
)
def test_a_high_cost_is_warned_of_whatever_is_to_blame(changes, blamed):
    with pytest.warns(sqjax.SqjaxWarning, match=f"times the optimum, mostly because of {blamed}"):
        sqjax.run(sqjax.load_scenario(LAG, set=changes), samples=0)
