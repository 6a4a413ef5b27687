"""The grammar of a MATLAB expression, from tokens to an immutable tree. Nothing is evaluated here.

From the loosest to the tightest: `:`, then `+ -`, then `* / \\`, then signs, then `^` and transposes. Each
level groups from the left, so 2^3^2 is 64. A run of one level is one flat node, so only brackets add depth.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from sqjax._errors import InputError
from sqjax._files.limits import MAX_BRACKET_DEPTH
from sqjax._files.matlab.tokens import Token

_LEVELS = ((":",), ("+", "-"), ("*", "/", "\\", ".*", "./", ".\\"))
_BINARY = tuple(operator for level in _LEVELS for operator in level)
TRANSPOSES = ("'", ".'")


@dataclass(frozen=True)
class Expression:
    """A node of the tree. Trees are equal whatever their spacing."""

    token: Token = field(compare=False, repr=False)
    """Where the node starts."""

    def __deepcopy__(self, _: Any) -> Self:
        return self


@dataclass(frozen=True)
class Numeral(Expression):
    value: float


@dataclass(frozen=True)
class Identifier(Expression):
    """A variable or a constant. In an index it may be `end`, or `:` for the whole axis."""

    name: str


@dataclass(frozen=True)
class Quoted(Expression):
    text: str


@dataclass(frozen=True)
class Negation(Expression):
    operand: Expression


@dataclass(frozen=True)
class OperatorChain(Expression):
    """Operators of one level, applied from the left. Each takes the next operand, except a transpose."""

    operands: tuple[Expression, ...]
    operators: tuple[str, ...]


@dataclass(frozen=True)
class Application(Expression):
    """name(arguments), which calls a function or indexes a variable."""

    name: str
    arguments: tuple[Expression, ...]


@dataclass(frozen=True)
class Concatenation(Expression):
    rows: tuple[tuple[Expression, ...], ...]


@dataclass(frozen=True)
class CellArray(Expression):
    """{...}, whose content is passed over: it is the labels of a model, and never a number."""


class ExpressionError(InputError):
    """A fault at a known token."""

    def __init__(self, cause: str, token: Token) -> None:
        super().__init__(cause)
        self.token = token


def parse_expression(tokens: Sequence[Token]) -> Expression:
    if not tokens:
        raise InputError("an expression is missing")
    parser = _ExpressionParser(tokens)
    tree = parser.expression()
    parser.expect("")
    return tree


def children(node: Expression) -> Sequence[Expression]:
    match node:
        case Negation():
            return (node.operand,)
        case OperatorChain():
            return node.operands
        case Application():
            return node.arguments
        case Concatenation():
            return [entry for row in node.rows for entry in row]
    return ()


def post_order(tree: Expression) -> Iterator[Expression]:
    """Every node after its children, from left to right, with no recursion."""
    pending, nodes = [tree], []
    while pending:
        nodes.append(pending.pop())
        pending += children(nodes[-1])
    return reversed(nodes)


class _ExpressionParser:
    def __init__(self, tokens: Sequence[Token]) -> None:
        self.tokens = tokens
        self.end = Token("end", "", False, tokens[-1].line, tokens[-1].column + len(tokens[-1].text))
        self.at = 0
        self.brackets: list[str] = []

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[self.at + ahead] if self.at + ahead < len(self.tokens) else self.end

    def take(self, *symbols: str) -> str | None:
        text = self.peek().text
        self.at += text in symbols
        return text if text in symbols else None

    def expect(self, symbol: str) -> None:
        if self.take(symbol) is None:
            raise self.unexpected()

    def unexpected(self) -> ExpressionError:
        token = self.peek()
        cause = "it ends too early" if token is self.end else f"{token.text[:40]!r} is not understood here"
        return ExpressionError(cause, token)

    def starts_element(self) -> bool:
        return self.brackets[-1:] == ["["] and self.peek().spaced

    def expression(self) -> Expression:
        operands, operators = [self.factor()], []
        while self.peek().text in _BINARY:
            if self.peek().text in ("+", "-") and self.starts_element() and not self.peek(1).spaced:
                break
            operators.append(self.take(*_BINARY))
            operands.append(self.factor())
        return _group(operands, operators, 0)

    def minus(self) -> Token | None:
        """Take the signs, and return the first if together they negate."""
        first, negative = self.peek(), False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        return first if negative else None

    def factor(self) -> Expression:
        minus = self.minus()
        operands, operators = [self.operand()], []
        while operator := self.take("^", ".^", *TRANSPOSES):
            operators.append(operator)
            if operator not in TRANSPOSES:
                operands.append(_negate(self.minus(), self.operand()))
        return _negate(minus, _chain(operands, operators))

    def operand(self) -> Expression:
        token = self.peek()
        if token.text == "[":
            return self.concatenation()
        if token.text == "{":
            return self.cell_array()
        if token.text == "(":
            self.enter("(")
            inner = self.expression()
            if self.peek().text == ",":
                raise ExpressionError(
                    "a comma stands in round brackets; a matrix needs square ones", self.peek()
                )
            self.leave(")")
            return inner
        if token.kind not in ("number", "string", "name"):
            raise self.unexpected()
        self.at += 1
        if token.kind == "number":
            return Numeral(token, float(token.text.lower().replace("d", "e")))
        if token.kind == "string":
            return Quoted(token, token.text[1:-1])
        if self.peek().text == "(" and not self.starts_element():
            arguments, field = self.arguments(), self.peek(1)
            if arguments or self.peek().text != "." or field.kind != "name":
                return Application(token, token.text, arguments)
            self.at += 2
            return Identifier(token, f"{token.text}.{field.text}")  # constants().mass
        return Identifier(token, token.text)

    def enter(self, bracket: str) -> None:
        if len(self.brackets) == MAX_BRACKET_DEPTH:
            cause = f"its brackets are nested too deeply, past the limit of {MAX_BRACKET_DEPTH}"
            raise ExpressionError(cause, self.peek())
        self.expect(bracket)
        self.brackets.append(bracket)

    def leave(self, bracket: str) -> None:
        self.expect(bracket)
        self.brackets.pop()

    def arguments(self) -> tuple[Expression, ...]:
        self.enter("(")
        arguments: list[Expression] = []
        while self.take(",") if arguments else self.peek().text != ")":
            token = self.peek()
            arguments.append(Identifier(token, ":") if self.take(":") else self.expression())
        self.leave(")")
        return tuple(arguments)

    def cell_array(self) -> Expression:
        token, depth = self.peek(), 0
        while depth := depth + (self.peek().text == "{") - (self.peek().text == "}"):
            if self.peek() is self.end:
                raise self.unexpected()
            self.at += 1
        self.at += 1
        return CellArray(token)

    def concatenation(self) -> Expression:
        token = self.peek()
        self.enter("[")
        rows: list[list[Expression]] = [[]]
        while self.peek().text != "]":
            if self.take(";"):
                rows.append([])
                continue
            rows[-1].append(self.expression())
            if not (self.take(",") or self.peek().spaced or self.peek().text in (";", "]")):
                raise self.unexpected()
        self.leave("]")
        return Concatenation(token, tuple(tuple(row) for row in rows if row))


def _negate(minus: Token | None, operand: Expression) -> Expression:
    return Negation(minus, operand) if minus else operand


def _chain(operands: Sequence[Expression], operators: Sequence[str]) -> Expression:
    return OperatorChain(operands[0].token, tuple(operands), tuple(operators)) if operators else operands[0]


def _group(operands: Sequence[Expression], operators: Sequence[str], level: int) -> Expression:
    """Split at the operators of this level, and group what lies between them at the next."""
    if not operators:
        return operands[0]
    cuts = [at for at, operator in enumerate(operators) if operator in _LEVELS[level]]
    parts = [
        _group(operands[before + 1 : after + 1], operators[before + 1 : after], level + 1)
        for before, after in zip([-1, *cuts], [*cuts, len(operators)], strict=True)
    ]
    return _chain(parts, [operators[at] for at in cuts])
