"""Defaults for what a scenario leaves out, scaled from what a learner may know. None reads plant.A.

Each follows a change of the states' or the inputs' units. Each is traceable, so that a sweep or a gradient
sees the same defaults as a single run with those values.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sqjax._learners import published
from sqjax._learners.q_function import to_critic
from sqjax._loop.closed_loop import ATOL, MAX_STEPS, RTOL
from sqjax._loop.known import state_scale
from sqjax._loop.plant import Cost
from sqjax._loop.sets import AbstractSafeSet
from sqjax._numerics import divide, norm, root, solve

Numbers = Mapping[str, Array]

FLOAT32_RTOL = 1e-5
# These learners magnify the solver's error: one differences a short window, and one regresses on products
# of states, which are integrated only to the tolerance.
_TIGHTER_RTOL = {"paper": 1e-8, "value-iteration": 1e-11}


def default_numbers(
    given: Numbers,
    choices: Mapping[str, str],
    cost: Cost,
    safe_set: AbstractSafeSet | None,
    guarded: Array | None,
) -> dict[str, Array]:
    """A value for every optional key of these choices. Those that are given take no part in the result."""
    B, kind = given["plant.B"], choices["learner.kind"]
    scale = state_scale(given["plant.x0"], cost, safe_set)
    unit = _time_unit(given["simulation.duration"])

    # How far one unit of each input moves the state in a second, as a share of the room that it has.
    metric = guarded if guarded is not None or safe_set is None else safe_set.metric(len(B))
    reach = root(jnp.sum((B / scale[:, None]) ** 2, axis=0))
    if metric is not None:
        within = root(jnp.sum(B * (metric @ B), axis=0))
        reach = jnp.where(within > 1e-6 * reach, within, reach)
    input_scale = divide(1, reach * unit, otherwise=1.0)

    rtol = _TIGHTER_RTOL.get(kind, RTOL)
    numbers = {
        "simulation.rtol": rtol if B.dtype == jnp.float64 else FLOAT32_RTOL,
        "simulation.atol": ATOL if B.dtype == jnp.float64 else 1e-8,
        **_learner(given, kind, cost, scale, input_scale, unit),
        **_exploration(given, kind, _affordable(input_scale, cost, scale), unit),
    }
    if metric is not None and choices["safety.kind"] != "none":
        # The safeguard's feedback then has a rate of one per unit of time where the barrier's slope is one.
        authority = jnp.trace(solve(cost.R, B.T @ metric @ B))
        numbers["safety.gain"] = divide(1, authority * unit, otherwise=1.0)
    if choices["safety.kind"] == "kkt":
        numbers["safety.rate"] = 1 / unit
    floats = {key: jnp.asarray(value, B.dtype) for key, value in numbers.items()}
    return {**floats, "simulation.max_steps": jnp.asarray(MAX_STEPS)}


def _time_unit(duration: Array) -> Array:
    """One second, unless the duration, the only time that a learner is told, speaks of another scale."""
    return jnp.clip(1.0, duration / 600, duration / 5)


def _affordable(input_scale: Float[Array, " m"], cost: Cost, scale: Array) -> Float[Array, " m"]:
    """A weak input is not driven so hard that it costs far more than the state does at its full scale."""
    fair = root(jnp.sum(jnp.abs(jnp.diag(cost.M)) * scale**2) / jnp.diag(cost.R))
    return jnp.clip(fair, input_scale / 100, input_scale) / 2


def _learner(
    given: Numbers, kind: str, cost: Cost, scale: Array, input_scale: Array, unit: Array
) -> dict[str, Array | float]:
    n, m = given["plant.B"].shape
    if kind == "published":
        table = published.published_scenario()["learner"]
        return {f"learner.{name}": value for name, value in table.items() if name != "kind"}
    if kind not in ("paper", "identify", "value-iteration"):
        return {}
    actor0 = given.get("learner.actor0", jnp.zeros((n, m)))
    # Far above any gain that the plant's reach or the cost could call for.
    by_cost = root(jnp.abs(jnp.trace(cost.M)) / jnp.min(jnp.diag(cost.R)))
    bound = 1e4 * (norm(input_scale / scale[:, None]) + by_cost) + 10 * norm(actor0)
    shared = {"learner.actor0": actor0, "learner.actor_bound": bound}
    if kind == "paper":
        uninformed = jax.scipy.linalg.block_diag(cost.M, cost.R)
        return {
            **shared,
            "learner.critic0": to_critic(uninformed),
            "learner.critic_gain": 20 / unit,
            "learner.actor_gain": 0.05 / unit,
            "learner.window": 0.01 * unit,
        }
    window = 0.025 * unit
    if "simulation.sample_time" in given:
        window = jax.lax.stop_gradient(jnp.maximum(window, given["simulation.sample_time"]))
    window = given.get("learner.window", window)
    return {**shared, "learner.window": window, "learner.actor_gain": 0.5 / window, "learner.forgetting": 0.0}


def _exploration(given: Numbers, kind: str, input_scale: Float[Array, " m"], unit: Array) -> dict[str, Array]:
    n, m = given["plant.B"].shape
    learns = kind not in ("lqr", "fixed")
    if not (learns or any(key.startswith("exploration.") for key in given)):
        return {}
    # Geometric spacing, dealt out among the inputs, keeps all sums and differences of frequencies apart.
    sines = max(6, -(-2 * n // m))
    fastest = 30 / unit
    if "simulation.sample_time" in given:
        fastest = jnp.minimum(fastest, 1 / given["simulation.sample_time"])
    spacing = np.geomspace(0.01, 1, sines * m).reshape(sines, m).T
    frequencies = given.get("exploration.frequencies", fastest * spacing)

    sines = frequencies.shape[1]
    amplitude = learns * input_scale / np.sqrt(sines * m)
    if "plant.input_limit" in given:
        amplitude = jnp.minimum(amplitude, given["plant.input_limit"] / (2 * sines))
    duration = given["simulation.duration"]
    # A learner that forgets needs fresh data for as long as it runs.
    until = jnp.where(given.get("learner.forgetting", 0) > 0, duration, duration / 2)
    return {
        "exploration.amplitude": amplitude,
        "exploration.frequencies": frequencies,
        "exploration.until": until,
    }
