"""A script's own functions give the values that MATLAB would, or a reason, and never a guess."""

import os
import re
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from sqjax._errors import InputError, SqjaxWarning
from sqjax._files.matrices.read import FileReader
from sqjax._files.variables import Unreadable
from sqjax._scenario import load_scenario

pytestmark = pytest.mark.filterwarnings("error")

TWO = "% The rig\nfunction [J, c] = f()\nJ = 2;\nc = 7;\nend"
STRUCT = "function p = f\np = struct();\np.name = 'rig';\np.motor.k = 7;"
PLANT = "A = [0 1; 0 -1]; B = [0; 2];\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "rig").mkdir()
    monkeypatch.chdir(tmp_path / "rig")


def write(script, **files):
    for name, text in (files | {"main": script}).items():
        Path(f"{name}.m").write_text(text)


def read_x(script, **files):
    write(script, **files)
    return FileReader().read(Path("main.m"))["x"]


def load(script, **files):
    write(script, **files)
    return load_scenario({"plant": {"file": "main.m"}})


@pytest.mark.parametrize(
    ("script", "files"),
    [
        ("[J, x] = f();", {"f": TWO}),
        ("[~, x] = f;", {"f": TWO}),
        ("[p.J p.c] = f; x = p.c;", {"f": TWO}),
        ("x = f + f() * f + 1;", {"f": TWO}),
        ("v(f) = 7; x = v(f);", {"f": TWO}),
        ("p = f; q = p; x = q.motor.k;", {"f": STRUCT}),
        ("[p] = f(); x = p.motor.k;", {"f": STRUCT}),
        ("x = f().motor.k;", {"f": STRUCT}),
        ("x = f().k;", {"f": "function p = f\np = struct;\np.k(1, 1) = 7;"}),
        ("p = f; q = p; x = q.k;", {"f": "function p = f\np = [];\np.k(1) = 7;"}),
        ("f = f(); x = f.motor.k;", {"f": STRUCT}),
        ("[x, ~] = ssdata(f);", {"f": "function s = f, s = ss(7, 1, 1, 0); endfunction"}),
        ("x = f;", {"f": "function y = other_name() y = 7; return; y = 8; end"}),
        ("x = g;", {"f": TWO, "g": "function y = g\n[~, y] = f;"}),
        ("x = g;", {"s": "y = 7;", "g": "function y = g\ns"}),
        ("s", {"s": "x = h;\nfunction y = h\ny = 7;\nend"}),
        ("x = f;", {"f": "function y = f\ny = h;\nif y, disp(y), end\nfunction z = h\nz = 7;"}),
        (
            "x = g(f, 3, 'unused');",
            {"f": STRUCT, "g": "function y = g(p, n, ~)\ny = p.motor.k + n - nargin;"},
        ),
        ("x = f;\nfunction y = f\ny = 7;\nend", {"f": TWO}),
        ("1;\nfunction y = f\nx = 1; y = 7;\nendfunction\nx = f;", {}),
        ("function main\nx = 1;\nfunction h\nend\nx = 7;\nend", {}),
        # Each function has variables of its own.
        ("x = 7; y = f;", {"f": "function y = f\nclear all\nx = 1; y = 2;"}),
        ("pi = 1; x = f;", {"f": "function y = f\ny = floor(pi) + 4;"}),
        ("f = [1 7]; x = f(2);", {"f": TWO}),
        ("f.k = 7; x = f.k;", {"f": TWO}),
        ("x = norm([3 4]);", {"norm": "function y = norm(v)\ny = sum(v);"}),
        ("x = eps;", {"eps": "function y = eps\ny = 7;"}),
        ("x = norm(7);", {"Norm": "function y = Norm(v)\ny = 1;"}),
        ("x = norm(7);", {"norm": "% a script cannot be called with arguments\ny = 1;"}),
        ("global g\ng = 1; f; x = g;", {"f": "function f\nglobal g\ng = 7;"}),
        ("global x\nx = 7; ode45(@f, 1, 1);", {"f": "function y = f(t, z)\nglobal x\ny = x;"}),
        ("global x\nclear\nx = 7; f", {"f": "function f\nglobal x\nx = 1;"}),
        ("x = 7; f(x)", {"f": "function f(v)\nassignin('base', 'result', v)"}),
        ("y = f; s", {"f": "function y = f\n" + "y = ones(300);\n" * 120, "s": "x = [3 4]*[1; 1];"}),
    ],
)
def test_a_function_gives_its_value(script, files):
    assert_allclose(read_x(script, **files), [[7.0]], strict=True)


