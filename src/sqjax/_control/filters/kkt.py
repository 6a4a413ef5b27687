"""The paper's filter before it is made constant: the multiplier from the KKT conditions (section III)."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._control.filters.base import AbstractBarrierFilter
from sqjax._control.filters.safeguard import safeguard
from sqjax._control.known import Known
from sqjax._control.situation import Input, Situation
from sqjax._errors import InputError
from sqjax._numerics.algebra import divide, dot
from sqjax._plant.fields import optional
from sqjax._plant.sets import AbstractSafeSet

_CLASS_K = {"linear": lambda s: s, "cubic": lambda s: s**3, "sqrt": jnp.sqrt}
# The layer of margin in which the constant safeguard backs up an estimate, however well trusted. It is
# thin, since inside it the input is no longer the least.
_BACKSTOP = 0.02
# The fastest feedback that the multiplier may ask for, in 1/s. It is reached where the input has no say.
_FASTEST = 1e6
# B is zero at the origin, where 1 / B must stay finite.
_LEAST_BARRIER = 1e-8


class KKT(AbstractBarrierFilter):
    """The least change of input for which dB/dt <= rate class_k(1 / B).

        v   = -max(C_b / R_b, 0) R^-1 B' grad B
        C_b = grad B'(Ax + Bu) - rate class_k(1 / B)
        R_b = grad B' B R^-1 B' grad B

    Ax is the learner's estimate, so a constant safeguard of the given `gain` acts as far as that estimate is
    not trusted, and always in the last 2% of the margin. Whatever the estimate, the multiplier near the
    boundary is thus at least the safeguard's, and so is the safety.
    """

    needs_drift: ClassVar[bool] = True

    rate: Float[Array, ""] = optional(kw_only=True)
    class_k: str = eqx.field(static=True, default="linear", kw_only=True)

    def correction(self, known: Known, state: None, now: Situation, nominal: Input) -> tuple[Input, None]:
        guard, x, belief, hold = self.guard, now.x, now.belief, now.hold
        assert guard is not None
        W = guard.weight(x, jnp.ones_like)
        authority, direction = 2 * dot(known.B.T, dot(W, x)), -2 * dot(known.steer, dot(W, x))
        allowed = self.rate * _CLASS_K[self.class_k](1 / jnp.maximum(guard.value(x), _LEAST_BARRIER))
        C_b = jnp.maximum(belief.drift(W, x) + dot(authority, nominal) - allowed, 0)
        stiffness = 2 * jnp.sum(W * (known.B @ known.steer))
        slowest = 1 / _FASTEST if hold is None else hold.time
        least = divide(C_b, jnp.maximum(-dot(authority, direction), C_b * stiffness * slowest)) * direction
        if belief.trust is None and hold is None:
            return least, None

        trust = 1.0 if belief.trust is None else belief.trust

        def k(s: Array) -> Array:
            return self.gain * jnp.maximum(1 - trust, jnp.maximum(1 - (1 - s) / _BACKSTOP, 0) ** 2)

        return trust * least + safeguard(known, guard, k, now, nominal + trust * least), None

    def default_fields(self, known: Known) -> dict[str, Any]:
        return {**super().default_fields(known), "rate": 1 / known.rig.time_scale}

    def guarding(self, region: AbstractSafeSet, *, passable: bool) -> Self:
        if not region.is_convex:
            raise InputError(
                "safety: KKT needs the drift of x'Sx, so it guards no Constraints; use CBF or Safeguard"
            )
        return super().guarding(region, passable=passable)
