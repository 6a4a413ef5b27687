"""The scenarios of the workloads."""

import numpy as np

import sqjax
from benchmarks import cart_pole as rig
from benchmarks.peers import paper
from benchmarks.versions import ROOT


def scenario_of(name, duration, changes=()):
    """`name` is a workload's scenario, or a bundled example."""
    if name == "published":
        scenario = sqjax.load_scenario(_published())
    elif name == "identify":
        # Stated, so that a peer can follow the same closed loop.
        stated = {"learner.window": 0.025, "exploration.amplitude": 1.0, "exploration.until": duration / 2}
        scenario = sqjax.example("diesel-engine").replace(stated)
    elif name == "noisy":
        scenario = sqjax.load_scenario(ROOT / "sweeps/cart-pendulum-noise.toml")
    elif name == "cart_pole":
        scenario = sqjax.load_scenario(_unfiltered_cart_pole())
    else:
        scenario = sqjax.example({"printed": "paper"}.get(name, name))
    return scenario.replace({"simulation.duration": duration} | dict(changes))


def _published():
    return {
        "plant": {"A": np.array(paper.A), "B": [[0.0], [1.0]], "x0": list(paper.X0)},
        "cost": {"M": 1.0, "R": paper.R},
        "safe_set": {"kind": "ball", "radius": paper.RADIUS},
        "safety": {"kind": "safeguard", "barrier": "log", "gain": 0.2},
        "learner": {
            "kind": "published",
            "critic_gain": paper.PUBLISHED_CRITIC_GAIN,
            "actor_gain": paper.PUBLISHED_ACTOR_GAIN,
            "window": paper.WINDOW,
            "critic0": list(paper.PUBLISHED_CRITIC0),
            "actor0": [[weight] for weight in paper.PUBLISHED_ACTOR0],
        },
        "exploration": {
            "amplitude": paper.AMPLITUDE,
            "frequencies": [paper.PUBLISHED_FREQUENCIES.tolist()],
            "until": paper.UNTIL,
        },
    }


def chain(states, duration):
    """Unit masses and springs between two walls, lightly damped, with a force on every tenth mass."""
    masses = states // 2
    one, zero = np.eye(masses), np.zeros((masses, masses))
    springs = 2 * one - np.eye(masses, k=1) - np.eye(masses, k=-1)
    return sqjax.load_scenario(
        {
            "plant": {
                "A": np.block([[zero, one], [-springs, -0.1 * one]]),
                "B": np.vstack([zero, one])[:, ::10],
                "x0": np.cos(np.arange(states) ** 2) / np.sqrt(states),
            },
            # A bound on the energy, which the chain cannot gain by itself.
            "safe_set": {"kind": "ellipsoid", "S": np.block([[springs, zero], [zero, one]]) / 4},
            "learner": {"kind": "identify"},
            "simulation": {"duration": duration},
        }
    )


def _cart_pole():
    """The rig of `benchmarks.cart_pole`."""
    inertia = "(4*(M + m) - 3*m*cos(angle)^2)"
    push = "(F + m*l*rate^2*sin(angle))"
    return {
        "plant": {
            "state_names": ["x", "v", "angle", "rate"],
            "input_names": ["F"],
            "parameters": {"M": rig.CART, "m": rig.POLE, "l": rig.LENGTH, "g": rig.GRAVITY},
            "equations": [
                "v",
                f"(4*{push} - 3*m*g*sin(angle)*cos(angle)) / {inertia}",
                "rate",
                f"3*((M + m)*g*sin(angle) - {push}*cos(angle)) / (l*{inertia})",
            ],
            "x0": rig.HARD_START,
            "input_limit": rig.FORCE_LIMIT,
        },
        "cost": {"M": 1, "R": rig.FORCE_WEIGHT},
        "safe_set": {"kind": "box", "lower": -rig.LIMITS, "upper": rig.LIMITS},
        "simulation": {"duration": rig.SAMPLES * rig.SAMPLE_TIME, "sample_time": rig.SAMPLE_TIME},
    }


def _unfiltered_cart_pole():
    return _cart_pole() | {
        "operating_point": {"x": rig.GOAL},
        "safety": {"kind": "none"},
        "learner": {"kind": "fixed", "gain": [rig.GAIN.tolist()]},
    }


def filtered_cart_pole():
    """It is learnt from a prior whose A is 8% off."""
    return _cart_pole() | {
        "prior": {
            "A": [[0, 1, 0, 0], [0, 0, -0.66, 0], [0, 0, 0, 1], [0, 0, 14.5, 0]],
            "A_error": [[0, 0, 0, 0], [0, 0, 0.07, 0], [0, 0, 0, 0], [0, 0, 1.45, 0]],
        },
        "safety": {"kind": "predictive"},
        "reference": {"output": [[1, 0, 0, 0]], "values": [rig.GOAL[:1]]},
    }
