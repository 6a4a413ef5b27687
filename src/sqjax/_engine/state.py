"""What the integrator carries from one step to the next."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int, PyTree

from sqjax._engine.clock import Clock
from sqjax._engine.step_control import StepControl
from sqjax._engine.system import Flow
from sqjax._engine.tally import Tally


class State(NamedTuple):
    clock: Clock
    control: StepControl
    flow: Flow
    held: PyTree  # as `SystemBatch.stored`
    # In a chunk a stopped run goes on ticking, to spare the rest a mask. It held this as it stopped.
    held_at_stop: PyTree
    rate: Float[Array, "size runs"]
    rate_is_stale: Bool[Array, ""]
    tally: Tally
    failure: Int[Array, " runs"]
    steps: Int[Array, ""]  # attempts, rejected ones too
    oldest: Int[Array, ""]  # the oldest step whose record is still needed
    written: Int[Array, ""]
    saved: Int[Array, " runs"]
