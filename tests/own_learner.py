"""A user's learner that reads a global through a compiled helper, on dx/dt = x + u."""

import jax
import jax.numpy as jnp
import numpy as np

import sqjax

FACTOR = 1.0
GAINS = np.linspace(2, 4, 32)
SCENARIO = sqjax.load_scenario(
    {
        "plant": {"A": [[1.0]], "B": [[1.0]], "x0": [1.0]},
        "exploration": {"amplitude": 0, "frequencies": [[1.0]]},
        "simulation": {"duration": 1.0},
    }
)


@jax.jit
def helper(k):
    return FACTOR * k


class Scaled(sqjax.AbstractLearner):
    k: float

    def init(self, known):
        return sqjax.LearnerState()

    def gain(self, known, state):
        return helper(self.k) * jnp.ones((1, 1))

    def series(self, known, state, now, past):
        return {"square": now.x**2}

    def report(self, known, state):
        return {"doubled": 2 * self.k, "is_high": self.k > 3, "large": jnp.zeros((33, 33))}


def exact_cost(k):
    return (1 + k**2) * np.expm1(2 * (1 - k)) / (4 * (1 - k))
