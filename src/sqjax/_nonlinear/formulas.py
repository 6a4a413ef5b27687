"""A list of formulas in the state, such as the constraints of a set or the basis of a value function."""

import functools
from dataclasses import dataclass, field
from typing import Any

from sqjax._errors import InputError
from sqjax._files.matlab.equations import Expression, evaluate_equation, names_in, parse_equation
from sqjax._nonlinear.duals import Library
from sqjax._nonlinear.equations import TIME, stack_values
from sqjax._nonlinear.model import Parameters


@dataclass(frozen=True)
class ParsedFormulas:
    """For NumPy or JAX, as `xp`. Under NumPy the arguments may have leading axes, which are broadcast."""

    texts: tuple[str, ...]
    states: tuple[str, ...]
    parameters: tuple[str, ...]  # those that are used
    moves: bool  # whether the time is
    trees: tuple[Expression, ...] = field(compare=False, repr=False)

    def __call__(self, t: Any, x: Any, parameters: Parameters, xp: Any) -> Any:
        values = {**parameters, TIME: t} | {name: x[..., at] for at, name in enumerate(self.states)}
        return stack_values([evaluate_equation(tree, values, Library(xp)) for tree in self.trees], x, xp)


@functools.lru_cache(maxsize=64)
def read_formulas(
    key: str,
    texts: tuple[str, ...],
    states: tuple[str, ...],
    inputs: tuple[str, ...],
    parameters: tuple[str, ...],
    ranged: tuple[str, ...],
) -> ParsedFormulas:
    """A controller evaluates them, so they may use no parameter that is `ranged`."""
    refused = dict.fromkeys(inputs, "is an input, and the formula is a function of the state")
    refused |= dict.fromkeys(ranged, "has a range in prior.parameters, so the controller does not know it")
    if key == "learner.basis":
        refused[TIME] = "is the time, and the value is a function of the state alone"
    trees, used = [], frozenset[str]()
    for at, text in enumerate(texts):
        try:
            trees.append(parse_equation(text, (*states, *parameters, *refused, TIME)))
        except InputError as error:
            raise InputError(f"{key}[{at}]: {error}") from None
        for name in sorted(refused.keys() & names_in(trees[-1]) - {*states}):
            raise InputError(f"{key}[{at}]: {name} {refused[name]}")
        used |= names_in(trees[-1])
    return ParsedFormulas(texts, states, tuple(sorted(used & {*parameters})), TIME in used, tuple(trees))
