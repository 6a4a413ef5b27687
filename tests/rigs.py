"""The cart and pole and the planar quadrotor of safe-control-gym (Yuan and others, 2022), twice over: as
scenarios, and as Python for SciPy. The priors are not from that source.
"""

import numpy as np

CART_POLE = {
    "state_names": ["x", "v", "angle", "rate"],
    "input_names": ["F"],
    "parameters": {"M": 1.0, "m": 0.1, "l": 0.5, "g": 9.8},
    "equations": [
        "v",
        "(4*F + 4*m*l*rate^2*sin(angle) - 3*m*g*sin(angle)*cos(angle)) / (4*(M + m) - 3*m*cos(angle)^2)",
        "rate",
        "3*((M + m)*g*sin(angle) - (F + m*l*rate^2*sin(angle))*cos(angle))"
        " / (l*(4*(M + m) - 3*m*cos(angle)^2))",
    ],
}


def cart_pole(t, x, u, p, xp=np):
    """From the mass matrix, and not from the solved form above."""
    coupling = p["m"] * p["l"] * xp.cos(x[2])
    masses = xp.array([[p["M"] + p["m"], coupling], [coupling, 4 / 3 * p["m"] * p["l"] ** 2]])
    moment = p["m"] * p["l"] * xp.sin(x[2])
    cart, pole = xp.linalg.solve(masses, xp.array([u[0] + moment * x[3] ** 2, moment * p["g"]]))
    return xp.array([x[1], cart, x[3], pole])


def quadrotor(t, x, u, p):
    push, turn = (u[0] + u[1]) / p["m"], p["L"] * (u[1] - u[0]) / (np.sqrt(2) * p["J"])
    return np.array([x[1], np.sin(x[4]) * push, x[3], np.cos(x[4]) * push - p["g"], x[5], turn])


def _cart(x0, prior, sample_time, **more):
    return {
        "plant": CART_POLE | {"x0": x0, "input_limit": 10},
        "prior": prior,
        "cost": {"M": 1, "R": 0.1},
        "safe_set": {"kind": "box", "lower": [-2, -2, -0.18, -2], "upper": [2, 2, 0.18, 2]},
        "safety": {"kind": "none"},
        "reference": {"output": [[1, 0, 0, 0]], "values": [[0.7]]},
        "simulation": {"duration": 10, "sample_time": sample_time},
        **more,
    }


RIGS = {
    "hard-start": _cart(
        [0.1, -1.5, -0.175, 0.5],
        {
            "A": [[0, 1, 0, 0], [0, 0, -0.66, 0], [0, 0, 0, 1], [0, 0, 14.5, 0]],
            "A_error": [[0, 0, 0, 0], [0, 0, 0.07, 0], [0, 0, 0, 0], [0, 0, 1.45, 0]],
        },
        1 / 15,
    ),
    "wrong-model": _cart(
        [-1, 0, -0.1, 0], {"parameters": {"M": [0.9, 2.1], "m": [0.09, 0.21], "l": [0.45, 1.05]}}, 1 / 15
    ),
    "encoders": _cart(
        [-1, 0, -0.05, 0],
        {"parameters": {"M": [0.8, 1.4], "l": [0.4, 0.7]}},
        0.02,
        sensors={"C": [[1, 0, 0, 0], [0, 0, 1, 0]]},
        noise={"std": [0.001, 0.001]},
    ),
    "quadrotor": {
        "plant": {
            "state_names": ["x", "vx", "z", "vz", "angle", "rate"],
            "input_names": ["T1", "T2"],
            "parameters": {"m": 0.027, "J": 1.4e-5, "L": 0.0397, "g": 9.8},
            "equations": [
                *("vx", "sin(angle)*(T1 + T2)/m", "vz", "cos(angle)*(T1 + T2)/m - g"),
                *("rate", "L*(T2 - T1)/(sqrt(2)*J)"),
            ],
            "x0": [0.5, 0, 1.5, 0, 0, 0],
            "input_lower": 0.0563,
            "input_upper": 0.2967,
        },
        "operating_point": {"x": [0, 0, 1, 0, 0, 0], "u": [0.152, 0.152]},
        "prior": {"parameters": {"m": [0.024, 0.038], "J": [1.2e-5, 2.0e-5]}},
        "cost": {"M": 1, "R": 0.1},
        "safe_set": {"kind": "box", "lower": [-2, -2, 0, -2, -0.2, -1], "upper": [2, 2, 2, 2, 0.2, 1]},
        "safety": {"kind": "none"},
        "reference": {
            "output": [[1, 0, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0]],
            "times": [0, 4],
            "values": [[0, 1], [-1.5, 1.9]],
        },
        "simulation": {"duration": 12, "sample_time": 0.02},
    },
}
