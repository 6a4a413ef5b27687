"""The true plant's steady state for each set point. The cost is taken about it; no controller sees it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._control.policy import Policy
from sqjax._loop.closed_loop import ClosedLoop, centred_plant
from sqjax._nonlinear.model import mean_across
from sqjax._numerics.algebra import dot, highest
from sqjax._plant.plant import LinearPlant
from sqjax._plant.task import steady_state_map

# Newton's method converges in a handful, from an operating point that is any use at all.
_NEWTON_STEPS = 12


class Goals(NamedTuple):
    """[x; u] from the operating point: zero before the first set point, and then for each."""

    first: Float[Array, "goals size"]
    changed: Float[Array, "goals size"]  # after `plant.change`

    def at(self, begun: Array, changed: Array | bool) -> Float[Array, " size"]:
        current = jnp.append(True, begun) & ~jnp.append(begun, False)
        return jnp.sum(jnp.where(current[:, None], jnp.where(changed, self.changed, self.first), 0), axis=0)


def true_goals(loop: ClosedLoop, policy: Policy, *, has_signs: bool) -> Goals | None:
    if policy.servo is None:
        return None
    plant, known, reference = centred_plant(loop), policy.known, policy.servo.reference
    n, m = known.B.shape

    def steady(t: Array, r: Array, changed: bool) -> Array:
        def rate(point: Array) -> Array:
            return plant.rate(t, point[:n], point[n:], changed)

        def newton(_: Array, point: Array) -> Array:
            J = jax.jacfwd(rate)(point)
            to_target = steady_state_map(J[:, :n], J[:, n:], reference.output, known.cost, known.scale)
            sizes = jnp.pad(known.scale * highest(jnp.abs(point[:n]) / known.scale), (0, m))
            now = mean_across(rate, point, sizes) if has_signs else rate(point)
            return dot(to_target, jnp.concatenate([dot(J, point) - now, r]))

        return jax.lax.fori_loop(
            0, 1 if isinstance(plant, LinearPlant) else _NEWTON_STEPS, newton, jnp.zeros(n + m)
        )

    def goals(changed: bool) -> Array:
        return jnp.vstack(
            [
                jnp.zeros(n + m),
                jax.vmap(lambda t, r: steady(t, r, changed))(reference.times, reference.values),
            ]
        )

    first = goals(False)
    return Goals(first, first if plant.change is None else goals(True))
