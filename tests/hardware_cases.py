"""Rigs with real actuators, as scenarios, and a loop that drives a controller from outside."""

import numpy as np

# A DC servo at 200 Hz, with one sample of delay and a 2 ms lag.
SERVO = {
    "plant": {
        "state_names": ["angle", "speed"],
        "input_names": ["volts"],
        "equations": ["speed", "b*volts - a*speed"],
        "parameters": {"a": 10.0, "b": 239.0},
        "x0": [0, 0],
        "input_limit": 5,
    },
    "prior": {"parameters": {"a": [7, 11], "b": [200, 260]}},
    "actuator": {"delay": 0.005, "lag": 0.002},
    "cost": {"M": [10, 0.001], "R": 1},
    "safe_set": {"kind": "box", "lower": [-1.5, -10], "upper": [1.5, 10]},
    "safety": {"kind": "predictive"},
    "reference": {"output": [[1, 0]], "times": [1, 2.5, 4], "values": [[1.4], [-1.4], [1.4]]},
    "noise": {"std": [0.0009, 0.02]},
    "simulation": {"duration": 6, "sample_time": 0.005},
}

# Johansson's four tanks (IEEE Transactions on Control Systems Technology 8, 2000), with the lower levels
# measured. The pumps act two samples late, and the controller is not told.
TANKS = {
    "plant": {
        "state_names": ["h1", "h2", "h3", "h4"],
        "input_names": ["v1", "v2"],
        "parameters": {"k1": 3.33, "k2": 3.35, "g1": 0.70, "g2": 0.60},
        "equations": [
            "(0.071*sqrt(1962)*(sqrt(max(h3, 0)) - sqrt(max(h1, 0))) + g1*k1*v1)/28",
            "(0.057*sqrt(1962)*(sqrt(max(h4, 0)) - sqrt(max(h2, 0))) + g2*k2*v2)/32",
            "((1 - g2)*k2*v2 - 0.071*sqrt(1962*max(h3, 0)))/28",
            "((1 - g1)*k1*v1 - 0.057*sqrt(1962*max(h4, 0)))/32",
        ],
        "x0": [12.26, 12.78, 1.63, 1.41],
        "input_lower": 0,
        "input_upper": 10,
    },
    "prior": {
        "parameters": {"k1": [3.0, 3.6], "k2": [3.0, 3.6], "g1": [0.65, 0.75], "g2": [0.55, 0.65]},
        "actuator": {"delay": 0},
    },
    "actuator": {"delay": 4},
    "operating_point": {"x": [12.26, 12.78, 1.63, 1.41], "u": [3, 3]},
    "sensors": {"C": np.eye(2, 4)},
    "noise": {"std": 0.03},
    "cost": {"M": [1, 1, 0.01, 0.01], "R": 0.1},
    "safe_set": {"kind": "box", "lower": [2, 2, 0.2, 0.2], "upper": 20},
    "safety": {"kind": "predictive"},
    "reference": {"output": np.eye(2, 4), "values": [[14, 14]]},
    "simulation": {"duration": 2500, "sample_time": 2},
}


def tanks(x, u):
    out = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(1962 * np.maximum(x, 0))
    first, second = 3.33 * u[0], 3.35 * u[1]
    into = [out[2] + 0.7 * first, out[3] + 0.6 * second, 0.4 * second, 0.3 * first]
    return (into - out) / [28, 32, 28, 32]


# A heater whose temperature is seen only through a slow probe.
HEATER = {
    "plant": {
        "state_names": ["heater", "probe"],
        "input_names": ["power"],
        "equations": ["(gain*power - heater)/slow", "(heater - probe)/late"],
        "parameters": {"gain": 0.7, "slow": 140.0, "late": 40.0},
        "x0": [20, 20],
        "input_lower": 0,
        "input_upper": 100,
    },
    "prior": {"parameters": {"gain": [0.55, 0.85], "slow": [110, 180], "late": [30, 55]}},
    "operating_point": {"x": [21, 21], "u": 30},
    "sensors": {"C": [[0, 1]]},
    "noise": {"std": 0.1},
    "cost": {"M": 1, "R": 0.01},
    "safe_set": {"kind": "box", "lower": 0, "upper": 45},
    "safety": {"kind": "predictive"},
    "reference": {"output": [[0, 1]], "values": [[40]]},
    "simulation": {"duration": 3000, "sample_time": 2},
}

# A Furuta pendulum at 500 Hz, with a prior that was fitted to a log. It is told only of its encoders.
_ARM = "(0.005*(volts - friction*tanh(w/0.05)) - 8e-4*w - J2*sin(2*alpha)*w*v + c*sin(alpha)*v^2)"
_POLE = "(weight*sin(alpha) - 5e-5*v + J2*sin(2*alpha)*w^2/2)"
_INERTIA, _COUPLING = "(J1 + J2*sin(alpha)^2)", "(c*cos(alpha))"
FURUTA = {
    "plant": {
        "state_names": ["theta", "alpha", "w", "v"],
        "input_names": ["volts"],
        "parameters": {"J1": 3.128e-4, "J2": 1.213e-4, "c": 1.316e-4, "weight": 0.015186, "friction": 0.15},
        "equations": [
            "w",
            "v",
            f"(J2*{_ARM} - {_COUPLING}*{_POLE}) / ({_INERTIA}*J2 - {_COUPLING}^2)",
            f"({_INERTIA}*{_POLE} - {_COUPLING}*{_ARM}) / ({_INERTIA}*J2 - {_COUPLING}^2)",
        ],
        "x0": [0, 0.02, 0, 0],
        "input_limit": 10,
    },
    "prior": {
        "A": [[0, 0, 1, 0], [0, 0, 0, 1], [-2.65, -78.7, -5.67, -4.97], [3.71, 231.9, 3.40, 1.72]],
        "A_error": [[0, 0, 0, 0], [0, 0, 0, 0], [4.09, 30.3, 2.99, 6.0], [5.18, 27.0, 3.93, 5.14]],
        "B": [0, 0, 29.39, -31.88],
        "B_error": [0, 0, 1.42, 1.26],
        "offset": [0, 0, 1.26, -1.60],
        "offset_error": [0, 0, 2.74, 3.27],
        "actuator": {"delay": 0, "lag": 0, "dead_zone": 0},
    },
    "actuator": {"delay": 0.002, "lag": 0.005, "dead_zone": 0.3},
    "sensors": {"C": np.eye(2, 4), "resolution": 0.003068},
    "noise": {"std": 0.000886},
    "cost": {"M": [10, 1, 0.1, 0.1], "R": 1},
    "safe_set": {"kind": "box", "lower": [-0.8, -0.15, -10, -10], "upper": [0.8, 0.15, 10, 10]},
    "safety": {"kind": "predictive"},
    "simulation": {"duration": 9, "sample_time": 0.002},
}


def runge_kutta(rate, x, u, h):
    first = rate(x, u)
    second = rate(x + h / 2 * first, u)
    third = rate(x + h / 2 * second, u)
    return x + h / 6 * (first + 2 * second + 2 * third + rate(x + h * third, u))
