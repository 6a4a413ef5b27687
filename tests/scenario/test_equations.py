import copy
import math
import pickle
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sqjax._errors import InputError
from sqjax._files.limits import MAX_BRACKET_DEPTH
from sqjax._files.matlab.equations import (
    FUNCTIONS,
    MAX_EQUATION_LENGTH,
    evaluate_equation,
    names_in,
    parse_equation,
)
from sqjax._files.matlab.script import read_script

pytestmark = pytest.mark.filterwarnings("error")
VALUES = {"x": 0.5, "rate": -3.0, "θ": 2.0}


def value_of(text, values=VALUES):
    return evaluate_equation(parse_equation(text, values), values, np)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-rate^2 + 2^-1", -8.5),
        ("1 - 2 - 3 * x / 3 / x", -2),
        ("2^3^2", 64),
        ("θ.^2 .* x ./ 4", 0.5),
        ("+-(x\n  -1) \u2212 1e-1", 0.4),
        ("min(x, rate) * max(x, rate) + abs(rate) * sign(rate)", -4.5),
        ("atan2(1, 0) - pi/2", 0),
        ("1/0 + x", math.inf),
        ("1/(x - x)", math.inf),
        ("10^400", math.inf),
        ("(-1)^0.5", math.nan),
        ("rate^x", math.nan),
        ("sqrt(-1) + log(0)", math.nan),
    ],
)
def test_values(text, value):
    assert value_of(text) == pytest.approx(value, nan_ok=True)
    assert isinstance(value_of(text), float)


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() & set(dir(math))))
def test_functions_agree_with_the_standard_library(name):
    arguments = {"x": 1.5 if name == "acosh" else 0.5, "y": -2.0}
    used = list(arguments)[: FUNCTIONS[name].arity]
    expected = getattr(math, name)(*map(arguments.get, used))
    assert value_of(f"{name}({', '.join(used)})", arguments) == pytest.approx(expected)


def test_a_given_name_wins():
    assert value_of("pi + exp*end", {"pi": 3.0, "exp": 2.0, "end": 4.0}) == 11
    assert names_in(parse_equation("pi*sin(x)", ["x", "y"])) == {"x"}
    assert names_in(parse_equation("pi*sin(x)", ["x", "pi"])) == {"x", "pi"}


@pytest.mark.parametrize(
    ("text", "exponent"),
    [
        ("x^2", 2),
        ("x.^-2.0", -2),
        ("x^(6/2)", 3),
        ("x^sqrt(4)", 2),
        ("x^0.5", 0.5),
        ("x^1e20", 1e20),
        ("x^n", 2.0),
    ],
)
def test_a_constant_whole_exponent_is_an_int(text, exponent):
    class Base:
        def __pow__(self, other):
            return other

    seen = evaluate_equation(parse_equation(text, "xn"), {"x": Base(), "n": 2.0}, library=None)
    assert (seen, type(seen)) == (exponent, type(exponent))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + rat", "at character 5, near 'x + rat': unknown name rat; did you mean rate?"),
        ("sine(x)", "did you mean sin?"),
        ("np.arctan(x)", "did you mean atan?"),
        ("x**2", "as ^"),
        ("2x", "a product needs *"),
        ("x(1)", "x*(...)"),
        ("sin", "needs brackets"),
        ("max(x)", "two arguments, not 1"),
        ("x % 2", "character 3"),
        ("x ... + 1", "continuation"),
        ("0,5*x", "decimal mark"),
        ("[x]", "round brackets"),
        ("x'", "prime"),
        ("rate = x", "right-hand side"),
        ("1:3", "operators"),
        ("(x", "never closed"),
        ("x)", "never opened"),
        ("x +", "character 4, near 'x +': it ends too early"),
        ("1e999", "too large"),
        ("Inf", "unknown name"),
        (" ", "empty"),
        ("(" * 5000 + "x" + ")" * 5000, f"limit of {MAX_BRACKET_DEPTH}"),
        ("x" + "+x" * MAX_EQUATION_LENGTH, "limit of 20,000"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals_give_the_cause_and_the_place(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse_equation(text, VALUES)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("x" + "+x" * 1199, 600),
        ("-" * 1201 + "x" + "^1" * 1200, -0.5),
        ("0+1*-1^-abs(" * MAX_BRACKET_DEPTH + "x" + ")" * MAX_BRACKET_DEPTH, -1),
    ],
    ids=["sum", "signs and powers", "deepest"],
)
def test_long_and_deep_trees_are_values_that_can_be_stored(text, value):
    tree = parse_equation(text, VALUES)
    restored = pickle.loads(pickle.dumps(copy.deepcopy(tree)))
    assert restored == tree == parse_equation(f"  {text}", VALUES) != parse_equation(f"{text}+1", VALUES)
    assert hash(restored) == hash(tree)
    assert evaluate_equation(restored, VALUES, np) == value
    with pytest.raises(AttributeError):
        tree.token = None


def test_a_script_takes_the_deepest_tree_too():
    text = "0+1*-1^-abs(" * MAX_BRACKET_DEPTH + "2" + ")" * MAX_BRACKET_DEPTH
    assert read_script(f"y = {text}")["y"] == -1


PIECES = [*"x12+-*/^(), .'%[:é\n\0", "sin(", "max(", "pi", "rate", ".^", "1e3"]


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=7).map("".join))
def test_any_text_is_refused_or_means_what_it_does_in_a_script(text):
    try:
        value = value_of(text)
    except InputError:
        return
    in_script = read_script(f"x = 0.5; rate = -3; y = {' '.join(text.split())}")["y"]
    assert value == pytest.approx(in_script.item() if hasattr(in_script, "item") else math.nan, nan_ok=True)
