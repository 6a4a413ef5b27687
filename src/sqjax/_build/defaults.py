"""Defaults for what a scenario leaves out. Each part of the controller gives its own, from the `Scales`.

They are traceable, so that a sweep or a gradient sees the same defaults as a single run with those values.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from sqjax._build.classes import CLASSES
from sqjax._control.probing import exploration_defaults
from sqjax._control.scales import Scales
from sqjax._control.servo import Servo
from sqjax._loop.closed_loop import ATOL, MAX_STEPS, RTOL
from sqjax._scenario.kinds import FILTERS, LEARNERS

# A few times the finest that float32 can meet.
_FLOAT32_RTOL, _FLOAT32_ATOL = 1e-5, 1e-8


def default_numbers(scales: Scales) -> dict[str, Array]:
    """A value for every optional key of these choices. A user's own learner has no kind in the schema."""
    choices, dtype = scales.choices, scales.B.dtype
    learner = LEARNERS.get(choices["learner.kind"])
    tables: dict[str, Any] = {"simulation": {"rtol": (learner and learner.rtol) or RTOL, "atol": ATOL}}
    if dtype != jnp.float64:
        tables = {"simulation": {"rtol": _FLOAT32_RTOL, "atol": _FLOAT32_ATOL}}
    for name in ("learner", "safety"):
        if defaults := getattr(CLASSES[name].get(choices[f"{name}.kind"]), "defaults", None):
            tables[name] = defaults(scales)
    if "reference.values" in scales.given:
        tables["reference"] = Servo.defaults(scales)
    learns = learner is None or learner.learns
    adapts = learner is not None and CLASSES["learner"][choices["learner.kind"]]._adapts_exploration
    if learns or any(key.startswith("exploration.") for key in scales.given):
        tables["exploration"] = exploration_defaults(scales, learns=learns, adapts=adapts)
    numbers = {
        f"{name}.{key}": jnp.asarray(value, dtype) for name, table in tables.items() for key, value in table.items()
    }
    return {**numbers, "simulation.max_steps": jnp.asarray(MAX_STEPS)}
