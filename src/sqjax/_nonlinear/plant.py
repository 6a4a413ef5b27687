"""The nonlinear plant, as a part of a closed loop."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._errors import InputError
from sqjax._nonlinear.equations import count_inputs, numbered, read_equations
from sqjax._nonlinear.function import TracedFunction
from sqjax._nonlinear.model import AbstractModel
from sqjax._plant.fields import function, named_numbers, names, optional, replaced, unwrapped
from sqjax._plant.plant import AbstractPlant, Changed
from sqjax._plant.task import OperatingPoint


class NonlinearPlant(AbstractPlant):
    """dx/dt = function(t, x, u, parameters), or `equations` as text. The arguments are the keys of `[plant]`.

    An Equinox module is called with (t, x, u), and its arrays are leaves of the loop. A function does not
    tell its sizes, so it needs `input_names`, and `x0` or `state_names`.
    """

    function: Callable[..., Any] | None = function(default=None)
    x0: Array = optional()
    equations: tuple[str, ...] | None = names()
    parameters: dict[str, Array] = named_numbers()
    input_limit: Array | None = optional(kw_only=True)
    input_lower: Array | None = optional(kw_only=True)
    input_upper: Array | None = optional(kw_only=True)
    state_names: tuple[str, ...] | None = names()
    input_names: tuple[str, ...] | None = names()
    point: OperatingPoint | None = eqx.field(default=None, kw_only=True, repr=False)
    change: Any = eqx.field(default=None, init=False, repr=False)  # its rate may depend on t instead

    def __check_init__(self) -> None:
        if (self.function is None) == (self.equations is None):
            raise InputError("plant.function: give either it or plant.equations")
        has_states = self.x0 is not None or self.state_names
        if self.function is not None and not (has_states and self.input_names):
            name = "input" if has_states else "state"
            raise InputError(f"plant.{name}_names: missing; a function does not tell how many {name}s it has")

    @property
    def sizes(self) -> tuple[int, int]:
        if self.equations is not None:
            return len(self.equations), len(self.input_names or ()) or count_inputs(self.equations)
        return len(self.state_names or ()) or self.x0.size, len(self.input_names or ())

    @property
    def model(self) -> AbstractModel:
        if self.equations is None:
            source = unwrapped(self.function)
            return source if isinstance(source, TracedFunction) else TracedFunction("", source)
        n, m = self.sizes
        states, inputs = self.state_names or numbered("x", n), self.input_names or numbered("u", m)
        return read_equations(self.equations, states, inputs, tuple(sorted(self.parameters)))

    def rate(
        self, t: Float[Array, ""], x: Float[Array, " n"], u: Float[Array, " m"], changed: Changed
    ) -> Float[Array, " n"]:
        return _rate(self, t, x, u)

    def linearise(self, changed: Changed = False) -> tuple[Float[Array, "n n"], Float[Array, "n m"]]:
        return jax.jacfwd(_rate, (2, 3))(self, jnp.zeros(()), *map(jnp.zeros, self.sizes))

    def about(self, point: OperatingPoint) -> Self:
        return replaced(self, {"point": point})


@eqx.filter_jit
def _traced_once(plant: NonlinearPlant, t: Array, x: Array, u: Array) -> Array:
    return plant.model.rate(t, x, u, plant.parameters, jnp)


def _rate(plant: NonlinearPlant, t: Array, x: Array, u: Array) -> Array:
    if plant.point is not None:
        x, u = plant.point.x + x, plant.point.u + u
    # Only what the rate reads is passed on, lest it seem to vary with a swept start.
    unread = ("point", "input_limit", "input_lower", "input_upper", "x0")
    return _traced_once(replaced(plant, dict.fromkeys(unread)), t, x, u)
