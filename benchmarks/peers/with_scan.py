"""Sampled loops with no solver library: one run as a `lax.scan`, then `jax.jit(jax.vmap(run))`."""

import time
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm, solve_continuous_are

from benchmarks import cart_pole as rig
from benchmarks.accuracy import error
from benchmarks.process import best_time
from benchmarks.versions import ROOT

jax.config.update("jax_enable_x64", True)

_MOST_STEPS = 64


def _compile(function, *arguments):
    started = time.perf_counter()
    return jax.jit(function).lower(*arguments).compile(), time.perf_counter() - started


def _hold(A, B, M, R, sample_time):
    """The exact map of z = (x, u) over one sample, and the sample's cost z'Wz, by Van Loan's exponential."""
    n, m = B.shape
    F = np.block([[A, B], [np.zeros((m, n + m))]])
    weights = np.block([[M, np.zeros((n, m))], [np.zeros((m, n)), R]]) / 2
    E = expm(sample_time * np.block([[-F.T, weights], [np.zeros_like(F), F]]))
    held = E[n + m :, n + m :]
    return held[:n], held.T @ E[: n + m, n + m :]


def monte_carlo(runs, duration):
    """The noisy cart and pendulum under the continuous LQR gain, with its margin at the samples."""
    file = tomllib.loads((ROOT / "sweeps/cart-pendulum-noise.toml").read_text())
    A, B = np.array(file["plant"]["A"], float), np.array(file["plant"]["B"], float)[:, None]
    M, R = np.diag(file["cost"]["M"]), np.atleast_2d(file["cost"]["R"])
    x0, std = np.array(file["plant"]["x0"]), np.array(file["noise"]["std"])
    limits, sample_time = np.array(file["safe_set"]["upper"]), file["simulation"]["sample_time"]
    K = np.linalg.solve(R, B.T @ solve_continuous_are(A, B, M, R))
    held, W = _hold(A, B, M, R, sample_time)

    def run(seed):
        key = jax.random.wrap_key_data(jnp.stack([seed, jnp.uint32(0)]))

        def advance(carry, sample):
            x, cost, margin = carry
            noise = std * jax.random.normal(jax.random.fold_in(key, sample), x.shape)
            z = jnp.concatenate([x, -K @ (x + noise)])
            margin = jnp.minimum(margin, 1 - jnp.max(jnp.abs(x) / limits))
            return (held @ z, cost + z @ W @ z, margin), None

        return jax.lax.scan(advance, (x0, 0.0, 1.0), jnp.arange(round(duration / sample_time)))[0][1:]

    seeds = np.arange(runs, dtype=np.uint32)
    compiled, compile_seconds = _compile(jax.vmap(run), seeds)
    costs, margins = map(np.asarray, compiled(seeds))
    return {
        "runs": runs,
        "seconds": best_time(lambda: jax.block_until_ready(compiled(seeds)), budget=2.0),
        "compile_seconds": compile_seconds,
        "costs": costs.tolist(),
        "not_ok": int(np.sum(margins <= 0)),
    }


def cart_pole(duration, runs, truth, target):
    """Classical Runge-Kutta, with the fewest steps a sample that are as accurate as `target`."""

    def run(x0, steps):
        h = rig.SAMPLE_TIME / steps

        def advance(y, _):
            force = rig.regulator(y[:4], jnp)

            def step(_, y):
                k1 = rig.field(y, force, jnp)
                k2 = rig.field(y + h / 2 * k1, force, jnp)
                k3 = rig.field(y + h / 2 * k2, force, jnp)
                k4 = rig.field(y + h * k3, force, jnp)
                return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

            return jax.lax.fori_loop(0, steps, step, y), None

        return jax.lax.scan(advance, jnp.append(x0, 0.0), length=round(duration / rig.SAMPLE_TIME))[0][4:]

    starts, batched = rig.starts(runs), jax.vmap(run, in_axes=(0, None))
    probe = jax.jit(batched)
    for steps in range(1, _MOST_STEPS + 1):
        if error(probe(starts[: len(truth)], steps), truth) <= target:
            break
    compiled, compile_seconds = _compile(lambda starts: batched(starts, steps), starts)
    return {
        "runs": runs,
        "steps": steps,
        "error": error(compiled(starts)[: len(truth)], truth),
        "seconds": best_time(lambda: compiled(starts).block_until_ready(), budget=2.0),
        "compile_seconds": compile_seconds,
    }
