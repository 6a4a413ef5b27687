"""What the observer estimates beside the state, and the sensors that it has for that.

In scaled states, [A B d] = prior + sum of delta_i generator_i. delta holds, in this order: the timing of an
actuator that has ranges, the prior's uncertain entries, and an offset for each state.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sqjax._control.known import Known, prior_error, prior_generators, prior_model
from sqjax._numerics.algebra import divide, resolution, root, solve

# An offset that is not stated is taken to move its state by about this share of its scale in one tau. More
# would follow a load sooner, and leave A and B less certain.
UNSTATED_OFFSET = 0.1


class ScaledSensors(NamedTuple):
    C: Float[Array, "p n"]  # on scaled states, with rows of unit length
    per_unit: Float[Array, " p"]  # the factor that scales a reading so
    variance: Float[Array, " p"]


def scaled_sensors(known: Known) -> ScaledSensors:
    rig = known.rig
    C = jnp.diag(known.scale) if rig.C is None else rig.C * known.scale
    per_unit = 1 / root(jnp.sum(C**2, axis=1))
    # The floor keeps the covariance positive when the sensors are exact.
    variance = resolution(C) + (jnp.zeros(len(C)) if rig.noise is None else (rig.noise * per_unit) ** 2)
    return ScaledSensors(C * per_unit[:, None], per_unit, variance)


def has_few_sensors(known: Known) -> bool:
    return known.rig.C is not None and len(known.rig.C) < len(known.B)


def column_units(known: Known) -> Float[Array, " width"]:
    return jnp.concatenate([known.scale, jnp.ones(known.B.shape[1] + 1)])


def scaled_model(known: Known, generators: Array, delta: Array) -> Float[Array, "n width"]:
    centre = prior_model(known) * column_units(known) / known.scale[:, None]
    return centre + jnp.sum(delta[:, None, None] * generators, axis=0)


def scaled_generators(known: Known) -> Float[Array, "size n width"]:
    """The prior's, with room for an offset that it does not state. Those of the timing are zero.

    Under sensors, a row that is exact and has no input, such as "the angle's rate is the speed", gets no
    offset: one there could not be told from an error in the unmeasured state.
    """
    n, rig = len(known.B), known.rig
    generators = prior_generators(known) * column_units(known) / known.scale[:, None]
    unstated = jnp.full(n, UNSTATED_OFFSET / rig.time_scale)
    if rig.C is not None:
        unstated *= jnp.any(prior_error(known) != 0, axis=1) | jnp.any(known.B != 0, axis=1)
    if rig.load is not None:
        unstated += rig.load / known.scale
    offsets = generators[-n:] + jnp.diag(unstated)[..., None] * jnp.eye(generators.shape[2])[-1]
    return jnp.concatenate([jnp.zeros((timing_count(known), *offsets.shape[1:])), generators[:-n], offsets])


def timing_count(known: Known) -> int:
    """Where each input's delay and lag lie in their ranges is estimated, so that it does not bias B."""
    return 2 * known.B.shape[1] if known.rig.actuator is not None and known.rig.actuator.has_range else 0


def parameter_entries(known: Known) -> np.ndarray:
    """Which entries of (x, delta) are neither the state nor the offset."""
    n = len(known.B)
    return np.pad(np.ones(len(scaled_generators(known)) - n, bool), n)


def offset_sizes(known: Known) -> Float[Array, " n"]:
    return jnp.sum(scaled_generators(known)[-len(known.B) :, :, -1], axis=0)


def stated_share(known: Known) -> Float[Array, " n"]:
    """Of each offset's size."""
    stated = jnp.sum(prior_generators(known)[-len(known.B) :, :, -1], axis=0)
    stated += 0 if known.rig.load is None else known.rig.load
    return divide(stated / known.scale, offset_sizes(known), otherwise=1.0)


def offset_shape(known: Known) -> Float[Array, "n n"] | None:
    """For a proof, the offsets are only the `seen_or_stated`: others leave a hidden state in doubt for ever.

    With no proof to make those stay in, since a large one would otherwise be taken for an error in A.
    """
    return seen_or_stated(known) if known.rig.proves and has_few_sensors(known) else None


def seen_or_stated(known: Known) -> Float[Array, "n n"]:
    """The map that leaves the `unseen_offsets` out of those that are not stated."""
    return jnp.eye(len(known.B)) - unseen_offsets(known) * (1 - stated_share(known))


def unseen_offsets(known: Known) -> Float[Array, "n n"]:
    """The projection onto the mixes of offsets that no sensor can tell from a hidden state."""
    n, C = len(known.B), scaled_sensors(known).C
    eye, A = jnp.eye(n), prior_model(known)[:, :n] * known.scale / known.scale[:, None]
    if not has_few_sensors(known):
        return 0 * eye

    def across(rows: Array) -> Array:
        """The projection onto what is orthogonal to all the rows."""
        gram = rows @ rows.T
        ridge = resolution(C) ** 0.5 * jnp.trace(gram) + jnp.finfo(C.dtype).tiny ** 0.25
        return eye - rows.T @ solve(gram + ridge * jnp.eye(len(rows)), rows)

    # An offset Ax, with Cx = 0, only moves the state by -x.
    return across(across((A @ across(C)).T) * offset_sizes(known))
