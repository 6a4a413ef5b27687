import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_array_equal

from sqjax._errors import InputError
from sqjax._files.matlab.script import parse_literal, read_script
from sqjax._files.matrices.delimited import read_delimited
from sqjax._files.matrices.read import FileReader
from sqjax._files.variables import Unreadable
from sqjax._scenario import load_scenario

pytestmark = pytest.mark.filterwarnings("error")
seeded = settings(derandomize=True, max_examples=250, deadline=None, database=None)
MATRICES = arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=4), elements=st.floats(-1e30, 1e30))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2]", [[-1]]),
        ("[1-2, 3]", [[-1, 3]]),
        ("[1 (2 -3)]", [[1, -1]]),
        ("[1, 2,; 3 4;]'", [[1, 3], [2, 4]]),
        ("[[1 2]' [3 4].']", [[1, 3], [2, 4]]),
        ("[1 ... more\n 2 % note ]\n 3 4]", [[1, 2], [3, 4]]),
        ("[1. .5 1e-3 2D2 -Inf]", [[1, 0.5, 0.001, 200, -np.inf]]),
        ("[-2^2 2^-1 2^3^2 1/2*4 2*-3]", [[-4, 0.5, 64, 2, -6]]),
        ("1./[2 4].^2", [[0.25, 0.0625]]),
        ("[1 2]'*[3 4]", [[3, 4], [6, 8]]),
        ("[zeros(2,1) 2*eye(2); ones(1, 3)]", [[0, 2, 0], [0, 0, 2], [1, 1, 1]]),
        ("diag([sqrt(4), pi])", [[2, 0], [0, np.pi]]),
        ("[[] \u22121]", [[-1]]),
        ("[1:3; 6:-2:1]", [[1, 2, 3], [6, 4, 2]]),
        ("[length(0:0.1:0.3), numel(3:1), size(ones(2,3)), size(1:4, 2)]", [[4, 0, 2, 3, 4]]),
        ("blkdiag(1, [2 3])", [[1, 0, 0], [0, 2, 3]]),
        ("kron([1 2], [1; 3])", [[1, 2], [3, 6]]),
        ("[1 2; 0 4]\\[5; 8]", [[1], [2]]),
        ("[1 10]/[1 2; 0 4]", [[1, 2]]),
        ("[2\\6, 2.\\[4 8]]", [[3, 2, 4]]),
        ("inv([1e-12 0; 0 1e12]) + [1 1; 0 1]^-2", [[1e12 + 1, -2], [0, 1 + 1e-12]]),
        ("diag([1 2], 1)", [[0, 1, 0], [0, 0, 2], [0, 0, 0]]),
        ("reshape(repmat([1 2], 1, 2), 2, 2)", [[1, 1], [2, 2]]),
        ("[cosd(90) exp(0) atan2(1, 0) round(-2.5) max([1 5]) min(1, 5)]", [[0, 1, np.pi / 2, -3, 5, 1]]),
        ("[norm([3 -4]) norm([3; -4], 1) norm([3 -4], 3) norm(-2) norm([])]", [[5, 7, 91 ** (1 / 3), 2, 0]]),
        ("[norm([3 -4], Inf) norm([3 -4], -inf) norm([3 -4], 'inf') norm([3 -4], 'fro')]", [[4, 3, 4, 5]]),
        ("[norm([3 0; -4 5]) norm([3 0; -4 5], 2) norm([3 0; -4 5], 1)]", [[45**0.5, 45**0.5, 7]]),
        ('[norm([3 0; -4 5], Inf) norm([3 0; -4 5], "Inf") norm([3 0; -4 5], "fro")]', [[9, 9, 50**0.5]]),
        (
            "[norm([3e200 4e200]) norm([3 4], 5000) norm([0 0]) numel(eye(norm([2 3 6])))]",
            [[5e200, 4, 0, 49]],
        ),
        ("[vecnorm([3 0; 4 5]); vecnorm([3 0; 4 5], 1, 2)']", [[5, 5], [3, 9]]),
        ("[trace([1 2; 3 4]) dot([1 2], [3; 4]) cond([3 0; 4 5]) svd([3 4])]", [[5, 11, 3, 5]]),
        ("[sum([1 2; 3 4], 2) max([1 2; 3 4], [], 2) mean([1 2; 3 4])']", [[3, 2, 2], [7, 4, 3]]),
        ("[prod([2 3]) sum([]) sum(ones(2), 'all') min([4 2; 3 5], [], 'all')]", [[6, 0, 4, 2]]),
        ("[eye 2*eye() ones zeros pi() eye (3) eye(1, 'double')]", [[1, 2, 1, 0, np.pi, 1, 3, 1]]),
    ],
)
def test_literals_follow_matlab(text, value):
    assert_allclose(parse_literal(text), np.array(value, float), strict=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[1 2; 3]", "rows differ"),
        ("[1 2", "never closed"),
        ("[1 2i]", "'i' is not understood"),
        ("[1.2.3]", "not understood"),
        ("sqrt(-1)", "complex"),
        ("eye(2)^0.5", "only a whole power"),
        ("inv([1 2; 2 4])", "singular"),
        ("acos(2)", "complex"),
        ("norm(eye(2), 3)", "the norm of a matrix is"),
        ("norm([1 2], 0)", "order of a norm"),
        ("norm([1 2], 'rows')", "not evaluated with these"),
        ("norm([1 NaN; 2 3])", "finite"),
        ("trace([1 2])", "square"),
        ("max([1 2], [3 4], 2)", "not evaluated with these"),
        ("ones(2, 'int8')", "not evaluated with these"),
        ("1:1e9", "past the limit"),
        ("kron(ones(99), ones(99))", "past the limit"),
        ("eye(1e6)", "past the limit"),
        ("ones(9999,1)*ones(1,9999)", "past the limit"),
        ("[" * 999 + "]" * 999, "nested too deeply"),
    ],
)
def test_bad_literals(text, message):
    with pytest.raises(InputError, match=message):
        parse_literal(text)