@pytest.mark.parametrize(
    ("script", "files", "message"),
    [
        ("x = f();", {}, "line 1: f() is not evaluated, and is no function"),
        ("[J, x] = f;", {"f": "J = 1; x = 2;"}, "no function in the script's folder"),
        ("[J, c, x] = f;", {"f": TWO}, "names 2 outputs, and is asked for 3"),
        ("p = f(); p.motor.k(2) = 1; x = p.motor.k;", {}, "no function"),
        ("x = f(1);", {"f": TWO}, "takes 0 arguments"),
        ("x = 2*f;", {"f": STRUCT}, "gives a struct"),
        ("x = f().mass;", {"f": STRUCT}, "no field mass"),
        ("x = f;", {"f": ""}, "f.m: the file is empty"),
        ("x = f;", {"f": "function y = f\ny = [1"}, "f.m: line 2: a bracket"),
        (
            "y = 1; x = f;",
            {"f": "function y = f\nz = 1;"},
            "line 1 of f.m: y is an output that f does not set",
        ),
        ("m = 1; x = f;", {"f": "function y = f\n\ny = m;"}, "line 3 of f.m: m is not defined"),
        ("x = g;", {"f": "function y = f\ny = rand;", "g": "function y = g\ny = f;"}, "line 2 of f.m"),
        ("x = f;", {"f": "function y = f(g)\ny = g;", "g": TWO}, "g is not defined"),
        ("x = f;", {"f": "function y = f\ny = 1;\nif rand, return, end\ny = 2;"}, "line 4 of f.m"),
        ("x = f;", {"f": "function y = f\ny = 1;\nmore_constants"}, "more_constants on line 3 of f.m"),
        ("x = f;", {"f": "function varargout = f\nvarargout{1} = 1;"}, "names 0 outputs"),
        ("x = f(2);", {"f": "function y = f(m)\narguments\nm = 1\nend\ny = m;\nend"}, "arguments block"),
        ("x = f;", {"f": "function y = f\ny = 1;\nend\ny = 2;"}, "outside its functions"),
        ("x = f;", {"f": "function y = f\npersistent y\ny(2) = 1;"}, "y is persistent"),
        ("x = f;", {"f": "function y = f\ny = 1; h;\nfunction h\ny = 2;\nend\nend"}, "h may set y"),
        ("x = h;\nfunction y = h, y = 1; end\nfunction y = h, y = 2; end", {}, "defined twice"),
        ("y = f; x = h;", {"f": "function y = f\ny = h;\nfunction z = h\nz = 7;"}, "h is not defined"),
        ("if rand, f = 1; end\nx = f;", {"f": TWO}, "under a condition"),
        ("x = norm(1);", {"norm": "function y = norm(v)\ny = rand;"}, "line 2 of norm.m"),
        ("global x\nx = 1; f", {"f": "function f\nglobal x\nx = x + 1;"}, "x is global"),
        (
            "global x\nx = 1; disp(g(1))",
            {"f": "function f\nglobal x\nx = 2;", "g": "function g(v)\nf"},
            "g may",
        ),
        ("f; global x\nx(2) = 1;", {"f": "function f\nglobal x\nx = 2;"}, "x is global"),
        ("x = 1; feval('f')", {"f": "function f\nassignin('caller', 'x', 2)"}, "f may set x"),
        ("x = f;", {"f": "function y = f\ny = g;", "g": "function y = g\ny = f;"}, "f: it calls itself"),
        ("x = f;", {"f": "function y = f\ny = 1; main"}, "runs itself"),
    ],
)
def test_what_cannot_be_known_is_named(script, files, message):
    assert isinstance(x := read_x(script, **files), Unreadable)
    assert message in x.reason


