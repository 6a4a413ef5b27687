"""Controllers of format 1, whose `identify` and `value-iteration` regressed without instruments.

They keep their gain, their model and their target, the continuous optimum. The model stands until new
evidence refutes it or betters it. The window that was open starts again at the last sample.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sqjax._control.known import Observation
from sqjax._control.learners.identify import Estimate, Identify
from sqjax._control.learners.value_iteration import Critic, ValueIteration, plant_of_map
from sqjax._control.policy import Action
from sqjax._control.sampled import SampledLaw, SampledState
from sqjax._deploy.saved import SavedController
from sqjax._numerics.least_squares import Evidence


def settings_from_1(saved: SavedController) -> SavedController:
    return dataclasses.replace(saved, choices={**saved.choices, "learner.target": "continuous"})


def state_from_1(law: SampledLaw, parts: dict[str, np.ndarray]) -> SampledState | None:
    """None for the other learners, whose state has kept its layout."""
    learner, known, first = law.policy.learner, law.policy.known, law.init()
    if not isinstance(learner, Identify | ValueIteration):
        return None
    (n, m), scale = known.B.shape, known.scale

    def read(name: str, *shape: int) -> Array:
        return jnp.asarray(parts[name.replace("*", "learner.memory")]).reshape(shape)

    size = len(parts["learner.memory.opening"])
    theta, P, gain = read("*.theta", size, size), read("*.critic.P", n, n), read("*.gain", m, n)
    evidence = Evidence(
        read("*.evidence.table", size, 2 * size),
        read("*.evidence.residual", size),
        read("*.evidence.rows"),
        jnp.zeros(()),
    )
    fitted = read("*.evidence.seen") >= size + 2
    noise = jnp.sqrt(jnp.sum(evidence.residual) / jnp.maximum(read("*.evidence.spare"), 1))
    scatter = (
        noise * jnp.linalg.norm(jnp.linalg.inv(jnp.triu(evidence.table[:, :size]))) / jnp.linalg.norm(theta)
    )
    scatter = jnp.where(fitted & (scatter < 1), scatter, 1)

    memory = first.learner.memory
    A = theta.T if isinstance(learner, Identify) else plant_of_map(theta, n)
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

    last = Observation(read("last.t"), read("last.x", n), read("last.u", m), read("last.cost"))
    learnt = learner.begin(known, first.learner._replace(memory=memory), last)
    return first._replace(
        samples=read("samples").astype(int),
        learner=learnt,
        last=last,
        action=Action(*(read(f"action.{name}", m) for name in Action._fields)),
        rate=learner.rate(known, learnt, last, None),
        unbroken=read("unbroken") > 0,
    )