def test_a_script_as_people_write_it():
    variables = read_script(
        """function plant = model()
        clear all; close all; clc
        %% it's [a title
        k = 4, m = 2;  disp('A = [9]; it''s 100%')
        A = [0, 1 ;   % position
             % a whole line
             -k/m ...
             0];
        %{
        A = 7;
        %}
        A(2,2) = -0.5;
        sys.B = [0 1/m]'; names = {'a', 'b'};
        if k == 4, disp("x"), end
        K = lqr(A, sys.B, eye(2), 1);
        end
        function other()
        A = 8;
        end"""
    )
    assert_array_equal(variables["A"], [[0, 1], [-2, -0.5]])
    assert_array_equal(variables["sys.B"], [[0], [0.5]])
    assert "line 15" in variables["K"].reason


@pytest.mark.parametrize(
    "later",
    [
        "A = expm(A);",
        "A(:, 1) = [1 2 3];",
        "A(7) = 0;",
        "A(A > 2) = 0;",
        "syms A",
        "run absent",
        "A += 1;",
        "[A, B] = ssdata(sys);",
        "if flag, A = 2; end",
        "if flag\nelse A = 2;\nend",
        "for i = 1:2\n A(i,i) = 3;\nend",
        "if flag, return, end\nA = 2;",
        "load other.mat",
        "eval('A = 2')",
        "k = rand; A = k*A;",
        "A = A'; A = system('touch x');",
        "\n".join(["A = [A A; A A];"] * 40),
    ],
)
def test_a_matrix_that_only_running_could_tell_is_never_guessed(later):
    value = read_script(f"A = [1 2; 3 4];\n{later}")["A"]
    assert isinstance(value, Unreadable)
    assert "save(" in value.reason


