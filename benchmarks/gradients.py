"""The public `simulate` under a user's own `jit`, `vmap` and `grad`."""

import time
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import sqjax
from benchmarks import network
from benchmarks.process import best_time
from benchmarks.scenarios import scenario_of

sqjax.configure()
jax.config.update("jax_enable_x64", True)

_CALLS = {"run": lambda cost: cost, "jax.jacfwd": jax.jacfwd, "jax.grad": jax.grad}


def _time(call, cost, parameters):
    started = time.perf_counter()
    compiled = jax.jit(_CALLS[call](cost)).lower(parameters).compile()
    compile_seconds = time.perf_counter() - started
    value = compiled(parameters)
    if not np.isfinite(value).all():
        raise ArithmeticError(f"not finite: {value}")
    seconds = best_time(lambda: compiled(parameters).block_until_ready(), repeats=5)
    working_mb = compiled.memory_analysis().temp_size_in_bytes / 1e6
    figures = {"seconds": seconds, "compile_seconds": compile_seconds, "working_mb": working_mb}
    return figures | {"parameters": parameters.size}


def four_parameters(call, duration):
    loop = sqjax.closed_loop(scenario_of("printed", duration))

    def chosen(loop):
        return loop.safety.gain, loop.learner.critic_gain, loop.learner.actor_gain, loop.exploration.amplitude

    def cost(parameters):
        changed = [value.reshape(old.shape) for value, old in zip(parameters, chosen(loop), strict=True)]
        return sqjax.simulate(eqx.tree_at(chosen, loop, changed)).summary.cost

    parameters = jnp.concatenate([value.ravel() for value in chosen(loop)])
    return _time(call, cost, parameters) | {"runs": 1}


def hundred_parameters(call, duration, runs):
    """The mean cost of many runs, each from its own start, in 100 of their numbers."""
    loop = sqjax.closed_loop(scenario_of("printed", duration))
    angles = np.linspace(0, 2 * np.pi, runs, endpoint=False)
    starts = 1.3 * np.column_stack([np.cos(angles), np.sin(angles)])

    def shared(loop):
        learner, exploration = loop.learner, loop.exploration
        gains = learner.critic_gain, learner.actor_gain, loop.safety.gain, exploration.amplitude
        return (*gains, learner.critic0, learner.actor0, exploration.frequencies, loop.plant.A, loop.plant.B)

    first, unravel = ravel_pytree(shared(loop))
    # Entries of the starts make up the hundred.
    entries = min(100 - first.size, starts.size)

    def cost(parameters):
        changed = eqx.tree_at(shared, loop, unravel(parameters[: first.size]))
        moved = jnp.asarray(starts.ravel()).at[:entries].set(parameters[first.size :]).reshape(starts.shape)

        def one(x0):
            return sqjax.simulate(eqx.tree_at(lambda loop: loop.plant.x0, changed, x0)).summary.cost

        return jax.vmap(one)(moved).mean()

    parameters = jnp.concatenate([first, starts.ravel()[:entries]])
    return _time(call, cost, parameters) | {"runs": runs}


class _Network(sqjax.AbstractLearner):
    weights: list
    learns: ClassVar[bool] = False

    def act(self, known, state, t, x):
        return network.policy(self.weights, x)


def network_gradient():
    simulation = sqjax.Simulation(duration=network.DURATION, rtol=network.RTOL, atol=network.ATOL)

    def cost(weights, x0):
        plant, price = sqjax.LinearPlant(network.A, network.B, x0), sqjax.Cost(np.eye(2), network.R)
        loop = sqjax.ClosedLoop(plant=plant, cost=price, learner=_Network(weights), simulation=simulation)
        return sqjax.simulate(loop).summary.cost

    return network.time_gradient(cost)


def vmapped(runs, duration, own_clocks):
    """A user's own `vmap` over safety gains. With `own_clocks` each run is also given its duration."""
    loop = sqjax.closed_loop(scenario_of("printed", duration))

    def run(gain, own):
        changed = eqx.tree_at(lambda loop: loop.safety.gain, loop, gain)
        changed = eqx.tree_at(lambda loop: loop.simulation.duration, changed, own) if own_clocks else changed
        return sqjax.simulate(changed).summary

    given, started = (np.linspace(0.05, 0.5, runs), np.full(runs, float(duration))), time.perf_counter()
    compiled = jax.jit(jax.vmap(run)).lower(*given).compile()
    figures = {"runs": runs, "compile_seconds": time.perf_counter() - started}
    seconds = best_time(lambda: jax.block_until_ready(compiled(*given)))
    return figures | {"seconds": seconds, "costs": compiled(*given).cost.tolist()}
