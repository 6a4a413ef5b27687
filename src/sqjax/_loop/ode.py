"""A closed loop as an ordinary differential equation, for a solver of the user's."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from sqjax._engine.clock import passed_stops, start_clock
from sqjax._engine.system import Flow, Passed
from sqjax._errors import InputError
from sqjax._loop.closed_loop import ClosedLoop, centre_of
from sqjax._loop.dynamics import AbstractDynamics, Held, make_dynamics
from sqjax._loop.hardware import ARRIVAL
from sqjax._numerics.ties import tie

_CLOCKS = {
    "sample": "simulation.sample_time holds the input between samples",
    ARRIVAL: "actuator.delay passes each command on later",
    "learner": "the learner updates once a `period`",
    "disturbance": "the disturbance is drawn afresh once a `hold`",
}


class Augmented(NamedTuple):
    """The augmented state, taken apart.

    Attributes:
        x: The plant's state, in its own coordinates.
        cost: The cost so far.
        weights: The learner's, as its `init` gave them.
        filter_state: The filter's, if it flows; otherwise None.
    """

    x: Float[Array, "*batch n"]
    cost: Float[Array, "*batch"]
    weights: PyTree
    filter_state: PyTree


class VectorField(eqx.Module):
    """The loop's numbers are its leaves, so that every adjoint of diffrax finds them."""

    system: AbstractDynamics
    start: Flow
    held: Held

    def __call__(self, t: Any, y: Float[Array, " size"], args: Any) -> Float[Array, " size"]:
        t, delay, past = jnp.asarray(t, y.dtype), self.system.schedule.delay, None
        if delay is not None:
            then = jnp.maximum(t - delay, 0)
            past = self.system.watch(
                then, self._passed(then), self._flow(_recalled(args, then)), self.held
            ).record
        return ravel_pytree(self.system.field(t, self._passed(t), self._flow(y), self.held, past))[0]

    def unpack(self, y: Float[Array, "*batch size"]) -> Augmented:
        if y.ndim > 1:
            return jax.vmap(self.unpack)(y)
        x, rest = self._flow(y)
        return Augmented(x + centre_of(self.system.loop).x, rest.cost, rest.weights, rest.safety)

    def _flow(self, y: Array) -> Flow:
        return ravel_pytree(self.start)[1](y)

    def _passed(self, t: Array) -> Passed:
        return {name: t >= time for name, time in self.system.schedule.stops.items()}


def vector_field(loop: ClosedLoop) -> tuple[VectorField, Float[Array, " size"]]:
    """The field and the first state, of a loop that has its defaults."""
    system = make_dynamics(loop, sticking=False)
    if clocks := [_CLOCKS[name.split()[0]] for name in system.schedule.clocks]:
        raise InputError(
            f"the loop has a clock, so it is no ODE: {', and '.join(clocks)}. Use sqjax.simulate"
        )
    flow, held = system.start(passed_stops(system.schedule, start_clock(system.schedule)))
    return VectorField(system, flow, held), ravel_pytree(flow)[0]


def _recalled(args: Any, t: Float[Array, ""]) -> Float[Array, " size"]:
    if hasattr(args, "evaluate"):
        # A dense solution is NaN outside its own span, which round-off alone must not reach.
        within = jnp.clip(t, args.t0, args.t1)
        return args.evaluate(jnp.where(jnp.abs(t - within) <= tie(t) * jnp.abs(args.t1), within, t))
    if not callable(args):
        raise InputError(
            "args: the learner has a delay, so give the past: a function from t to y, or a dense Solution of "
            "diffrax. Until the first delay has passed, `lambda t: y0` will do"
        )
    return jnp.asarray(args(t))
