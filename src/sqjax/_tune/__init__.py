"""Tuning: from a `[tune]` table to a verified scenario."""

from sqjax._tune.execute import tune
from sqjax._tune.result import Tuning

__all__ = ["Tuning", "tune"]
