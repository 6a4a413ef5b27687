"""Bumpless transfer: after another input was applied, the controller's starts from that one.

The difference is added to the control law as an offset that fades, so the feedback keeps its whole gain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from sqjax._control.known import Known
from sqjax._control.scales import hold_time
from sqjax._control.situation import Input
from sqjax._numerics.algebra import resolution

# The offset's time constant: in tau, about that of the closed loop; and the least, in samples.
_FADE, _FEWEST_SAMPLES = 0.25, 20


class Handover(NamedTuple):
    anchor: Input  # the input that was last applied in the controller's place
    offset: Input
    is_new_law: Bool[Array, ""]  # whether the last command says nothing of the next, as at the start


def start_handover(m: int) -> Handover:
    return Handover(jnp.zeros(m), jnp.zeros(m), jnp.array(False))


def overruled(handover: Handover, command: Input, applied: Input, *, is_new_law: Array) -> Handover:
    anchor = jnp.where((applied != command) | is_new_law, applied, handover.anchor)
    return Handover(anchor, handover.offset + applied - command, is_new_law | handover.is_new_law)


def eased(known: Known, handover: Handover, law: Input) -> tuple[Input, Handover]:
    """What to add to the `law`'s input. The sum lies between that and the anchor, so nothing winds up."""
    h, limits = hold_time(known), known.rig.limits
    within = law if limits is None else jnp.clip(law, *limits)
    gap = handover.anchor - within
    offset = jnp.clip(handover.offset, jnp.minimum(gap, 0), jnp.maximum(gap, 0))
    offset = jnp.where(handover.is_new_law, gap, offset)
    faded = offset * jnp.exp(-h / jnp.maximum(_FADE * known.rig.time_scale, _FEWEST_SAMPLES * h))
    faded = jnp.where(jnp.abs(faded) > resolution(gap) * jnp.abs(gap), faded, 0)
    return jnp.where(offset != 0, within + offset - law, 0), Handover(
        handover.anchor, faded, jnp.array(False)
    )
