"""A sweep gives every kind of warning that its members have, and each kind once."""

import warnings

import numpy as np
import pytest

import sqjax
from sqjax._axes.axes import parse_axes
from sqjax._axes.certificates import warn_of_uncertified
from sqjax._axes.kinds_of_warning import each_kind_once
from sqjax._axes.variants import make_variants

A = [[-1, 0.5], [0, -1]]
BOXED = {
    "plant": {"A": A, "B": [1, 1], "x0": [0, 0], "input_limit": 4},
    "prior": {"A": A, "A_error": [[0.1, 0.05], [0, 0.1]]},
    "reference": {"output": [[1, 0]], "values": [1.2]},
    "safe_set": {"kind": "box", "lower": [-1, -3], "upper": [1, 3]},
    "safety": {"kind": "predictive"},
    "simulation": {"duration": 1, "sample_time": 0.05},
}


def examine(axes, tables=BOXED):
    scenario = sqjax.load_scenario(tables)
    axes = parse_axes(axes, scenario)
    variants = [({}, variant) for variant in make_variants(scenario, axes, (), {}).values()]
    with warnings.catch_warnings(record=True, action="always") as caught:
        counts = warn_of_uncertified(variants, axes, ())
    return counts, [str(warning.message) for warning in caught]


def test_a_set_point_out_of_reach_does_not_hide_a_member_that_is_not_certified():
    counts, (first, second) = examine({"plant.A[0,0]": [-1, -0.5, -0.6]})
    assert counts == (3, 3, 2)
    assert "cannot be reached" in first and "3 of the 3 members" in first
    assert second.startswith("at plant.A[0,0] = -0.5: the safe set is not certified")


def test_a_swept_set_point_is_examined():
    _, (message,) = examine({"reference.values[0,0]": [0.1, 1.5, 0.2]})
    assert message.startswith("at reference.values[0,0] = 1.5")


def test_the_one_plant_outside_its_prior_is_found_among_many():
    # No key has its extreme there.
    true = np.linspace(-1.5, -0.5, 500)
    guess = np.where(np.arange(500) == 222, true + 0.2, true)
    counts, messages = examine({"pair": {"plant.A[0,0]": true, "prior.A[0,0]": guess}, "cost.R": [1, 2]})
    assert counts.members == 1000 and counts.examined <= 32 and counts.uncertified == 1
    (found,) = (message for message in messages if "not certified" in message)
    assert f"plant.A[0,0] = {true[222]:g} is outside the prior" in found


def test_so_is_a_parameter_outside_its_range():
    plant = {"equations": ["-a*x1 + 0.5*x2 + u1", "-x2 + u1"], "parameters": {"a": 1}, "x0": [0, 0]}
    tables = BOXED | {"plant": plant | {"input_limit": 4}, "prior": {"parameters": {"a": [0.9, 1.1]}}}
    true = np.linspace(0.5, 1.5, 100)
    centre = np.where(np.arange(100) == 40, true + 0.2, true)
    ranges = np.column_stack([centre - 0.1, centre + 0.1])
    _, messages = examine({"pair": {"plant.parameters.a": true, "prior.parameters.a": ranges}}, tables)
    assert sum("not certified" in message and "outside the prior" in message for message in messages) == 1


def test_each_kind_is_passed_on_once():
    messages = ["x1 is -1e-3", "x1 is 2.5", "x2 is 2.5", "values[0] is 1", "values[1] is 1"]
    with pytest.warns(sqjax.SqjaxWarning) as caught, each_kind_once():
        for message in messages:
            warnings.warn(message, sqjax.SqjaxWarning, stacklevel=1)
    assert [str(warning.message) for warning in caught] == [messages[0], *messages[2:]]
