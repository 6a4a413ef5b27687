"""Sweeps: from a table of axes to a dataset, block by block, in memory or in a store that can be resumed."""

from sqjax._sweep.execute import sweep
from sqjax._sweep.statistics import violation_rate

__all__ = ["sweep", "violation_rate"]