def chain(length, call):
    """Functions f0, f1, ... of which each calls the next."""
    functions = [f"function y = f{at}\ny = {call.replace('NEXT', f'f{at + 1}')};" for at in range(length)]
    return {f"f{at}": text for at, text in enumerate([*functions, "function y = last\ny = 1;"])}


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (chain(40, "NEXT"), "nested past the limit of 30"),
        (chain(20, "1:1+1*-abs(" * 14 + "NEXT" + ")'" * 14), "nested past the limit of 30"),
        (chain(20, "NEXT + NEXT; return" + ";1" * 200), "10,000 statements"),
        (chain(9, "numel(" + " + ".join(["ones(300)"] * 10) + ") + NEXT"), "10,000,000 entries"),
        (chain(3, "NEXT; %" + "-" * 3_000_000), "8 MB"),
        (
            {"f0": "function y = f0\ny = 1;" + "".join(f"\nfunction g{at}" for at in range(500))},
            "limit of 500",
        ),
    ],
    ids=["depth", "brackets", "statements", "entries", "bytes", "functions"],
)
def test_the_limits_hold_for_all_files_together(files, message):
    assert message in read_x("x = f0;", **files).reason


@pytest.mark.skipif(os.name != "posix", reason="needs pipes")
@pytest.mark.parametrize("script", ["x = f;", "x = 1; f", "x = 1; run f.m", "x = 1; load f"])
def test_only_plain_files_are_opened(script):
    for name in ("f.m", "f.mat"):
        os.mkfifo(name)
    assert "plain" in read_x(script).reason


@pytest.mark.skipif(os.name != "posix", reason="needs links")
def test_a_link_in_the_folder_is_followed_and_so_is_one_to_the_folder():
    Path("../common.m").write_text(TWO)
    Path("f.m").symlink_to("../common.m")
    Path("../alias").symlink_to("rig")
    write("x = f;")
    assert FileReader().read(Path("../alias/main.m"))["x"].item() == 2


def test_the_plant_has_the_constants_of_a_function():
    scenario = load("[J, c] = f();\nA = [0 1; 0 -c/J]; B = [0; 1/J];\nK = lqr(A, B, eye(2), f);", f=TWO)
    assert_allclose(scenario.plant.A, [[0, 1], [0, -3.5]])
    assert_allclose(scenario.plant.B, [[0], [0.5]])
    assert_allclose(scenario.cost.R, [[2]])


def test_a_model_that_a_function_samples_is_refused():
    with pytest.raises(InputError, match=r"ss on line 3 of f\.m, which has a sample time"):
        load("[A, B] = f;", f=f"function [A, B] = f\n{PLANT}step(ss(A, B, [1 0], 0, 0.1))")


@pytest.mark.parametrize(
    ("script", "files", "message"),
    [
        (
            "[A, B] = f;",
            {"f": f"function [A, B] = f\n{PLANT}dlqr(A, B, 1, 1)"},
            "dlqr on line 3 of f.m lies in",
        ),
        (f"{PLANT}lqr(A, B, 1, 1)", {"lqr": "function K = lqr(A, B, R, Q)"}, "lqr.m defines its own"),
        (f"{PLANT}f(1)", {"f": "function f(name)\nassignin('caller', name, 1)"}, "f on line 2 uses evalin"),
        ("cd ../other\n[A, B] = f;", {"f": f"function [A, B] = f\n{PLANT}"}, "after the cd on line 1"),
    ],
)
def test_what_is_taken_on_trust_gets_a_warning(script, files, message):
    with pytest.warns(SqjaxWarning, match=re.escape(message)):
        assert_allclose(load(script, **files).plant.B, [[0], [2]])
