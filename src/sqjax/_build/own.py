"""A user's own modules. Each replaces a part of the scenario, and its numeric fields become keys."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from sqjax._control.barriers import AbstractBarrier
from sqjax._control.filters.base import AbstractFilter
from sqjax._control.learners.base import AbstractLearner
from sqjax._errors import InputError
from sqjax._numerics.algebra import is_real


class Role(NamedTuple):
    base: type
    prefix: str  # of its keys


ROLES = {
    "learner": Role(AbstractLearner, "learner."),
    "barrier": Role(AbstractBarrier, "safety.barrier."),
    "safety": Role(AbstractFilter, "safety."),
}


def check_own(modules: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are given, by role."""
    own = {role: module for role, module in modules.items() if module is not None}
    for role, module in own.items():
        if not isinstance(module, base := ROLES[role].base):
            raise InputError(
                f"{role} must be an instance of a subclass of sqjax.{base.__name__}, not {module!r}"
            )
    if "barrier" in own and "safety" in own:
        raise InputError("barrier: your own filter replaces the one that would use it; give only one of them")
    return own


def numeric_fields(role: str, module: eqx.Module) -> dict[str, np.ndarray]:
    names = [field.name for field in dataclasses.fields(module) if not field.metadata.get("static")]
    fields = {ROLES[role].prefix + name: getattr(module, name) for name in names}
    return {key: np.asarray(value, float) for key, value in fields.items() if is_real(value)}


def with_fields(module: Any, fields: Mapping[str, Array]) -> Any:
    return eqx.tree_at(lambda own: [getattr(own, name) for name in fields], module, list(fields.values()))
