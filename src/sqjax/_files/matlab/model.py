"""State-space models and structs in a script. Each is a table of its fields, such as A, B and Ts."""

from collections.abc import Sequence

import numpy as np

from sqjax._errors import InputError
from sqjax._files.matlab.arithmetic import Value
from sqjax._files.matlab.expression import Evaluator, contents
from sqjax._files.matlab.syntax import Application, Expression, Identifier, Quoted
from sqjax._files.variables import DISCRETE_TIME, Unreadable, Variables

# The properties that change the plant, by the name that MATLAB takes in any letter case.
PROPERTIES = {name.lower(): name for name in ("A", "B", "C", "D", "E", "Ts")}
PROPERTIES |= dict.fromkeys(("inputdelay", "outputdelay", "internaldelay"), "Delay")


def evaluate_fields(evaluator: Evaluator, tree: Expression) -> Variables | None:
    """The fields of a model or a struct, or None if the expression is neither."""
    if outputs := evaluator.call(tree, 1):
        return None if "" in outputs[0] else outputs[0]
    if isinstance(tree, Identifier):
        return None if tree.name in evaluator.variables else evaluator.fields(tree.name) or None
    if not isinstance(tree, Application) or tree.name in evaluator.variables:
        return None
    arguments = tree.arguments
    if len(arguments) == 2 and f"{tree.name}.Ts" in evaluator.variables:
        return _subsystem(evaluator, tree)
    if tree.name == "struct":
        return {name: evaluator.attempt(value) for name, value in _pairs(arguments)}
    if tree.name == "c2d" and len(arguments) >= 2:
        sampled = discretised(evaluator, tree)
        return dict.fromkeys("ABCD", sampled) | {"Ts": evaluator.attempt(arguments[1])}
    if tree.name == "ss" and len(arguments) == 1:
        return evaluate_fields(evaluator, arguments[0])
    if tree.name not in ("ss", "dss"):
        return None
    names = ["A", "B", "C", "D", *["E"] * (tree.name == "dss"), "Ts"]
    count = next((at for at, node in enumerate(arguments) if isinstance(node, Quoted)), len(arguments))
    if not 2 <= count <= len(names):
        return None
    given = dict(zip(names, arguments[:count], strict=False))
    fields: Variables = dict.fromkeys("CDE", np.zeros((0, 0)))
    fields["Ts"] = np.zeros((1, 1))
    fields |= {name: evaluator.attempt(node) for name, node in given.items()}
    return fields | changed_properties(evaluator, arguments[count:])


def evaluate_contents(evaluator: Evaluator, tree: Expression) -> Variables:
    """The fields of an expression of any kind. A matrix is the one field with no name."""
    try:
        if outputs := evaluator.call(tree, 1):
            return outputs[0]
        # A struct that began as `p = []` has fields beside its own value.
        held = contents(evaluator.variables, tree.name) if isinstance(tree, Identifier) else {}
        fields = held if len(held) > 1 else evaluate_fields(evaluator, tree)
        if not held and tree == Identifier(tree.token, "struct"):
            return {}
        return {"": evaluator.evaluate(tree)} if fields is None else fields
    except InputError as error:
        return {"": evaluator.unreadable(tree.token.line, error)}


def _subsystem(evaluator: Evaluator, tree: Application) -> Variables:
    """sys(outputs, inputs)."""
    (outputs, inputs), states = tree.arguments, Identifier(tree.token, ":")
    fields = evaluator.fields(tree.name)
    for name, indices in {"B": (states, inputs), "C": (outputs, states), "D": (outputs, inputs)}.items():
        if name != "D" or not is_zero(fields.get("D")):
            fields[name] = evaluator.attempt(Application(tree.token, f"{tree.name}.{name}", indices))
        else:
            fields[name] = np.zeros((1, 1))
    return fields


def changed_properties(evaluator: Evaluator, arguments: Sequence[Expression]) -> Variables:
    """What pairs such as 'Ts', 0.1 set."""
    changes: Variables = {}
    for name, node in _pairs(arguments):
        if field := PROPERTIES.get(name.lower()):
            value = evaluator.attempt(node)
            if field != "Delay" or not is_zero(value):
                changes[field] = value
    return changes


def controller_form(evaluator: Evaluator, numerator: Expression, denominator: Expression) -> list[Value]:
    """The A, B, C and D of tf2ss: A's first row holds the denominator, and B is the first unit vector."""
    top, bottom = evaluator.evaluate(numerator), np.trim_zeros(evaluator.evaluate(denominator).ravel(), "f")
    states = len(bottom) - 1
    if states < 1 or not top.size or top[:, : -len(bottom)].any():
        raise InputError("tf2ss needs a proper transfer function with a pole")
    evaluator.arithmetic.spend((states + len(top), states + 1))
    with np.errstate(all="ignore"):
        top = np.pad(top, ((0, 0), (len(bottom), 0)))[:, -len(bottom) :] / bottom[0]
        poles = bottom[None, 1:] / bottom[0]
        A = np.vstack([-poles, np.eye(states - 1, states)])
        return [A, np.eye(states, 1), top[:, 1:] - top[:, :1] * poles, top[:, :1]]


def discretised(evaluator: Evaluator, call: Application) -> Unreadable:
    return Unreadable(f"comes from {call.name} ({evaluator.where(call.token.line)}), which {DISCRETE_TIME}")


def is_zero(value: object) -> bool:
    """Whether a term is absent, empty or all zeros."""
    return value is None or (isinstance(value, np.ndarray) and not value.any())


def is_discrete(model: Variables) -> bool:
    """An empty Ts is MATLAB's unspecified sample time, and one that cannot be read is hardly zero."""
    Ts = model.get("Ts")
    if Ts is model.get("A"):  # the whole model is unreadable
        return False
    return not is_zero(Ts) or (isinstance(Ts, np.ndarray) and not Ts.size)


def _pairs(arguments: Sequence[Expression]) -> list[tuple[str, Expression]]:
    names = [name.text for name in arguments[::2] if isinstance(name, Quoted)]
    if 2 * len(names) != len(arguments):
        raise InputError("expected pairs of a quoted name and a value")
    return list(zip(names, arguments[1::2], strict=True))
