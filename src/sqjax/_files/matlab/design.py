"""The problem that a script's call of lqr, care or one of their kin poses."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from sqjax._errors import InputError
from sqjax._files.matlab.arithmetic import Value, solve
from sqjax._files.matlab.expression import Evaluator
from sqjax._files.matlab.model import evaluate_fields, is_discrete, is_zero
from sqjax._files.matlab.syntax import (
    TRANSPOSES,
    Application,
    Concatenation,
    Expression,
    OperatorChain,
    parse_expression,
)
from sqjax._files.matlab.tokens import Token, source_text
from sqjax._files.variables import Matrix, Unreadable, Variables, readable

# The arguments in their order, where the plant is given as matrices. M is MATLAB's Q.
_SIGNATURES = {
    "lqr": "A B M R N E",
    "lqr2": "A B M R N",
    "lqrd": "A B M R N",
    "lqry": "A B C D M R N",
    "lqi": "",
    "care": "A B M R N E",
    "icare": "A B M R N E G",
}
_DISCRETE = ("dlqr", "dlqry", "dare", "idare", "dlqe", "dkalman")
_ESTIMATORS = ("lqe", "lqe2", "lqed", "kalman", "kalmd")
DESIGN_FUNCTIONS = frozenset((*_SIGNATURES, *_DISCRETE, *_ESTIMATORS))


class Term(NamedTuple):
    """A matrix of the problem, with the variable or the expression that it came from."""

    source: str
    value: Matrix | Unreadable


@dataclass(eq=False)
class DesignCall:
    """The arguments of one call, with the values that they had when it was made."""

    function: str
    place: str
    kind: Literal["regulator", "discrete", "estimator"]
    arguments: list[str]
    terms: dict[str, Term] = field(default_factory=dict)
    """A, B, M and R, and whichever the call has of the cross term N, icare's G, a Delay and lqrd's Ts."""

    def __str__(self) -> str:
        return f"{self.function} on {self.place}"


def read_design(
    evaluator: Evaluator, function: Token, arguments: Sequence[Sequence[Token]], transposes: Collection[str]
) -> DesignCall:
    """`transposes` names the variables that were assigned another's transpose."""
    name, line = function.text, function.line
    call = DesignCall(name, evaluator.where(line), "regulator", [source_text(tokens) for tokens in arguments])
    first, model, given = None, None, []
    for at, tokens in enumerate(arguments):
        if len(tokens) == 1 and tokens[0].kind == "string":
            continue
        try:
            tree = parse_expression(tokens)
            if at == 0:
                first, model = tree, evaluate_fields(evaluator, tree)
            given.append(Term(source_text(tokens), evaluator.attempt(tree)))
        except InputError as error:
            given.append(Term(source_text(tokens), evaluator.unreadable(line, error)))
    missing = Term(name, evaluator.unreadable(line, f"{name} lacks an argument"))
    terms = call.terms
    if name == "lqrd" and given:
        terms["Ts"] = given.pop()
    matrices = _SIGNATURES.get(name, "A B").split()
    too_few = len(given) < {"lqr": 4, "lqry": 6, "lqi": 6}.get(name, 0)
    # In lqr(sys, Q, R, N) with a sys that cannot be read, Q is larger than R. B is never larger than Q.
    sizes = [getattr(term.value, "size", 0) for term in given]
    has_no_B = name == "lqr" and len(given) == 4 and not sizes[0] and sizes[1] > sizes[2] > 0
    if given and (model or too_few or has_no_B):
        fields = model or dict.fromkeys("ABCD", _not_a_model(evaluator, given[0], line))
        terms |= model_terms(given[0].source, fields)
        terms |= zip(("M", "R", "N"), given[1:], strict=False)
    else:
        terms |= zip(matrices, given, strict=False)
    if name in ("care", "icare") and ("R" not in terms or getattr(terms["R"].value, "size", 1) == 0):
        terms["R"] = Term(f"the identity, as {name} has no R", np.ones((1, 1)))
    for role in ("A", "B", "M", "R"):
        terms.setdefault(role, missing)

    # lqr(A', C', ...) is the dual problem, which gives the gain of an observer.
    is_dual = (first and transposed(first)) or all(
        argument in transposes or (at and argument.endswith("'"))
        for at, argument in enumerate(call.arguments[:2])
    )
    if name in _DISCRETE or (model and is_discrete(model)):
        call.kind = "discrete"
    elif name in _ESTIMATORS or is_dual:
        call.kind = "estimator"
    else:
        _to_standard_form(evaluator, call, line)
    return call


def model_terms(name: str, fields: Variables) -> dict[str, Term]:
    roles = ("A", "B", "C", "D", "E", "Delay")
    return {role: Term(f"{name}.{role}", fields[role]) for role in roles if role in fields}


