"""Scenarios that several test files share."""

import numpy as np

from sqjax._scenario import load_scenario

CART_LIMITS = np.array([0.5, 2, 0.2, 2])


def cart_pendulum(changes=None):
    """The cart and pendulum of MATLAB's `lqr` reference page, in a box, with a rough prior."""
    error = np.zeros((4, 4))
    error[1, 2], error[3, 2] = 0.5, 5
    tables = {
        "plant": {
            "A": [[0, 1, 0, 0], [0, -0.1, 3, 0], [0, 0, 0, 1], [0, -0.5, 30, 0]],
            "B": [0, 2, 0, 5],
            "x0": [0.1, 0, 0.03, 0],
        },
        "prior": {"A": [[0, 1, 0, 0], [0, -0.1, 2.7, 0], [0, 0, 0, 1], [0, -0.5, 27, 0]], "A_error": error},
        "cost": {"M": [1, 0, 1, 0], "R": 1},
        "safe_set": {"kind": "box", "lower": -CART_LIMITS, "upper": CART_LIMITS},
    }
    return load_scenario(tables, set=changes or {})


def impossible_ball(changes=None):
    tables = {
        "plant": {"A": [[1, 1], [0, 0]], "B": [0, 1], "x0": [1.2, 0]},
        "cost": {"R": 0.1},
        "safe_set": {"kind": "ball", "radius": 1.5},
        "safety": {"gain": 0.2},
        "learner": {"kind": "lqr"},
        "simulation": {"duration": 5},
    }
    return load_scenario(tables, set=changes or {})


def weak_actuator(changes=None):
    tables = {
        "plant": {"A": [[1]], "B": [[1]], "x0": [0.9], "input_limit": 0.5},
        "safe_set": {"kind": "ball", "radius": 1},
        "safety": {"barrier": "log", "gain": 0.2},
        "learner": {"kind": "lqr"},
        "simulation": {"duration": 1},
    }
    return load_scenario(tables, set=changes or {})
