"""Scalar equations in MATLAB's grammar. They are parsed into a tree, and never executed."""

import operator
import re
from collections.abc import Callable, Collection, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from sqjax._errors import InputError, did_you_mean
from sqjax._files.matlab.arithmetic import ELEMENTARY
from sqjax._files.matlab.syntax import (
    Application,
    Expression,
    ExpressionError,
    Identifier,
    Negation,
    Numeral,
    OperatorChain,
    children,
    parse_expression,
    post_order,
)
from sqjax._files.matlab.tokens import split_statements
from sqjax._files.text import without_typography

__all__ = ["FUNCTIONS", "Expression", "evaluate_equation", "names_in", "parse_equation"]

MAX_EQUATION_LENGTH = 20_000  # characters; each operation is traced and compiled, so far more would not run
_MAX_WHOLE_EXPONENT = 2**31 - 1  # JAX takes no larger Python int


class EquationFunction(NamedTuple):
    numpy_name: str
    arity: int


FUNCTIONS: Mapping[str, EquationFunction] = MappingProxyType(
    {name: EquationFunction(numpy_name, 1) for name, numpy_name in ELEMENTARY.items()}
    | {
        "atan2": EquationFunction("arctan2", 2),
        "min": EquationFunction("minimum", 2),
        "max": EquationFunction("maximum", 2),
    }
)

_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
_OPERATORS |= {f".{symbol}": _OPERATORS[symbol] for symbol in "*/^"}
# Among them is what starts a comment or a statement in a script, which would drop the rest unseen.
_REFUSED = {
    r"\*\*": "write a power as ^, not **",
    r"[%#;]|\.\.\.": "an equation is one expression, with no comment, remainder, semicolon or continuation",
    r"[\[\]{}]": "an equation is a scalar, and takes round brackets only",
    r"['\"]": "an equation has no text, transpose or prime",
    r"[=<>]": "an equation is the right-hand side alone, with no = and no comparison",
    r"[:\\]": "the operators are + - * / and ^",
}


def parse_equation(text: str, names: Collection[str]) -> Expression:
    """One scalar expression in these names. A name wins over `pi` or a function of the same spelling.

    Raises:
        InputError: The message gives the cause and the place, and leaves the key to the caller.
    """
    if len(text) > MAX_EQUATION_LENGTH:
        raise InputError(f"it has {len(text):,} characters, past the limit of {MAX_EQUATION_LENGTH:,}")
    line = re.sub(r"\s", " ", without_typography(text))
    if not line.strip():
        raise InputError("it is empty; for zero, write 0")
    _check_characters(line)
    try:
        tree = parse_expression(next(split_statements(line)))
        return _resolve(tree, names)
    except ExpressionError as error:
        token = error.token
        follows_value = token.kind in ("name", "number") or token.text == "("
        hint = "; a product needs *" if follows_value and "not understood" in str(error) else ""
        raise _at(line, token.column - 1, f"{error}{hint}") from None


def evaluate_equation(expression: Expression, values: Mapping[str, Any], library: Any) -> Any:
    """The value, by Python's operators and the functions of `library`, which have NumPy's names.

    A part with no name in it is worked out first, to a Python float, so `library` never sees constants alone.
    """
    stack: list[tuple[Any, bool]] = []  # each value, and whether it is constant
    for node in post_order(expression):
        start = len(stack) - len(children(node))
        operands, stack[start:] = stack[start:], []
        constant = all(is_constant for _, is_constant in operands) and not isinstance(node, Identifier)
        match node:
            case Numeral():
                value = node.value
            case Identifier():
                value = values[node.name]
            case Negation():
                value = -operands[0][0]
            case Application():
                function = getattr(np if constant else library, FUNCTIONS[node.name].numpy_name)
                arguments = [argument for argument, _ in operands]
                value = _on_floats(function, *arguments) if constant else function(*arguments)
            case OperatorChain():
                value = operands[0][0]
                for symbol, (right, is_constant) in zip(node.operators, operands[1:], strict=True):
                    value = _combine(symbol, value, right, is_constant)
            case _:
                raise TypeError("the tree did not come from parse_equation")
        stack.append((value, constant))
    return stack[0][0]


