"""The search alone, on functions whose optimum is known."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from sqjax._tune.descent import choose_starts, descend
from sqjax._tune.goal import Goal, Score, Trials

PEAK = Goal({"peak_input": 1.0})


def best_of(goal, model, starts, *, stops=lambda x: 0.0, steps=60):
    """`model` gives the figures of each member. Where `stops` is positive, a run stops and looks cheap."""

    def evaluate(points):
        moves = 1e-6 * np.eye(points.shape[1])
        figures = np.array([model(x) for x in points], float)
        slopes = np.array([[np.subtract(model(x + h), model(x - h)) / 2e-6 for h in moves] for x in points])
        lasted = np.array([[1 / (1 + max(stops(x), 0))] * figures.shape[1] for x in points])
        figures[lasted < 1, 0] = -100
        return Trials(points, figures, lasted == 1, lasted, np.moveaxis(slopes, 1, -1))

    points, scores = [], []
    with jax.enable_x64(True):
        descend(
            evaluate,
            goal,
            np.array(starts, float),
            steps=steps,
            generator=np.random.default_rng(0),
            record=lambda tried, score: (points.append(tried), scores.append(score)),
        )
    score = Score(*map(np.concatenate, zip(*scores, strict=True)))
    row = score.ranking()[0]
    return np.concatenate(points)[row], score.objective[row], score.violation[row]


@pytest.mark.parametrize("seed", range(3))
def test_it_lands_inside_a_curved_limit_with_a_corner(seed):
    generator = np.random.default_rng(seed)
    target, inside = generator.uniform(0.8, 1.2, 3), generator.uniform(0.2, 0.4, 3)
    normals = generator.uniform(0.5, 3, (2, 3))

    def cost(x):
        return 1 + np.sum([1, 4, 16] * (x - target) ** 2)

    def excesses(x):
        return normals @ (x - inside) + 2 * np.sum((x - inside) ** 2) - 1

    limit = {"type": "ineq", "fun": lambda x: -excesses(x)}
    truth = minimize(cost, inside, bounds=[(0, 1)] * 3, constraints=limit, tol=1e-12)
    assert excesses(truth.x).max() > -1e-8
    _, objective, violation = best_of(
        PEAK, lambda x: [[cost(x), np.exp(excesses(x).max())]], generator.random((2, 3))
    )
    assert violation == 0 and objective == pytest.approx(truth.fun, rel=1e-3)


def test_runs_that_stop_early_steer_it_back_however_cheap_they_look():
    point, objective, violation = best_of(
        Goal({}), lambda x: [[2 - x[0]]], [[0.1]], stops=lambda x: x[0] - 0.6
    )
    assert violation == 0 and 0.599 < point[0] <= 0.6 and objective > 1


def test_it_finds_its_way_out_when_every_start_fails():
    def stops(x):
        return np.linalg.norm(x - 0.2) - 0.1

    point, _, violation = best_of(
        Goal({}), lambda x: [[np.sum((x - 0.22) ** 2)]], [[0.9, 0.9], [0.8, 1]], stops=stops
    )
    assert violation == 0
    np.testing.assert_allclose(point, 0.22, atol=0.01)


def test_a_limit_that_cannot_be_met_is_approached():
    point, _, violation = best_of(PEAK, lambda x: [[x[0], 3 - x[0]]], [[0.2]])
    assert point[0] == 1 and violation == pytest.approx(np.log(2))


@pytest.mark.parametrize(
    ("goal", "optimum"), [(Goal({}), 0.3), (Goal({}, "worst"), 0.5), (Goal({}, "cvar", 0.25), 11 / 30)]
)
def test_each_aggregate_has_its_own_optimum(goal, optimum):
    point, _, _ = best_of(
        goal, lambda x: [[(x[0] - centre) ** 2] for centre in (0.1, 0.1, 0.1, 0.9)], [[0.95]]
    )
    assert point[0] == pytest.approx(optimum, abs=3e-3)


@pytest.mark.parametrize("level", [0, 0.3, 0.75, 0.99])
def test_the_cvar_is_that_of_rockafellar_and_uryasev(level):
    costs = np.random.default_rng(0).lognormal(size=7)
    truth = min(t + np.maximum(costs - t, 0).mean() / (1 - level) for t in costs)
    assert Goal({}, "cvar", level).weights(costs) @ costs == pytest.approx(truth)


def test_trials_rank_by_safety_then_by_the_limits_then_by_cost():
    # Cost, margin and peak; whether the run is ok; how long it lasted.
    runs = [
        ([9, 0.5, 0.9], True, 1),
        ([10, 0.5, 1.0], True, 1),
        ([5, 0.5, 1 + 1e-12], True, 1),
        ([4, 0.5, 1e30], True, 1),
        ([3, -0.1, 0.5], False, 1),
        ([2, 0, 0.5], False, 0.4),
        ([1, 0, np.nan], False, 0.1),
    ]
    figures, ok, lasted = (np.array(column)[:, None] for column in zip(*runs, strict=True))
    score = Goal({"peak_input": 1.0}, has_set=True).score(Trials(np.zeros((7, 1)), figures, ok, lasted))
    assert score.ranking().tolist() == list(range(7))
    assert (score.violation == 0).tolist() == [True] * 2 + [False] * 5
    assert np.isnan(score.objective[5:]).all()


def test_starts_are_taken_from_different_valleys():
    points = np.linspace(0, 1, 101)[:, None]
    objective = np.minimum(abs(points - 0.2), abs(points - 0.8) + 0.05)[:, 0]
    starts = choose_starts(points, Score(objective, np.zeros(101), np.zeros((101, 0))), 2)
    np.testing.assert_allclose(starts, [[0.2], [0.8]])
