"""A network of 65 weights beside a fixed gain, on the paper's plant. sqjax and its peer share only this."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.peers import paper
from benchmarks.process import best_time

A, B, R = np.array(paper.A), np.array([[0.0], [1.0]]), paper.R
GAIN, DURATION, RTOL, ATOL = np.array([[5.0, 7.0]]), 5.0, 1e-7, 1e-10
_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
STARTS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


def policy(weights, x):
    inner, shift, outer, bias = weights
    return outer @ jnp.tanh(inner @ x + shift) + bias - GAIN @ x


def time_gradient(cost):
    """Of the mean of `cost(weights, x0)` over the starts. The first call traces and compiles."""
    random = np.random.default_rng(0)
    weights = [0.3 * random.normal(size=shape) for shape in ((16, 2), (16,), (1, 16), (1,))]
    gradient = jax.jit(jax.grad(lambda weights: jax.vmap(cost, (None, 0))(weights, STARTS).mean()))
    started = time.perf_counter()
    slopes = jax.block_until_ready(gradient(weights))
    first = time.perf_counter() - started
    later = best_time(lambda: jax.block_until_ready(gradient(weights)), repeats=50)
    return {"first": first, "later": later, "slopes": ravel_pytree(slopes)[0].tolist()}