def names_in(expression: Expression) -> frozenset[str]:
    """The given names that the expression uses."""
    return frozenset(node.name for node in post_order(expression) if isinstance(node, Identifier))


def _combine(symbol: str, left: Any, right: Any, right_is_constant: bool) -> Any:
    if type(left) in (int, float) and type(right) in (int, float):
        return _on_floats(_OPERATORS[symbol], left, right)
    if "^" in symbol and right_is_constant and right.is_integer() and abs(right) <= _MAX_WHOLE_EXPONENT:
        return left ** int(right)  # repeated products have a derivative at zero and below
    return _OPERATORS[symbol](left, right)


def _on_floats(function: Callable[..., Any], *arguments: float | int) -> float:
    """With IEEE's inf and NaN, where Python would raise or turn complex."""
    with np.errstate(all="ignore"):
        return float(function(*map(np.float64, arguments)))


def _at(line: str, position: int, cause: str) -> InputError:
    excerpt = line[max(position - 15, 0) : position + 15].strip()
    return InputError(f"at character {position + 1}, near {excerpt!r}: {cause}")


def _check_characters(line: str) -> None:
    for pattern, cause in _REFUSED.items():
        if found := re.search(pattern, line):
            raise _at(line, found.start(), cause)
    opened: list[int] = []
    for position, letter in enumerate(line):
        if letter == "(":
            opened.append(position)
        elif letter == ")" and opened:
            opened.pop()
        elif letter == ")":
            raise _at(line, position, "this bracket was never opened")
        elif letter == "," and not opened:
            raise _at(line, position, "a comma parts a function's arguments, and a decimal mark is a point")
    if opened:
        raise _at(line, opened[-1], "this bracket is never closed")


def _resolve(tree: Expression, names: Collection[str]) -> Expression:
    """The checked tree, with `pi` as a number unless it is a given name."""
    stack: list[Expression] = []
    for node in post_order(tree):
        start = len(stack) - len(children(node))
        operands, stack[start:] = tuple(stack[start:]), []
        match node:
            case Numeral() if not np.isfinite(node.value):
                raise ExpressionError("the number is too large", node.token)
            case Identifier() if node.name not in names:
                node = _constant(node, names)
            case Negation():
                node = Negation(node.token, operands[0])
            case OperatorChain():
                node = OperatorChain(node.token, operands, node.operators)
            case Application():
                _check_function(node, names)
                node = Application(node.token, node.name, operands)
        stack.append(node)
    return stack[0]


def _constant(node: Identifier, names: Collection[str]) -> Numeral:
    if node.name == "pi":
        return Numeral(node.token, np.pi)
    if node.name in FUNCTIONS:
        raise ExpressionError(f"{node.name} is a function, and needs brackets: {node.name}(...)", node.token)
    known = dict.fromkeys([*sorted(names), "pi"])
    raise ExpressionError(f"unknown name {node.name[:80]}; {did_you_mean(node.name, known)}", node.token)


def _check_function(node: Application, names: Collection[str]) -> None:
    name, count = node.name[:80], len(node.arguments)
    if name in names or name == "pi":
        cause = f"{name} is a value, not a function; for a product, write {name}*(...)"
    elif name not in FUNCTIONS:
        usual = {function.numpy_name: own for own, function in FUNCTIONS.items()} | {"ln": "log"}
        cause = (
            f"unknown function {name}; {did_you_mean(usual.get(name.rpartition('.')[2], name), FUNCTIONS)}"
        )
    elif count != (arity := FUNCTIONS[name].arity):
        cause = f"{name} takes {'one argument' if arity == 1 else 'two arguments'}, not {count}"
    else:
        return
    raise ExpressionError(cause, node.token)
