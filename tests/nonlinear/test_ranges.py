"""The prior that ranges give, against linear models from complex steps and differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rigs import RIGS, cart_pole, quadrotor
from scipy.optimize import linprog

import sqjax
from sqjax._build.blueprint import Blueprint, for_controller, make_blueprint
from sqjax._files.matlab.equations import FUNCTIONS
from sqjax._scenario.linear import operating_point, prior_bounds, true_plants


def linear_model(rate, x, u, parameters):
    point = np.concatenate([x, u])
    steps = point + 1e-30j * np.eye(len(point))
    slopes = [rate(0, z[: len(x)], z[len(x) :], parameters).imag / 1e-30 for z in steps]
    return np.column_stack([*slopes, rate(0, x, u, parameters)])


def stacked(prior):
    return np.column_stack(prior[:3]), np.column_stack(prior[3:6])


def assert_covers(prior, models):
    centre, error = stacked(prior)
    tiny = 1e-12 * (np.abs(centre) + 1)
    assert (np.abs(models - centre) <= error + tiny).all()
    moving = error > 0
    D, slack = prior.directions[:, moving].T, (prior.remainder + tiny)[moving]
    for model in models:
        gap = (model - centre)[moving]
        rows, sides = np.vstack([D, -D]), np.concatenate([gap + slack, slack - gap])
        units = np.tile(error[moving], 2)
        assert linprog(np.zeros(D.shape[1]), rows / units[:, None], sides / units, bounds=(-1, 1)).success


@pytest.mark.parametrize(
    ("rig", "rate", "most_left"), [("wrong-model", cart_pole, 0.3), ("quadrotor", quadrotor, 0.01)]
)
def test_a_rigs_prior_holds_every_plant_and_little_more(rig, rate, most_left):
    scenario = sqjax.load_scenario(RIGS[rig])
    prior, ranges, point = prior_bounds(scenario), scenario.prior.parameters, operating_point(scenario)
    inside = np.random.default_rng(0).uniform(*np.transpose(list(ranges.values())), (40, len(ranges)))
    members = [dict(zip(ranges, row, strict=True)) for row in [*itertools.product(*ranges.values()), *inside]]
    models = np.array([linear_model(rate, *point, {**scenario.plant.parameters, **one}) for one in members])
    assert_covers(prior, models)
    error = stacked(prior)[1]
    assert (error <= 1.07 * np.ptp(models, axis=0) / 2 + 1e-12).all()
    tied = np.ones(error.shape, bool)
    if rig == "quadrotor":  # at its true hover this slope is g, wherever the mass is in its range
        tied[1, 4] = False
        assert prior.remainder[1, 4] >= np.abs(models[:, 1, 4] - 9.8).max() * 0.9
    assert (prior.remainder <= most_left * error)[tied].all()
    true = np.column_stack(true_plants(scenario)["plant.equations"])
    np.testing.assert_allclose(true, linear_model(rate, *point, scenario.plant.parameters), atol=1e-12)


def one_state(term, low, high):
    return sqjax.load_scenario(
        {
            "plant": {"equations": [f"u1 + {term}"], "parameters": {"p": (low + high) / 2}},
            "operating_point": {"x": 0.3},
            "prior": {"parameters": {"p": [low, high]}},
        }
    )


def at_points(term, points, x):
    names = {name: getattr(np, function.numpy_name) for name, function in FUNCTIONS.items()}
    return eval(term.replace("^", "**"), names | {"p": points, "x1": x}) + 0 * points


TERMS = [
    *((f"{name}(x1 + p)", -4, 4) for name in ("sin", "cos", "sinh", "cosh", "tanh", "exp", "atan", "asinh")),
    *(
        (f"{name}(x1*p + 0.05)", 0.5, 3)
        for name in ("tan", "log", "log2", "log10", "asin", "acos", "atanh", "sqrt")
    ),
    ("acosh(p + x1)", 1, 3),
    ("x1*abs(p) + sign(p)", -1, 2),
    ("min(x1*p, 0.2) + max(p, x1)^2", -1, 2),
    ("atan2(p, x1) - atan2(x1, p)", -2, 3),
    ("x1*p*(1 - p)", 0, 1),  # zero at both corners
    ("x1*sqrt(p)", 0, 1),
    ("x1^p + 2^p + p^x1 + p^p", 0.1, 3),
    ("x1/p^2 + p^3 - p^-1", -3, -0.01),
    ("x1*exp(-(200*(p - 0.4321))^2)", 0, 1),  # a peak narrower than a cell
]


@pytest.mark.parametrize(("term", "low", "high"), TERMS, ids=[term for term, *_ in TERMS])
def test_bounds_hold_between_the_corners(term, low, high):
    prior, points = prior_bounds(one_state(term, low, high)), np.linspace(low, high, 20_000)
    slope = (at_points(term, points, 0.3 + 1e-7) - at_points(term, points, 0.3 - 1e-7)) / 2e-7
    for values, centre, error in (
        (slope, prior.A, prior.A_error),
        (at_points(term, points, 0.3), prior.offset, prior.offset_error),
    ):
        assert np.abs(values - centre.item()).max() <= error.item() + 1e-6 * (1 + np.abs(values).max())
        assert error.item() <= 1.4 * np.ptp(values) / 2 + 1e-9


@pytest.mark.parametrize(
    ("term", "low", "high"),
    [("x1/p", -1, 2), ("x1/(p - 0.123456)^2", 0, 1), ("tan(p)", 1, 2), ("sqrt(p)", -1, 3), ("log(p)", 0, 1)],
)
def test_a_range_with_no_bound_is_refused_by_name(term, low, high):
    tables = {
        "plant": {"equations": [f"k*u1 + {term}"], "parameters": {"p": 0.9 * high, "k": 1}},
        "prior": {"parameters": {"k": [1, 2], "p": [low, high]}},
    }
    with pytest.raises(sqjax.InputError, match=r"^prior\.parameters\.p: for p in .* the rate of x1"):
        sqjax.load_scenario(tables)


def test_a_trace_derives_the_prior_that_numpy_does():
    scenario = sqjax.load_scenario(RIGS["quadrotor"])
    changes = {"plant.parameters.L": 0.05, "operating_point.x[4]": 0.1, "prior.parameters.m[1]": 0.03}
    with jax.enable_x64(True):
        follow = jax.jit(lambda values: make_blueprint(scenario).with_values(values))
        traced = follow({key: jnp.asarray(value) for key, value in changes.items()})
    expected = make_blueprint(scenario.replace(changes))
    assert set(expected.uncertain) <= set(traced.uncertain)
    for key, value in expected.numbers.items():
        np.testing.assert_allclose(traced.numbers[key], value, rtol=1e-9, atol=1e-12, err_msg=key)


@pytest.mark.parametrize(
    ("rig", "changes"),
    [
        ("wrong-model", {"plant.parameters.M": 2.0, "plant.parameters.l": 0.9}),
        ("hard-start", {"plant.parameters.g": 9.0}),  # which moves A alone
    ],
)
def test_what_a_controller_is_told_does_not_follow_the_truth(rig, changes):
    first = sqjax.load_scenario(RIGS[rig])
    with jax.enable_x64(True):
        one, other = (jax.jit(Blueprint.settings)(make_blueprint(s)) for s in (first, first.replace(changes)))
    assert not np.array_equal(one["plant.A"], other["plant.A"])
    told = for_controller(one)
    assert "exploration.amplitude" in told and ("plant.B" in told) == (rig == "hard-start")
    for key, value in for_controller(other).items():
        np.testing.assert_array_equal(value, told[key], err_msg=key)


def test_a_functions_ranges_give_nearly_the_prior_of_its_equations():
    written = sqjax.load_scenario(RIGS["wrong-model"])
    coded = written.replace({"plant.function": lambda *point: cart_pole(*point, xp=jnp)})
    (centre, error), (own_centre, own_error) = (stacked(prior_bounds(one)) for one in (written, coded))
    np.testing.assert_array_equal(own_error > 0, error > 0)
    assert (np.abs(own_centre - centre) + np.abs(own_error - error) <= 0.1 * error + 1e-12).all()
    models = [linear_model(cart_pole, np.zeros(4), np.zeros(1), written.plant.parameters)]
    assert_covers(prior_bounds(coded), np.array(models))
