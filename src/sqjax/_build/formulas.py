"""Giving the names in a loop's formulas their meaning."""

from typing import Any

import jax

from sqjax._loop.closed_loop import ClosedLoop
from sqjax._nonlinear.equations import numbered
from sqjax._nonlinear.formulas import read_formulas
from sqjax._plant.fields import Formulas, replaced


def with_formulas_read(loop: ClosedLoop) -> ClosedLoop:
    """Each takes the values that the plant's parameters have now."""
    plant, (n, m) = loop.plant, loop.plant.sizes
    states = getattr(plant, "state_names", None) or numbered("x", n)
    inputs = getattr(plant, "input_names", None) or numbered("u", m)
    ranged = tuple((loop.prior and loop.prior.parameters) or ())

    def read(path: Any, node: Any) -> Any:
        if not _are_formulas(node):
            return node
        key = jax.tree_util.keystr(path, simple=True, separator=".")
        parsed = read_formulas(key, node.texts, states, inputs, tuple(plant.parameters), ranged)
        return Formulas(node.texts, parsed, {name: plant.parameters[name] for name in parsed.parameters})

    parts = {role: getattr(loop, role) for role in ("safe_set", "learner", "safety")}
    parts = {role: part for role, part in parts.items() if formulas_in(part)}
    return replaced(loop, jax.tree.map_with_path(read, parts, is_leaf=_are_formulas))


def formulas_in(tree: Any) -> list[Formulas]:
    return list(filter(_are_formulas, jax.tree.leaves(tree, is_leaf=_are_formulas)))


def _are_formulas(node: Any) -> bool:
    return isinstance(node, Formulas)
