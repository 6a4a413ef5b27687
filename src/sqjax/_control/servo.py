"""Set points: the steady state that gives Hx = r, with integral action, and held within the limits.

The target (x_s, u_s) solves Ax_s + Bu_s + offset + d = 0 and Hx_s = r on the controller's model. The
disturbance observer d filters what that model fails to predict:

    dd/dt = rate (dx/dt - Ax - Bu - offset - d)

At rest d makes the model exact, so (A - BK)(x - x_s) = 0 and Hx = r, however wrong the model is (Muske and
Badgwell, Journal of Process Control 12, 2002).
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._control.known import Known
from sqjax._control.scales import hold_time
from sqjax._control.situation import Input, State, Target
from sqjax._numerics.algebra import divide, dot, highest, solve
from sqjax._numerics.hold import hold_integral
from sqjax._numerics.ties import exceeds
from sqjax._plant.sets import AbstractSafeSet
from sqjax._plant.task import Reference, steady_state_map
from sqjax._xla.branching import when

# A target goes at most this share of the way to a limit, which leaves the feedback some room.
REACH = 0.98
# The integral action's rate by default, in 1 / tau, and its largest step in one sample: well short of the
# whole error, so that a sample's noise is averaged.
_RATE, _MOST_A_SAMPLE = 2.0, 0.25


class ServoState(NamedTuple):
    model: Float[Array, "n width"]  # [A B offset]
    ready: Bool[Array, ""]  # whether there is a model yet
    to_target: Float[Array, "point given"]
    per_hold: Array | None  # turns the change of x over one sample into the rate at its start


class Servo(eqx.Module):
    reference: Reference
    region: AbstractSafeSet | None  # that the target must be in

    def init(self, known: Known, model: Array, ready: Array) -> ServoState:
        (n, m), h = known.B.shape, known.rig.sample_time
        to_target = steady_state_map(
            model[:, :n], model[:, n : n + m], self.reference.output, known.cost, known.scale
        )
        per_hold = None if h is None else solve(hold_integral(model[:, :n], h), jnp.eye(n))
        return ServoState(model, ready, to_target, per_hold)

    def refresh(
        self, known: Known, state: ServoState, model: Array, ready: Array
    ) -> tuple[ServoState, Array]:
        """The state for a new model, and whether it is one. The caller then starts d afresh."""
        changed = jnp.any(model != state.model) | (ready != state.ready)
        return when(changed, lambda: self.init(known, model, ready), state, costly=True), changed

    def predicted_rate(self, state: ServoState, x: State, u: Input) -> State:
        return dot(state.model[:, :-1], jnp.concatenate([x, u])) + state.model[:, -1]

    def set_point(self, begun: Bool[Array, " steps"]) -> tuple[Float[Array, " outputs"], Bool[Array, ""]]:
        """The value of the last step that has begun, and whether any has."""
        latest = begun & ~jnp.append(begun[1:], False)
        return jnp.sum(jnp.where(latest[:, None], self.reference.values, 0), axis=0), begun[0]

    def target(
        self, known: Known, state: ServoState, d: State, r: Array, active: Array
    ) -> tuple[Target, Array]:
        """The target, and the share of the way to r that the limits let it go."""
        n = len(d)
        rest, step = -dot(state.to_target[:, :n], state.model[:, -1] + d), dot(state.to_target[:, n:], r)
        # The gauge is convex, so this share keeps it within REACH.
        near, far = (self.gauge(known, point) for point in (rest, rest + step))
        share = jnp.where(
            exceeds(far, REACH), jnp.clip(divide(REACH - near, jnp.maximum(far - near, 0)), 0, 1), 1
        )
        point = rest + share * step
        # A load may put even the rest point outside.
        point = jnp.where(
            active & state.ready, point * REACH / jnp.maximum(self.gauge(known, point), REACH), 0
        )
        return Target(point[:n], point[n:]), jnp.where(active & state.ready, share, 1)

    def gauge(self, known: Known, point: Array) -> Float[Array, ""]:
        x, u, gauge = point[: len(known.B)], point[len(known.B) :], jnp.zeros(())
        if (limits := known.rig.limits) is not None:
            gauge = highest(jnp.maximum(u * (1 / limits.lower), u * (1 / limits.upper)))
        return gauge if self.region is None else jnp.maximum(gauge, self.region.gauge(x))


def reference_defaults(known: Known) -> dict[str, Array]:
    return {"rate": 1 / jnp.maximum(known.rig.time_scale / _RATE, hold_time(known) / _MOST_A_SAMPLE)}
