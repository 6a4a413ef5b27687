"""Parts that no table can state. Each replaces a part of the scenario, and its numbers become keys."""

import re
from collections.abc import Mapping
from typing import Any

import jax

from sqjax._control.barriers import AbstractBarrier
from sqjax._control.filters.base import AbstractFilter
from sqjax._control.learners.base import AbstractLearner
from sqjax._errors import InputError
from sqjax._numerics.algebra import is_real

# The prefix of each one's keys. All but the barrier are fields of `ClosedLoop`.
ROLES = {"barrier": "safety.barrier."} | {
    role: f"{role}."
    for role in ("learner", "safety", "safe_set", "guarded", "cost", "exploration", "disturbance")
}
_KEYWORDS = {"learner": AbstractLearner, "barrier": AbstractBarrier, "safety": AbstractFilter}


def check_own(modules: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are given, by role."""
    own = {role: module for role, module in modules.items() if module is not None}
    for role, base in _KEYWORDS.items():
        if role in own and not isinstance(own[role], base):
            raise InputError(
                f"{role} must be an instance of a subclass of sqjax.{base.__name__}, not {own[role]!r}"
            )
    if "barrier" in own and "safety" in own:
        raise InputError("barrier: your own filter replaces the one that would use it; give only one of them")
    return own


def numeric_leaves(role: str, module: Any) -> dict[str, Any]:
    """By their paths, such as `learner.network.layers.0.weight`."""
    return {_key(role, path): leaf for path, leaf in jax.tree.leaves_with_path(module) if is_real(leaf)}


def with_leaves(role: str, module: Any, numbers: Mapping[str, Any]) -> Any:
    """A key may also fill a field that is None."""

    def put(path: Any, leaf: Any) -> Any:
        return numbers.get(_key(role, path), leaf) if leaf is None or is_real(leaf) else leaf

    return jax.tree.map_with_path(put, module, is_leaf=lambda leaf: leaf is None)


def subtree(own: Mapping[str, Any], key: str, numbers: Mapping[str, Any], *, alone: bool) -> Any:
    """The pytree at `key`, with those numbers in it. `alone`, its other leaves are None, as in a gradient."""
    role = max((role for role in own if f"{key}.".startswith(ROLES[role])), key=lambda role: len(ROLES[role]))
    node = jax.tree.map_with_path(
        lambda path, leaf: numbers.get(_key(role, path), None if alone else leaf), own[role]
    )
    for name in filter(None, f"{key}.".removeprefix(ROLES[role]).split(".")):
        children = jax.tree.leaves_with_path(node, is_leaf=lambda child, parent=node: child is not parent)
        node = next(child for path, child in children if _name(path) == name)
    return node


def _key(role: str, path: Any) -> str:
    return ROLES[role] + _name(path)


def _name(path: Any) -> str:
    return re.sub(r"[^\w.-]", "_", jax.tree_util.keystr(path, simple=True, separator="."), flags=re.ASCII)
