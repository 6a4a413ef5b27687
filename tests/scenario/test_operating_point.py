"""Limits that do not hold zero strictly inside need an operating point, and the refusal says so."""

import dataclasses

import numpy as np
import pytest

import sqjax

A, B = np.array([[-1.0, 0], [1, -1]]), np.array([1.0, 0])
BOX = {"kind": "box", "lower": 3, "upper": 18}
POLYTOPE = {"kind": "polytope", "F": [[1, 0], [-1, 0]], "g": [18, -3]}


def tables(plant, **others):
    return {"plant": {"A": A, "B": B} | plant, **others}


@pytest.mark.parametrize(
    ("given", "message", "point"),
    [
        (tables({"x0": [10, 10]}, safe_set=BOX), r"operating_point\.x .*such as \[?10\.5", {"x": 10.5}),
        (tables({}, safe_set=BOX | {"lower": [0, -1]}), r"operating_point\.x .*\[9, 8\.5\]", {"x": [9, 8.5]}),
        (tables({}, safe_set=BOX | {"lower": -np.inf, "upper": -3}), r"give operating_point\.x", {"x": -5}),
        (tables({}, safe_set=POLYTOPE), r"give operating_point\.x", {"x": 5}),
        (tables({"input_lower": 0}), r"give operating_point\.u", {"u": 1}),
        (tables({"input_lower": 0, "input_upper": 8}), r"operating_point\.u .*such as \[?4", {"u": 4}),
        (tables({"input_lower": -8, "input_upper": -2}), r"operating_point\.u .*such as \[?-5", {"u": -5}),
        (tables({"input_lower": 0}, operating_point={"x": 1}), r"give operating_point\.u", {"u": 1}),
    ],
)
def test_the_refusal_says_what_to_give_and_that_is_accepted(given, message, point):
    with pytest.raises(sqjax.InputError, match=message):
        sqjax.load_scenario(given)
    assert sqjax.load_scenario(given | {"operating_point": point}).n == 2


def test_limits_that_hold_nothing_get_no_such_advice():
    with pytest.raises(sqjax.InputError, match=r"safe_set\.lower must also be below safe_set\.upper$"):
        sqjax.load_scenario(tables({}, safe_set=BOX | {"upper": 2}))


@pytest.mark.parametrize("command", [sqjax.check, sqjax.simulate])
@pytest.mark.parametrize(
    ("parts", "key"),
    [
        (lambda: {"safe_set": sqjax.Box(3, 18)}, "x"),
        (lambda: {"safe_set": sqjax.Polytope(POLYTOPE["F"], POLYTOPE["g"])}, "x"),
        (lambda: {"plant": sqjax.LinearPlant(A, B, [10, 10], input_lower=0, input_upper=8)}, "u"),
    ],
)
def test_so_does_that_of_a_loop_of_parts(command, parts, key):
    loop = sqjax.ClosedLoop(
        sqjax.LinearPlant(A, B, [10, 10]), sqjax.Cost(1, 1), sqjax.LQR(), sqjax.Simulation(1)
    )
    with pytest.raises(sqjax.InputError, match=rf"give operating_point\.{key}"):
        command(dataclasses.replace(loop, **parts()))
