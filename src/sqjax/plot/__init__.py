"""Pictures of runs and sweeps. Each function draws on the axes `ax`, or on new ones, and returns them."""

from sqjax.plot._plane import phase_plane, safe_starts
from sqjax.plot._series import cost, gain, gain_error, inputs, margin, states, tracking
from sqjax.plot._sweeps import curves, heat_map

__all__ = [
    "cost",
    "curves",
    "gain",
    "gain_error",
    "heat_map",
    "inputs",
    "margin",
    "phase_plane",
    "safe_starts",
    "states",
    "tracking",
]
