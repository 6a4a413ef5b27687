"""The probing signal, which gives the learner persistent excitation."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sqjax._control.known import Known
from sqjax._control.scales import Scales
from sqjax._control.stage import AbstractStage, Input, Situation
from sqjax._numerics.algebra import as_float, divide, root, sine

# The band, in radians a time unit: two decades, to just below the Nyquist rate of the default window.
_FASTEST, _BAND = 30, 0.01
# Each sine gives two equations a state, so 2n of them are twice what A needs.
_FEWEST_SINES, _SINES_A_STATE = 6, 2
# A weak input is driven down to this share of its scale, if that would cost more than the state does.
_LEAST_DRIVE = 100


class Exploration(AbstractStage):
    """amplitude * sum of sin(frequency t), added to each input while t < until. A row of rad/s an input."""

    amplitude: Array = eqx.field(converter=as_float)
    frequencies: Float[Array, "m sines"] = eqx.field(converter=as_float)
    until: Float[Array, ""] = eqx.field(converter=as_float)

    def __call__(self, t: Array, on: Array | None = None) -> Input:
        """The signal at t. A solver gives `on` itself, to stay on one side of the switch."""
        on = t < self.until if on is None else on
        return self.amplitude * jnp.where(on, jnp.sum(sine(self.frequencies * t), axis=1), 0)

    def correction(self, known: Known, state: None, now: Situation, nominal: Input) -> tuple[Input, None]:
        return self(now.t, now.exploring), None

    @staticmethod
    def defaults(scales: Scales, *, learns: bool) -> dict[str, Array]:
        given, cost, (n, m) = scales.given, scales.cost, scales.B.shape
        # Geometric spacing, dealt out among the inputs, keeps all sums and differences of frequencies apart.
        sines = max(_FEWEST_SINES, -(-_SINES_A_STATE * n // m))
        fastest = jnp.minimum(_FASTEST / scales.time, divide(1, scales.sample_time, otherwise=jnp.inf))
        spacing = np.geomspace(_BAND, 1, sines * m).reshape(sines, m).T
        frequencies = given.get("exploration.frequencies", fastest * spacing)

        sines = frequencies.shape[1]
        fair = root(jnp.sum(jnp.abs(jnp.diag(cost.M)) * scales.state**2) / jnp.diag(cost.R))
        amplitude = (
            learns * jnp.clip(fair, scales.input / _LEAST_DRIVE, scales.input) / 2 / np.sqrt(sines * m)
        )
        if "plant.input_limit" in given:
            amplitude = jnp.minimum(amplitude, given["plant.input_limit"] / (2 * sines))
        duration = given["simulation.duration"]
        # A learner that forgets needs fresh data for as long as it runs.
        until = jnp.where(given.get("learner.forgetting", 0) > 0, duration, duration / 2)
        return {"amplitude": amplitude, "frequencies": frequencies, "until": until}
