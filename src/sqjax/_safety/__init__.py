"""Which set to guard, and whether the guard is proven to hold it. NumPy, with CVXPY loaded on demand."""

from sqjax._safety.certify import check, warn_if_uncertified
from sqjax._safety.guard import Guard, choose_guard, guard_keys
from sqjax._safety.report import CheckReport

__all__ = ["CheckReport", "Guard", "check", "choose_guard", "guard_keys", "warn_if_uncertified"]
