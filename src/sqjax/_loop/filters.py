"""Safety filters: what is added to the nominal input to keep the state in the set."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._errors import InputError
from sqjax._loop.barriers import AbstractBarrier, ReciprocalBarrier
from sqjax._loop.guard import Guard, Input, Multiplier, State
from sqjax._loop.known import Known
from sqjax._numerics import as_float, divide, dot

_CLASS_K = {"linear": lambda s: s, "cubic": lambda s: s**3, "sqrt": jnp.sqrt}
# The layer of margin in which the constant safeguard backs up an estimate, however well trusted.
_BACKSTOP = 0.02
# The fastest feedback that the multiplier may ask for, in 1/s. It is reached where the input has no say.
_FASTEST = 1e6


class Belief(NamedTuple):
    """What the learner can say of the plant."""

    drift: Callable[[Float[Array, "n n"], State], Array]  # (W, x) -> x'(A'W + WA)x
    trust: Array | None  # from 0 to 1; None if the drift is exact


class Hold(NamedTuple):
    """How a sampled controller looks ahead."""

    time: Float[Array, ""]
    coasting: State  # the next state, with no input
    limit: Array | None  # of the input


class AbstractFilter(eqx.Module):
    gain: eqx.AbstractVar[Array]
    barrier: eqx.AbstractVar[AbstractBarrier]

    @property
    @abc.abstractmethod
    def active(self) -> Array:
        """Whether the run is guarded."""

    @abc.abstractmethod
    def correction(
        self, known: Known, guard: Guard, belief: Belief, x: State, nominal: Input, hold: Hold | None
    ) -> Input: ...


class Safeguard(AbstractFilter):
    """The paper's law, -gain R^-1 B' grad(barrier). A gain of zero leaves the run unguarded."""

    gain: Float[Array, ""] = eqx.field(converter=as_float)
    barrier: AbstractBarrier = eqx.field(default_factory=ReciprocalBarrier)

    @property
    def active(self) -> Array:
        return self.gain > 0

    def correction(
        self, known: Known, guard: Guard, belief: Belief, x: State, nominal: Input, hold: Hold | None
    ) -> Input:
        return _safeguard(known, guard, lambda _: self.gain, x, nominal, hold)


class KKT(AbstractFilter):
    """The least change of input for which d(barrier)/dt <= rate class_k(1 / barrier).

    The multiplier is max(C_b / R_b, 0), with C_b = grad'(Ax + Bu) - rate class_k(1 / barrier) and
    R_b = grad' B R^-1 B' grad. Ax is the learner's estimate, so a constant safeguard of the given `gain`
    acts as far as that estimate is not trusted, and always in the last 2% of the margin. Whatever the
    estimate, the multiplier near the boundary is thus at least the safeguard's, and so is the safety.
    """

    gain: Float[Array, ""] = eqx.field(converter=as_float)
    barrier: AbstractBarrier = eqx.field(default_factory=ReciprocalBarrier)
    rate: Float[Array, ""] = eqx.field(converter=as_float, default=1.0, kw_only=True)
    class_k: str = eqx.field(static=True, default="linear", kw_only=True)

    def __check_init__(self) -> None:
        if self.class_k not in _CLASS_K:
            raise InputError(f"safety.class_k must be one of {', '.join(_CLASS_K)}, not {self.class_k!r}")

    @property
    def active(self) -> Array:
        return jnp.array(True)

    def correction(
        self, known: Known, guard: Guard, belief: Belief, x: State, nominal: Input, hold: Hold | None
    ) -> Input:
        weight = guard.weight(x, jnp.ones_like)
        authority = 2 * dot(known.B.T, dot(weight, x))
        direction = -2 * dot(known.steer, dot(weight, x))
        allowed = self.rate * _CLASS_K[self.class_k](1 / jnp.maximum(guard.value(x), 1e-8))
        excess = jnp.maximum(belief.drift(weight, x) + dot(authority, nominal) - allowed, 0)
        stiffness = 2 * jnp.sum(weight * (known.B @ known.steer))
        slowest = 1 / _FASTEST if hold is None else hold.time
        least = (
            divide(excess, jnp.maximum(-dot(authority, direction), excess * stiffness * slowest)) * direction
        )
        if belief.trust is None and hold is None:
            return least

        trust = 1.0 if belief.trust is None else belief.trust

        def multiplier(s: Array) -> Array:
            return self.gain * jnp.maximum(1 - trust, jnp.maximum(1 - (1 - s) / _BACKSTOP, 0) ** 2)

        return trust * least + _safeguard(known, guard, multiplier, x, nominal + trust * least, hold)


def _safeguard(
    known: Known, guard: Guard, multiplier: Multiplier, x: State, nominal: Input, hold: Hold | None
) -> Input:
    if hold is None:
        return guard.push(known, x, multiplier)
    return guard.held_push(known, hold.coasting, nominal, multiplier, hold.time, hold.limit)
