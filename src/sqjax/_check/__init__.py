"""The verdict on a scenario, in words."""

from sqjax._check.certify import check, warn_if_uncertified
from sqjax._check.report import CheckReport

__all__ = ["CheckReport", "check", "warn_if_uncertified"]
