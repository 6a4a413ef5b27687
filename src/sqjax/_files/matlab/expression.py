"""The value of a MATLAB expression's tree, as a real matrix."""

from collections.abc import Callable, Sequence

import numpy as np

from sqjax._errors import InputError
from sqjax._files.matlab.arithmetic import FILLED, KNOWN_FUNCTIONS, MatrixArithmetic, Value, whole_numbers
from sqjax._files.matlab.syntax import (
    TRANSPOSES,
    Application,
    Concatenation,
    Expression,
    ExpressionError,
    Identifier,
    Negation,
    Numeral,
    OperatorChain,
    Quoted,
)
from sqjax._files.variables import Unreadable, UnreadableError, Variables, readable

_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "eps": 2.0**-52}
_CONSTANTS |= dict.fromkeys(FILLED, 1.0) | {"zeros": 0.0}  # with no size, each is one number
NOT_A_FUNCTION = "is not evaluated, and is no function in the script's folder"


class Evaluator:
    """Whatever it does not know is an InputError, not a guess. No matrix is ever changed in place."""

    def __init__(self, variables: Variables, arithmetic: MatrixArithmetic | None = None) -> None:
        self.variables = variables
        self.arithmetic = arithmetic or MatrixArithmetic()
        self.call: Callable[[Expression, int], list[Variables] | None] = lambda _node, _count: None
        """So many outputs of a call of the user's own function, or None if the node is no such call."""
        self.file = ""
        """The name of the script being read, unless it is the one that the user named."""
        self.unfollowed = ""
        """The last statement that may have defined variables unseen."""

    def where(self, line: int) -> str:
        return f"line {line} of {self.file}" if self.file else f"line {line}"

    def unreadable(self, line: int, cause: InputError | str) -> Unreadable:
        """The reason names the first line that went wrong, however many lines passed its result on."""
        if isinstance(cause, UnreadableError):
            return cause.value
        line = cause.token.line if isinstance(cause, ExpressionError) else line
        return Unreadable(
            f"cannot be read ({self.where(line)}: {cause}). A script is parsed, never run: if the matrix is "
            "computed, run the script in MATLAB and export it with save('plant.mat', 'A', 'B', '-v7')"
        )

    def attempt(self, tree: Expression) -> Value | Unreadable:
        try:
            return self.evaluate(tree)
        except InputError as error:
            return self.unreadable(tree.token.line, error)

    def evaluate(self, node: Expression, end: int | None = None) -> Value:
        """`end` is the length of the axis that the expression indexes."""
        try:
            with np.errstate(all="ignore"):
                match node:
                    case Numeral():
                        return np.array([[node.value]])
                    case Identifier() | Application() if outputs := self.call(node, 1):
                        if outputs[0].keys() != {""}:
                            raise InputError(f"{node.name} gives a struct or a model, not a matrix")
                        return readable(outputs[0][""])
                    case Identifier():
                        return self.look_up(node.name, end)
                    case Negation():
                        self.arithmetic.spend((value := self.evaluate(node.operand, end)).shape)
                        return -value
                    case OperatorChain():
                        return self.chain(node, [self.evaluate(operand, end) for operand in node.operands])
                    case Concatenation():
                        rows = [[self.evaluate(entry, end) for entry in row] for row in node.rows]
                        return self.arithmetic.join([self.arithmetic.join(row, 1) for row in rows], 0)
                    case Application() if self.canonical_name(node.name) in self.variables:
                        return self.entries(self.look_up(node.name), node.arguments)
                    case Application(arguments=[]) if node.name in _CONSTANTS:
                        return self.look_up(node.name)
                    case Application(arguments=[]):
                        raise InputError(f"{node.name}() {NOT_A_FUNCTION}")
                    case Application(arguments=[*others, last]) if node.name in KNOWN_FUNCTIONS:
                        option = last.text if isinstance(last, Quoted) else None
                        given = node.arguments if option is None else others
                        arguments = [self.evaluate(argument, end) for argument in given]
                        return self.arithmetic.call(node.name, arguments, option)
                    case Application():
                        raise InputError(f"{node.name}(...) is not evaluated")
                raise InputError("it is text or a cell array, not a number")
        except (ExpressionError, UnreadableError):
            raise
        except (InputError, np.linalg.LinAlgError) as error:
            raise ExpressionError(str(error), node.token) from None

    def chain(self, node: OperatorChain, operands: list[Value]) -> Value:
        if node.operators[0] == ":":
            return self.arithmetic.colon(operands)
        value, rest = operands[0], iter(operands[1:])
        for operator in node.operators:
            value = (
                value.T if operator in TRANSPOSES else self.arithmetic.combine(operator, value, next(rest))
            )
        return value

    def canonical_name(self, name: str) -> str:
        """A model's sys.a is its sys.A."""
        model, _, field = name.rpartition(".")
        usual = f"{model}.{field.capitalize()}"
        is_property = f"{model}.Ts" in self.variables and usual in self.variables
        return usual if is_property and name not in self.variables else name

    def look_up(self, name: str, end: int | None = None) -> Value:
        if name == "end" and end is not None:
            return np.array([[float(end)]])
        if (value := self.variables.get(self.canonical_name(name))) is not None:
            return np.atleast_2d(readable(value))
        if name in _CONSTANTS:
            return np.array([[_CONSTANTS[name]]])
        owner = name
        while owner := owner.rpartition(".")[0]:
            readable(self.variables.get(owner, np.zeros(0)))
        if self.fields(name):
            raise InputError(f"{name} is a struct or a model, not a matrix")
        raise InputError(f"{name} is not defined" + (self.unfollowed and f", and {self.unfollowed}"))

    def fields(self, name: str) -> Variables:
        return _fields(self.variables, name)

    def positions(self, index: Expression, length: int) -> tuple[list[int], Value | None]:
        """The places that one index picks, from 0, and its value unless it is a colon."""
        if _is_colon(index):
            self.arithmetic.spend((length, 1))
            return list(range(length)), None
        self.arithmetic.spend((value := self.evaluate(index, length)).shape)
        return [place - 1 for place in whole_numbers(value, least=1)], value

    def entries(self, matrix: Value, indices: Sequence[Expression]) -> Value:
        """matrix(indices)."""
        axes = [self.positions(*pair) for pair in zip(indices, _lengths(matrix, indices), strict=True)]
        for (places, _), length in zip(axes, _lengths(matrix, indices), strict=True):
            if max(places, default=-1) >= length:
                raise InputError(f"the index {max(places) + 1} is past the end, {length}")
        if len(axes) == 2:
            self.arithmetic.spend((len(axes[0][0]), len(axes[1][0])))
            return matrix[np.ix_(axes[0][0], axes[1][0])]
        places, index = axes[0]
        picked = matrix.ravel("F")[places]
        if index is None:
            return picked[:, None]
        if 1 in index.shape and 1 in matrix.shape and matrix.size != 1:
            return picked[None] if len(matrix) == 1 else picked[:, None]
        return picked.reshape(index.shape, order="F")

    def with_entries(self, old: Value, indices: Sequence[Expression], entries: Value) -> Value:
        """The matrix after `old(indices) = entries`. As in MATLAB, it grows if it must."""
        lengths = _lengths(old, indices)
        axes = [self.positions(*pair)[0] for pair in zip(indices, lengths, strict=True)]
        if len(axes) == 2 and old.shape == (0, 0):  # a colon takes its length from the entries
            both = all(map(_is_colon, indices))
            for axis in (0, 1):
                if _is_colon(indices[axis]):
                    is_vector = not both and len(axes[1 - axis]) == 1
                    axes[axis] = list(range(entries.size if is_vector else entries.shape[axis]))
        shape = [max(length, max(axis, default=-1) + 1) for axis, length in zip(axes, lengths, strict=True)]
        if len(axes) == 1:
            if shape[0] > old.size and len(old) > 1 and old.shape[1] != 1:
                raise InputError("one index cannot make a matrix grow")
            grown = [shape[0], 1] if len(old) > 1 else [1, shape[0]]
            shape = grown if shape[0] > old.size else list(old.shape)
        slot = [len(axis) for axis in axes]
        self.arithmetic.spend(shape)
        self.arithmetic.spend([*slot, 1][:2])
        fits = entries.size == slot[0] if len(axes) == 1 else _squeezed(entries.shape) == _squeezed(slot)
        if entries.size != 1 and not fits:
            raise InputError(f"entries of size {entries.shape} do not fit a slice of size {tuple(slot)}")
        new = np.zeros(shape)
        new[: old.shape[0], : old.shape[1]] = old
        if all(slot):
            places = np.ix_(*axes) if len(axes) == 2 else np.unravel_index(axes[0], shape, order="F")
            new[places] = entries.item() if entries.size == 1 else entries.reshape(slot, order="F")
        return new

    def without_entries(self, old: Value, indices: Sequence[Expression]) -> Value:
        """The matrix after `old(indices) = []`."""
        self.entries(old, indices)
        self.arithmetic.spend(old.shape)
        if len(indices) == 1 and 1 in old.shape:
            axis, index = int(len(old) == 1), indices[0]
        elif len(indices) == 2 and any(map(_is_colon, indices)):
            axis = int(not _is_colon(indices[1]))
            index = indices[axis]
        else:
            raise InputError("only whole rows or columns can be deleted")
        return np.delete(old, self.positions(index, old.shape[axis])[0], axis)


def contents(variables: Variables, name: str) -> Variables:
    """All that a name holds. A matrix is the one field with no name."""
    return ({"": variables[name]} if name in variables else {}) | _fields(variables, name)


def _fields(variables: Variables, name: str) -> Variables:
    start = f"{name}."
    return {known[len(start) :]: value for known, value in variables.items() if known.startswith(start)}


def _is_colon(index: Expression) -> bool:
    return isinstance(index, Identifier) and index.name == ":"


def _lengths(matrix: Value, indices: Sequence[Expression]) -> tuple[int, ...]:
    if len(indices) not in (1, 2):
        raise InputError("a matrix takes one index or two")
    return matrix.shape if len(indices) == 2 else (matrix.size,)


def _squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]