@pytest.mark.parametrize(
    "text",
    [
        "0,-1\n1.6,1250.5",
        "\n0 , -1,\n\n,,\n1.6, 1250.5,\n",
        "0;-1\n1,6;1250,5",
        "0;-1\n1,6;1.250,5",
        "0;-1\n1,6;1\u202f250,5",
        "sep=;\n0;-1\n1.6;1250.5",
        "0\t-1\n1,6\t1250,5",
        "  0   -1\n  1,6 1250,5",
        "0 -1;\n1.6 1250.5;",
        '"0","-1"\n"1,6","1250,5"',
        '0,-1\n1.6,"1,250.5"',
        "0.0D+00 -1.0D+00\n1.6D0 1.2505D3",
        "State matrix; exported, 2024\nx1,x2\n0,-1\n1.6,1250.5\nEnd of table",
        "Model 3\n2024-01-05\n0 -1\n1.6 1250.5",
        "# comment, 1\n% another\n0,-1\n1.6,1250.5",
        ",angle,rate\nangle,0,-1\nrate,1.6,1250.5",
        ",0,1\n0,0,-1\n1,1.6,1250.5",
        '"","V1","V2"\n"1",0,-1\n"2",1.6,1250.5',
        '"V1" "V2"\n"1" 0 -1\n"2" 1.6 1250.5',
        "0,1\n0.0,-1.0\n1.6,1250.5",
        "a,b,note\n0,-1,checked\n1.6,1250.5,checked",
        "angle,rate\n-,-\n0,-1\n1.6,1250.5",
        ";;\n;0;-1\n;1,6;1250,5",
        "０,\u22121\n1.6,1250.5",
        "[0 -1; 1.6 1250.5]",
        "[[0, -1],\n [1.6, 1250.5]]",
    ],
)
@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8-sig", "\n"), ("utf-16", "\r\n")])
def test_tables_as_people_save_them(tmp_path, text, encoding, line_end):
    (tmp_path / "A.csv").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert_array_equal(FileReader().read(tmp_path / "A.csv")[""], [[0, -1], [1.6, 1250.5]], strict=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,4O", "line 2, column 2: '4O' is not a number"),
        ("1,O\n3,4", "line 1, column 2"),
        ("1\n2\n(3)", "line 3, column 1"),
        ("#DIV/0!\n2", "line 1, column 1"),
        ("0,b1\n1,b2", "'b1' is not a number"),
        ("-;0\n-;1", "'-' is not a number"),
        ("1,,3\n4,5,6", "the cell is empty"),
        (",1\n1.6,2.8", "the cell is empty"),
        ("1,2,3\n4,5", "rows differ in length"),
        ("1,2\nB,\n3,4", "line 2"),
        ("1,5;2.5\n1;2", "decimal marks are mixed"),
        ("1,250\t2\n3\t4", "group thousands"),
        ("0\n1,5", "decimal comma"),
        ("0,1;2,3", "decimal comma"),
        ("x1,x2", "no rows of numbers"),
        ("# name: A\n1\n# name: B\n2", "Octave"),
        ("1 " * 300_000, "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_doubtful_tables_are_refused(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_delimited(text)


def test_one_column_with_decimal_commas_follows_the_other_file(tmp_path):
    (tmp_path / "A.csv").write_text("0;1\n1,6;2,8")
    (tmp_path / "B.csv").write_text("0\n1,5")
    plant = {"A": tmp_path / "A.csv", "B": tmp_path / "B.csv"}
    assert_array_equal(load_scenario({"plant": plant}).plant.B, [[0], [1.5]])
    (tmp_path / "B.csv").write_text("0,5\n1,5")
    with pytest.raises(InputError, match="sep=;"):
        load_scenario({"plant": plant})


@seeded
@given(MATRICES, st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (", ", ".")]))
def test_a_written_table_is_read_exactly_or_called_ambiguous(matrix, style):
    separator, mark = style
    text = "\n".join(separator.join(f"{value:.17e}".replace(".", mark) for value in row) for row in matrix)
    try:
        assert_array_equal(read_delimited(text).matrix, matrix, strict=True)
    except InputError as error:
        assert mark == "," and 1 in matrix.shape and "decimal comma" in str(error)


@seeded
@given(MATRICES, st.sampled_from([" ", ",", " , ", " ...\n"]), st.sampled_from([";", "\n", "; % c\n"]))
def test_a_written_literal_is_read_exactly(matrix, gap, row_end):
    text = row_end.join(gap.join(map(repr, row)) for row in matrix.tolist())
    assert_array_equal(read_script(f"A = [{text}]';")["A"], matrix.T, strict=True)


PIECES = [
    *"[](){},;'\"\n\t =+-*/^.%#:|01",
    *("A", "A = ", "A(1,2) = ", "1e3", "1,5", "...", "eye(", "diag(", "zeros(", "ss(", "[]", "inf", "sep="),
    *("if ", "end", "clear", "%{\n", "%}\n", "é"),
    *(
        "A(",
        "A(end+1,:) = ",
        "\\",
        "lqr(",
        "lqi(",
        "lqry(",
        "care(",
        "set(",
        "for ",
        "else ",
        "[A,B] = ",
        "inv(",
        "norm(",
        "function ",
        "\nfunction A = f(A)\n",
        "f",
        "global ",
        "assignin(",
    ),
]


@settings(seeded, max_examples=1000)
@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join) | st.text(max_size=12))
def test_any_text_gives_matrices_or_an_input_error(text):
    for read in (
        lambda: [parse_literal(text)],
        lambda: read_script(text).values(),
        lambda: read_delimited(text)[:1],
    ):
        try:
            values = read()
        except InputError:
            continue
        assert all(
            isinstance(value, Unreadable) or (value.ndim, value.dtype) == (2, float) for value in values
        )