def transposed(tree: Expression) -> Expression | None:
    """The X of X', unless it is a matrix that is typed out."""
    match tree:
        case OperatorChain(operands=[inner], operators=[operator]) if operator in TRANSPOSES:
            return None if isinstance(inner, Concatenation) else inner
        case Application(name="transpose" | "ctranspose", arguments=[inner]):
            return inner
    return None


def without_descriptor(E: Term, term: Term) -> Term:
    """Eẋ = Ax + Bu is ẋ = E⁻¹Ax + E⁻¹Bu, with the same state and the same optimal gain."""
    if isinstance(E.value, np.ndarray) and (not E.value.size or _is_identity(E.value)):
        return term
    source = f"{E.source}\\{term.source}"
    if isinstance(E.value, Unreadable) or isinstance(term.value, Unreadable):
        return Term(source, E.value if isinstance(E.value, Unreadable) else term.value)
    try:
        return Term(source, solve(np.atleast_2d(E.value), np.atleast_2d(term.value)))
    except (InputError, np.linalg.LinAlgError) as error:
        reason = f"belongs to a descriptor system, Eẋ = Ax + Bu, which needs an invertible E: {error}"
        return Term(term.source, Unreadable(reason))


def _is_identity(matrix: Matrix) -> bool:
    return matrix.shape == (len(matrix),) * 2 and np.array_equal(matrix, np.eye(len(matrix)))


def _not_a_model(evaluator: Evaluator, term: Term, line: int) -> Unreadable:
    if isinstance(term.value, Unreadable):
        return term.value
    return evaluator.unreadable(line, f"{term.source} is no ss model, or an argument is missing")


def _to_standard_form(evaluator: Evaluator, call: DesignCall, line: int) -> None:
    terms = call.terms
    if E := terms.pop("E", None):
        terms |= {role: without_descriptor(E, terms[role]) for role in "AB"}
    if any(argument.strip("'\"").lower() == "anti" for argument in call.arguments):
        terms["A"] = Term(terms["A"].source, evaluator.unreadable(line, "'anti' asks for an unstable loop"))
    if call.function not in ("lqi", "lqry"):
        return
    roles = "AB" if call.function == "lqi" else "MRN"
    try:
        with np.errstate(all="ignore"):
            terms |= (_with_integrators if call.function == "lqi" else _weigh_outputs)(evaluator, terms)
    except InputError as error:
        for role in roles[:2]:
            terms[role] = Term(terms[role].source, evaluator.unreadable(line, error))


def _outputs(evaluator: Evaluator, terms: dict[str, Term]) -> tuple[Value, Value, Value]:
    """B, C and D, where a D of 0 stands for zeros of any size."""
    if "C" not in terms or "D" not in terms:
        raise InputError("the model has no C and D")
    B, C, D = (readable(terms[role].value) for role in "BCD")
    evaluator.arithmetic.spend(shape := (len(C), B.shape[1]))
    return B, C, np.zeros(shape) if is_zero(D) else D


def _with_integrators(evaluator: Evaluator, terms: dict[str, Term]) -> dict[str, Term]:
    """lqi appends to the state the integral of r − y: A becomes [A 0; −C 0], and B becomes [B; −D]."""
    B, C, D = _outputs(evaluator, terms)
    arithmetic = evaluator.arithmetic
    left = arithmetic.join([readable(terms["A"].value), -C], 0)
    A = arithmetic.block_diagonal([left, np.zeros((0, len(C)))])
    return {
        "A": Term(f"[{terms['A'].source} 0; -{terms['C'].source} 0]", A),
        "B": Term(f"[{terms['B'].source}; -{terms['D'].source}]", arithmetic.join([B, -D], 0)),
    }


def _weigh_outputs(evaluator: Evaluator, terms: dict[str, Term]) -> dict[str, Term]:
    """lqry weighs y = Cx + Du: M = CᵀQC, R becomes R + DᵀQD + DᵀN + NᵀD, and N becomes Cᵀ(QD + N)."""
    _, C, D = _outputs(evaluator, terms)
    Q, R = readable(terms["M"].value), readable(terms["R"].value)
    N = readable(terms["N"].value) if "N" in terms and not is_zero(terms["N"].value) else np.zeros(D.shape)
    combine = evaluator.arithmetic.combine
    cross = combine("+", combine("*", Q, D), N)
    on_input = combine("+", combine("*", D.T, cross), combine("*", N.T, D))
    C_name, Q_name = terms["C"].source, terms["M"].source
    changed = {
        "M": Term(f"{C_name}'*({Q_name})*{C_name}", combine("*", C.T, combine("*", Q, C))),
        "N": Term("C'*(Q*D + N)", combine("*", C.T, cross)),
    }
    if on_input.any():
        R = combine("*", R, np.eye(len(on_input)))
        changed["R"] = Term(f"{terms['R'].source} and the weight on D*u", combine("+", R, on_input))
    return changed
