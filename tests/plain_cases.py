"""Each learner and filter, by each way of running it. As a script, it prints the figures of one case."""

import json
import sys
import warnings

import numpy as np

import sqjax

FIGURES = ("cost", "peak_input", "min_margin", "gain")
NOISY = {"simulation.sample_time": 0.01, "noise.std": 1e-4, "simulation.duration": 2}


def run(scenario):
    summary = sqjax.run(scenario, samples=0).summary
    assert summary.status == "ok"
    return {name: summary[name] for name in FIGURES}


def sweep(scenario, key="learner.actor_gain"):
    """With the axes of `test_every_example`, so that the two share their programs."""
    starts = scenario.plant.x0 * np.linspace(0.3, 1, 6)[:, None]
    results = sqjax.sweep(scenario, axes={key: [0.5, 1.0, 2.0], "plant.x0": starts}, progress=False)
    assert (results.status == "ok").all()
    return {name: results[name].values for name in FIGURES}


def controller(scenario):
    made, readings = sqjax.Controller(scenario), 0.02 * np.random.default_rng(0).normal(size=(60, scenario.n))
    state, inputs = made.init(), []
    for reading in readings:
        u, state, _ = made.step(state, reading)
        inputs.append(u)
    return {"inputs": inputs, "gain": made.gain(state)}


def example(name, changes=None):
    return sqjax.example(name).replace(changes or {})


def of_kind(learner, changes=None):
    return example("paper", {"learner": learner, "simulation.duration": 2} | (changes or {}))


CASES = {
    "paper, safeguard, sweep": lambda: sweep(example("paper", {"simulation.duration": 2})),
    "paper, safeguard, slope": lambda: sqjax.sensitivity(example("paper"), "learner.actor_gain"),
    "published, log barrier": lambda: run(of_kind({"kind": "published"}, {"safety.barrier": "log"})),
    "identify, kkt": lambda: run(example("paper-from-nothing")),
    "identify, safeguard, noisy sweep": lambda: sweep(example("cart-pendulum", NOISY)),
    "identify, safeguard, controller": lambda: controller(example("cart-pendulum", NOISY)),
    "identify, predictive, sweep": lambda: sweep(example("cart-pole", {"simulation.duration": 0.5})),
    "value-iteration, safeguard": lambda: run(of_kind({"kind": "value-iteration"})),
    "policy-iteration, safeguard": lambda: run(of_kind({"kind": "policy-iteration", "actor0": [-3, -5]})),
    "actor-critic, safeguard": lambda: run(of_kind({"kind": "actor-critic"})),
    "lqr, cbf": lambda: run(of_kind({"kind": "lqr"}, {"safety": {"kind": "cbf"}, "plant.x0": [1.4, 0.4]})),
    "lqr, kkt, noisy": lambda: run(of_kind({"kind": "lqr"}, NOISY | {"safety": {"kind": "kkt"}})),
    "fixed, no filter": lambda: run(
        of_kind({"kind": "fixed", "gain": [[5, 8]]}, {"safety": {"kind": "none"}, "plant.x0": [0.5, 0.5]})
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", sqjax.SqjaxWarning)
    print(json.dumps({name: np.asarray(value).tolist() for name, value in CASES[sys.argv[1]]().items()}))
