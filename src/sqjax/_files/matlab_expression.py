"""The value of a MATLAB expression made of numbers, brackets, arithmetic and a few constructors."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError
from sqjax._files.limits import MAX_ENTRIES, check_entries
from sqjax._files.matlab_tokens import Token
from sqjax._files.variables import Unreadable, Variables

Value = Float[np.ndarray, "_rows _columns"]

_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FILLED = {"zeros": np.zeros, "ones": np.ones, "eye": lambda shape: np.eye(*shape)}
_ENTRYWISE = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_END = Token("end", "", False, 0)
_MAX_DEPTH = 30
_MAX_WORK = 100 * MAX_ENTRIES


class Evaluator:
    """Recursive descent with MATLAB's precedence. Whatever it does not know is an InputError, not a guess."""

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.work = 0
        self.tokens: Sequence[Token] = ()
        self.at = 0
        self.brackets: list[str] = []

    def evaluate(self, tokens: Sequence[Token]) -> Value:
        self.tokens, self.at, self.brackets = tokens, 0, []
        with np.errstate(all="ignore"):
            value = self.sum()
        self.expect("")
        return value

    def spend(self, shape: Sequence[int]) -> None:
        """Account for a matrix before it is made, so that a short script cannot fill the memory."""
        check_entries(shape, "a matrix")
        self.work += shape[0] * shape[1]
        if self.work > _MAX_WORK:
            raise InputError(f"the script makes more than the limit of {_MAX_WORK:,} entries")

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[self.at + ahead] if self.at + ahead < len(self.tokens) else _END

    def take(self, *symbols: str) -> str | None:
        text = self.peek().text
        self.at += text in symbols
        return text if text in symbols else None

    def expect(self, symbol: str) -> None:
        if self.take(symbol) is None:
            raise self.unexpected()

    def unexpected(self) -> InputError:
        token = self.peek()
        return InputError(
            "it ends too early" if token is _END else f"{token.text[:40]!r} is not understood here"
        )

    def starts_element(self) -> bool:
        return self.brackets[-1:] == ["["] and self.peek().spaced

    def sum(self) -> Value:
        value = self.product()
        while not (self.starts_element() and not self.peek(1).spaced) and (operator := self.take("+", "-")):
            value = self.combine(operator, value, self.product())
        return value

    def product(self) -> Value:
        value = self.sign() * self.power()
        while operator := self.take("*", "/", ".*", "./"):
            value = self.combine(operator, value, self.sign() * self.power())
        return value

    def sign(self) -> float:
        sign = 1.0
        while operator := self.take("+", "-"):
            sign = -sign if operator == "-" else sign
        return sign

    def power(self) -> Value:
        value = self.operand()
        while operator := self.take("'", ".'", "^", ".^"):
            value = (
                value.T if "'" in operator else self.combine(operator, value, self.sign() * self.operand())
            )
        return value

    def operand(self) -> Value:
        token = self.peek()
        if token.kind == "number":
            self.at += 1
            return np.array([[float(token.text.lower().replace("d", "e"))]])
        if token.kind == "name":
            self.at += 1
            called = self.peek().text == "(" and not self.starts_element()
            return self.call(token.text) if called else self.look_up(token.text)
        if token.text == "[":
            return self.matrix()
        values = self.arguments()
        if len(values) > 1:
            raise InputError("a matrix needs square brackets")
        return values[0]

    def enter(self, bracket: str) -> None:
        self.expect(bracket)
        self.brackets.append(bracket)
        if len(self.brackets) > _MAX_DEPTH:
            raise InputError("its brackets are nested too deeply")

    def arguments(self) -> list[Value]:
        self.enter("(")
        values = [self.sum()]
        while self.take(","):
            values.append(self.sum())
        self.expect(")")
        self.brackets.pop()
        return values

    def matrix(self) -> Value:
        self.enter("[")
        rows: list[list[Value]] = [[]]
        while not self.take("]"):
            if self.take(";"):
                rows.append([])
                continue
            rows[-1].append(self.sum())
            if not (self.take(",") or self.peek().spaced or self.peek().text in (";", "]")):
                raise self.unexpected()
        self.brackets.pop()
        return self.join([self.join(row, axis=1) for row in rows], axis=0)

    def join(self, blocks: list[Value], axis: int) -> Value:
        blocks = [block for block in blocks if block.size]
        widths = list(dict.fromkeys(block.shape[1 - axis] for block in blocks))
        if len(widths) > 1:
            hint = "" if axis else " (a comma parts entries, so a decimal mark must be a point)"
            what = "blocks differ in height" if axis else "rows differ in length"
            raise InputError(f"{what}: {widths[0]} and {widths[1]}{hint}")
        if not blocks:
            return np.zeros((0, 0))
        length = sum(block.shape[axis] for block in blocks)
        self.spend((widths[0], length) if axis else (length, widths[0]))
        return np.concatenate(blocks, axis=axis)

    def look_up(self, name: str) -> Value:
        value = self.variables.get(name)
        if isinstance(value, Unreadable):
            raise InputError(f"it uses {name}, which is computed too")
        if value is not None:
            self.spend(value.shape)
            return value
        if name not in _CONSTANTS:
            raise InputError(f"{name} is not defined")
        return np.array([[_CONSTANTS[name]]])

    def call(self, name: str) -> Value:
        if name in self.variables or name not in (*_FILLED, "diag", "sqrt"):
            raise InputError(f"{name}(...) is not evaluated")
        arguments = self.arguments()
        if name in _FILLED:
            sizes = whole_numbers(np.concatenate([argument.ravel()[:3] for argument in arguments]), least=0)
            if len(sizes) not in (1, 2):
                raise InputError(f"{name} takes one size or two")
            self.spend(shape := (sizes[0], sizes[-1]))
            return _FILLED[name](shape)
        value, *others = arguments
        if others:
            raise InputError(f"{name} is evaluated with one argument only")
        if name == "sqrt":
            return self.combine(".^", value, np.array([[0.5]]))
        if 1 not in value.shape:
            return np.diag(value)[:, None]
        self.spend((value.size, value.size))
        return np.diag(value.ravel())

    def combine(self, operator: str, left: Value, right: Value) -> Value:
        misfit = InputError(f"the sizes {left.shape} and {right.shape} do not fit {operator}")
        if operator == "*" and left.size != 1 and right.size != 1:
            if left.shape[1] != right.shape[0]:
                raise misfit
            self.spend((left.shape[0], right.shape[1]))
            return left @ right
        if operator in ("/", "^") and (right.size != 1 or (operator == "^" and left.size != 1)):
            raise InputError(f"{operator} is evaluated for numbers, not for matrices")
        try:
            shape = np.broadcast_shapes(left.shape, right.shape)
        except ValueError:
            raise misfit from None
        self.spend(shape)
        if "^" in operator and ((left < 0) & (right != np.round(right))).any():
            raise InputError("its value is complex")
        return _ENTRYWISE[operator[-1]](left, right)


def whole_numbers(values: Float[np.ndarray, " count"], least: int) -> list[int]:
    if not (np.isfinite(values) & (values == np.round(values)) & (values >= least)).all():
        raise InputError(f"a size or an index is not a whole number from {least} up")
    return [int(value) for value in values]
