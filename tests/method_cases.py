"""Problems with known answers, for the barrier QP, the actor-critic and policy iteration."""

import sqjax

# A damped point mass among two discs (Cohen and Belta, ACC 2022).
DISCS = sqjax.load_scenario(
    {
        "plant": {
            "state_names": ["px", "py", "vx", "vy"],
            "A": [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, -1, 0], [0, 0, 0, -1]],
            "B": [[0, 0], [0, 0], [1, 0], [0, 1]],
            "x0": [-2.5, 2.5, 0, 0],
            "parameters": {"cx": -1.75, "cy": 2, "speed": 0},
            "input_limit": 100,
        },
        "prior": {
            "A": [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, -1.5, 0], [0, 0, 0, -1.5]],
            "A_error": [[0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 1.5, 0], [0, 0, 0, 1.5]],
        },
        "safe_set": {
            "kind": "constraints",
            "h": ["(px - cx - speed*t)^2 + (py - cy)^2 - 0.25", "(px + 1)^2 + (py - 0.5)^2 - 0.25"],
        },
        "safety": {"kind": "cbf", "rate": 1},
        "learner": {"kind": "lqr"},
        "simulation": {"duration": 20},
    }
)
# The plant of Vamvoudakis and Lewis (Automatica 46, 2010). Its optimal value is x1^2/4 + x2^2/2.
KNOWN_VALUE = sqjax.load_scenario(
    {
        "plant": {
            "equations": ["a*x1 + x2", "b*x1 - 0.5*x2*(1 - (cos(2*x1) + 2)^2) + (cos(2*x1) + 2)*u1"],
            "parameters": {"a": -1.0, "b": -0.5},
            "x0": [-1, -1],
        },
        "prior": {"parameters": {"a": [-2, 0], "b": [-1, 1]}},
        "learner": {"kind": "actor-critic", "basis": ["x1^2", "x1*x2", "x2^2"]},
    }
)


def summary(scenario, changes=None):
    return sqjax.run(scenario.replace(changes or {}), samples=0).summary
