"""The default learner on drawn problems: it is cheap, does no harm, knows its error, and ignores units."""

import numpy as np
import pytest

import sqjax
from benchmarks.campaigns import invariance, learning
from benchmarks.campaigns.problems import Structure, draw, restated, simulate, tables_of

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

PLAIN = Structure(3, 1)


def slow(*cases):
    return [pytest.param(*case, marks=pytest.mark.slow, id=f"{case[0]}, {case[1]} runs") for case in cases]


@pytest.mark.parametrize(
    ("structure", "runs"),
    [(PLAIN, 40), *slow((PLAIN, 400), (Structure(1, 1), 200), (Structure(3, 1, sensors=2), 100))],
)
def test_it_is_cheap_and_does_no_harm(structure, runs):
    for found in learning.campaign(structure, runs, seed=1).values():
        assert len(found.cost) == runs and np.median(found.cost) <= 1.5
        assert found.cost[found.is_stable].max() <= 10
        assert np.mean(found.gain_error <= 0.1) >= 0.9
        assert np.mean((found.gain_error > 0.1) & ~found.is_warned) <= 1 / 200


@pytest.mark.parametrize(("structure", "runs"), [(PLAIN, 30), *slow((PLAIN, 200))])
def test_units_and_the_order_of_states_do_not_matter(structure, runs):
    for change, (kept, out_of) in invariance.campaign(structure, runs, seed=2).items():
        assert kept >= 0.98 * out_of, change


@pytest.mark.parametrize(
    ("structure", "runs"),
    slow(
        (Structure(8, 3), 3),
        (Structure(3, 1, sensors=2), 3),
        (Structure(3, 2, "safeguard"), 3),
        (Structure(2, 1, "kkt"), 3),
    ),
)
def test_with_more_states_hidden_states_and_filters(structure, runs):
    """Few runs at a time, as a run alone compiles sooner than a batch."""
    for seed in range(4):
        for found in learning.campaign(structure, runs, seed).values():
            assert np.isfinite(found.cost).all()
            assert not np.any((found.gain_error > 0.2) & ~found.is_warned)
        assert set(invariance.campaign(structure, 2, seed).values()) == {(2, 2)}


def test_a_state_that_the_cost_all_but_ignores_is_learnt_too():
    """Its size by the cost is then 10,000 times its range."""
    random = np.random.default_rng(3)
    problems = [draw(PLAIN, random, 0.001) | {"cost.M": np.diag([1, 1, 1e-8])} for _ in range(40)]
    results = simulate(PLAIN, problems)
    assert (results.gain_error < 0.1).mean() >= 0.8
    assert not ((results.gain_error > 0.1) & ~results.not_learnt).any()


def test_a_gains_error_is_the_same_in_any_units():
    problem = draw(Structure(2, 2), np.random.default_rng(4), 0.0)
    optimal = learning.held_optimum(problem)
    gain, states, inputs = optimal * [1.3, 1], np.array([1e-3, 1e4]), np.array([1e3, 1])
    other = tables_of(restated(problem, np.diag(states), inputs, 3600))
    run = sqjax.run(
        other | {"learner": {"kind": "fixed", "gain": inputs[:, None] * gain / states}}, samples=0
    )
    assert run.summary.gain_error == pytest.approx(np.linalg.norm(gain - optimal) / np.linalg.norm(optimal))
