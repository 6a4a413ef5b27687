"""Controllers of formats 1 and 2, whose `identify` and `value-iteration` kept other evidence.

They keep their gain, their model and their settings. The model stands until new evidence refutes it or
betters it. The window that was open starts again at the last sample.
"""

import dataclasses
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sqjax._control.known import Observation
from sqjax._control.learners.identify import Estimate, Identify
from sqjax._control.learners.value_iteration import Critic, ValueIteration
from sqjax._control.operation import start_operated
from sqjax._control.policy import Action
from sqjax._control.sampled import SampledLaw
from sqjax._control.sampled_state import SampledState
from sqjax._deploy.saved import SavedController, name_of, named_parts
from sqjax._numerics.least_squares import Evidence
from sqjax._numerics.symmetric import matrix_of_operator

_DROPPED = re.compile(r"learner\.memory\.data(\[0\])?\.")  # the estimator's `Data`
_ADDED = ("operation.", "observer.standing.", "watchdog.")


def older_settings(saved: SavedController) -> SavedController:
    """With the time unit that formats 1 and 2 took from the duration, and format 1's target."""
    duration = saved.numbers["simulation.duration"]
    numbers = {**saved.numbers, "simulation.time_scale": np.clip(1.0, duration / 600, duration / 5)}
    target = {"learner.target": "continuous"} if saved.version == 1 else {}
    return dataclasses.replace(saved, numbers=numbers, choices=saved.choices | target)


def older_state(law: SampledLaw, saved: SavedController) -> dict[str, np.ndarray]:
    """The saved state under today's names."""
    fresh = named_parts(start_operated(law))
    added = {name: part for name, part in fresh.items() if name.startswith(_ADDED)}
    return added | _learnt(law, dataclasses.replace(saved, state=added | saved.state))


def _learnt(law: SampledLaw, saved: SavedController) -> dict[str, np.ndarray]:
    first, parts = law.init(), saved.state
    if "safety" not in saved.own:  # the predictive filter has more state now, which starts afresh
        parts = {name: part for name, part in named_parts(first).items() if name.startswith("stages")} | parts
    if not isinstance(law.policy.learner, Identify | ValueIteration):
        return parts
    if saved.version == 1:
        return named_parts(_state_from_1(law, parts))

    def restore(path: Any, leaf: Array) -> Array:
        name = name_of(path)
        return leaf if _DROPPED.match(name) else jnp.asarray(parts[name], leaf.dtype).reshape(leaf.shape)

    state = jax.tree.map_with_path(restore, first)
    old = state.learner.memory.estimate
    estimate = old._replace(inherited=old.usable, alarmed=old.inherited & old.alarmed)
    learnt = state.learner._replace(memory=state.learner.memory._replace(estimate=estimate))
    return named_parts(_reopened(law, state._replace(learner=learnt)))


def _reopened(law: SampledLaw, state: SampledState) -> SampledState:
    learner, known = law.policy.learner, law.policy.known
    learnt = learner.begin(known, state.learner, state.last)
    rate = learner.rate(known, learnt, state.last, None)
    return state._replace(learner=learnt, rate=rate, in_window=jnp.zeros_like(state.in_window))


def _state_from_1(law: SampledLaw, parts: dict[str, np.ndarray]) -> SampledState:
    learner, known, first = law.policy.learner, law.policy.known, law.init()
    (n, m), scale = known.B.shape, known.scale

    def read(name: str, *shape: int) -> Array:
        return jnp.asarray(parts[name.replace("*", "learner.memory")]).reshape(shape)

    size = len(parts["learner.memory.opening"])
    theta, P, gain = read("*.theta", size, size), read("*.critic.P", n, n), read("*.gain", m, n)
    evidence = Evidence(
        read("*.evidence.table", size, 2 * size),
        read("*.evidence.residual", size),
        read("*.evidence.rows"),
    )
    fitted = read("*.evidence.seen") >= size + 2
    noise = jnp.sqrt(jnp.sum(evidence.residual) / jnp.maximum(read("*.evidence.spare"), 1))
    scatter = (
        noise * jnp.linalg.norm(jnp.linalg.inv(jnp.triu(evidence.table[:, :size]))) / jnp.linalg.norm(theta)
    )
    scatter = jnp.where(fitted & (scatter < 1), scatter, 1)

    memory = first.learner.memory
    A = theta.T if isinstance(learner, Identify) else matrix_of_operator(theta)
    model = memory.estimate.model.at[:, :n].set(A * scale[:, None] / scale)
    estimate = Estimate(
        model,
        gain,
        P / (scale[:, None] * scale),
        fitted,
        gain,
        scatter,
        fitted,
        jnp.ones(2),
        jnp.array(False),
    )
    memory = memory._replace(gain=gain, estimate=estimate, trust=read("*.trust"))
    if isinstance(learner, ValueIteration):
        own = memory.data[1]._replace(
            evidence=evidence, theta=theta, critic=Critic(P, read("*.critic.pace")), aim=gain
        )
        memory = memory._replace(data=(memory.data[0], own))

    state = first._replace(
        samples=read("samples").astype(int),
        learner=first.learner._replace(memory=memory),
        last=Observation(read("last.t"), read("last.x", n), read("last.u", m), read("last.cost")),
        action=Action(*(read(f"action.{name}", m) for name in Action._fields)),
        unbroken=read("unbroken") > 0,
    )
    return _reopened(law, state)
