"""A MATLAB or Octave file is read as the problem that it poses, or something is said."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.signal
from matio import save_to_mat
from matio.utils.matclass import MatlabOpaque
from numpy.testing import assert_allclose, assert_array_equal

from sqjax._errors import InputError, SqjaxWarning
from sqjax._files.matlab.script import read_script
from sqjax._files.matrices.read import FileReader
from sqjax._scenario import load_scenario

pytestmark = pytest.mark.filterwarnings("error")

A, B, Q, R = np.array([[0, 1], [3, -1.0]]), np.array([[0], [2.0]]), np.diag([50, 2.0]), 0.1
PLANT = "A = [0 1; 3 -1]; B = [0; 2]; C = [1 0]; D = 0;\n"
PROBLEM = f"{PLANT}Q = diag([50 2]); R = 0.1;\n"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(text=None, name="p.m", **keys):
    if text is not None:
        Path(name).write_text(text)
    return load_scenario({"plant": {"file": name}}, set=keys)


def assert_problem(scenario, A=A, B=B, Q=Q, R=R):
    found = (scenario.plant.A, scenario.plant.B, scenario.cost.M, scenario.cost.R)
    for one, other in zip(found, (A, B, Q, R), strict=True):
        assert_allclose(one, other, atol=1e-12)


@pytest.mark.parametrize(
    "rest",
    [
        "Qx = Q; Ru = R; Q = eye(2); R = 8; K = lqr(A, B, Qx, Ru);",
        "B = [[1; 1] B]; [K, S, e] = lqr(A, B(:,end), diag([50 2]), 1/10)",
        "K = -lqr(A, B, Q, R, zeros(2,1)); A = A - B*K; B = 2*B; Q = 1; clear R",
        "s = {'x' 'v'}; sys = ss(A, B, C, D, 'statename', s, 'inputname', {'u'}); A = 0; lqr(sys, Q, R, 0);",
        "sys = ss(0*A, B, C, D, 0); sys.a = A; set(sys, 'Name', 'p'); copy = sys; lqr(copy.a, sys.B, Q, R)",
        "[F, G] = ssdata(ss(A, B, C, D)); clear A B; disp(lqr(F, G, Q, R))",
        "p.F = A; p.w = struct('x', Q); clear A Q; q = p; K = lqr(q.F, B, q.w.x, R);",
        "X = care(A, B, Q, R); [X, K] = icare(A, B, Q, R, [], [], [], 'noscaling');",
        "E = [2 1; 0 4]; X = care(E*A, E*B, Q, R, [0; 0], E); K = lqr(dss(E*A, E*B, C, D, E), Q, R);",
        "K = lqr(A, B, Q, R); Q = eye(2); R = 5; L = lqr(A', C', Q, R)'; F = A.'; H = C'; lqr(F, H, Q, R);",
        "if rank(ctrb(A, B)) == 2\n W = Q; Q = 1; K = lqr(A, B, W, R);\nelse W = 0;\nend",
        "if rank(ctrb(A, B)) < 2, return, end\nW = Q; K = lqr(A, B, W, R);",
        "n = 2; for k = 1:9, x(n, k) = k; end\nK = lqr(A(1:n, :), B, Q, R); figure; hold on; plot(x')",
        "Ts = 0.01; sampled = c2d(ss(A, B, C, D), Ts); K = lqr(A, B, Q, R);",
        "K = lqry(ss(A, B, [5 0; 0 1], 0), 2*eye(2), R);",
        "w = [25 1]; K = lqr(A, B, 52*diag(w)/norm(w, 1), eye/trace(5*eye(2)));",
        "sys = ss(A, B, C, D); clear A B",
        "B = [[1; 1] B]; sys = ss(A, B, C, D); K = lqr(sys(:, 2), Q, R);",
        "sys = ss(2*A, 2*B); sys.e = 2*eye(2); K = lqr(sys, Q, R);",
    ],
)
def test_the_problem_is_the_one_that_the_script_solves(rest):
    assert_problem(load(PROBLEM + rest))


def test_care_without_R_and_lqi():
    assert_problem(load(f"{PROBLEM}X = care(A, B, Q);"), R=1)
    with pytest.warns(SqjaxWarning, match="x0, which is not used"):
        scenario = load(f"{PROBLEM}x0 = [1 0]; K = lqi(ss(A, B, C, 4), eye(3), R);")
    assert_problem(scenario, [[0, 1, 0], [3, -1, 0], [-1, 0, 0]], [[0], [2], [-4]], np.eye(3))


def test_a_radius_in_a_bare_model_gets_no_warning():
    assert_problem(load(f"{PLANT}r = 0.3; rho = 1.2;"), Q=1, R=1)


def test_tf2ss_agrees_with_scipy():
    variables = read_script("[A, B, C, D] = tf2ss([3 1 4], [0 2 5 6]);")
    for name, expected in zip("ABCD", scipy.signal.tf2ss([3, 1, 4], [2, 5, 6]), strict=True):
        assert_allclose(variables[name], expected, strict=True)


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("K = dlqr(A, B, Q, R);", "dlqr on line 3, so it is a discrete-time"),
        ("X = idare(A, B, Q, R);", "idare on line 3"),
        ("K = lqr(c2d(ss(A, B, C, D), 0.1), Q, R);", "discrete-time"),
        ("K = lqr(ss(A, B, C, D, 'Ts', h), Q, R);", "discrete-time"),
        ("s = ss(A, B, C, D); s.Ts = 1; K = lqr(s, Q, R);", "discrete-time"),
        ("s = ss(A, B, C, D); set(s, 'ts', 1); K = lqr(s, Q, R);", "discrete-time"),
        ("dstep(A, B, C, D)", "the A of dstep on line 3"),
        ("step(ss(A, B, C, D, []))", "discrete-time"),
        ("[F, G] = c2d(A, B, 0.1); K = lqr(F, G, Q, R);", "c2d (line 3)"),
        ("N = [1; 0]; K = lqr(A, B, Q, R, N);", "cross term N"),
        ("K = lqr(ss(A, B, C, D), Q, R, f(1));", "cross term f(1)"),
        ("K = lqry(ss(A, B, C, 1), 1, R);", "cross term"),
        ("X = icare(A, B, Q, R, [], [], eye(2));", "quadratic term"),
        ("X = care(A, B, Q, R, [0; 0], [1 0; 0 0]);", "descriptor"),
        ("s = minreal(ss(A, B, C, D));\nK = lqr(s, Q, R);", "line 3: minreal"),
        ("k = f(1);\nA(1, :) = k;\nA(2, 2) = 1;\nK = lqr(A, B, Q, R);", "line 3: f(...)"),
        ("A = [0 1\n 2 typo];\nB = 2*B;", "line 4: typo is not defined"),
        ("for k = 1:2\n K = lqr(A, B, Q, R);\n A = 2*A;\nend", "line 5: A is set under"),
        ("clear; params; K = lqr(A, B, Q, R);", "params on line 3 is no script in the same folder"),
        ("p", "runs itself"),
    ],
)
def test_another_problem_is_refused_by_name(rest, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(PROBLEM + rest)


@pytest.mark.parametrize(
    ("rest", "message", "weights"),
    [
        (
            "lqr(A, B, eye(2), 1);\nlqr(A, B, Q, R);",
            "read as lqr on line 4, and not as lqr on line 3",
            (Q, R),
        ),
        ("lqr(A, B, Q, R);\nfor R = 1:3, lqr(A, B, Q, R); end", "read as lqr on line 3", (Q, R)),
        ("lqr(A, B, Q, R); dlqr(expm(A), B, Q, 3);", "discrete-time design", (Q, R)),
        ("lqrd(A, B, Q, R, 0.01);", "simulation.sample_time to its 0.01", (Q, R)),
        ("lqr(ss(A, B, C, D, 'InputDelay', 2), Q, R);", "delay", (Q, R)),
        ("more_weights; lqr(A, B, Q, R);", "more_weights on line 3", (Q, R)),
        ("lqr(A, B, Q, rand);", "weight rand, which is not used", (Q, 1)),
        ("L = lqr(A', C', Q, R)';", "observer", (1, 1)),
        (
            "K = f(A);\nfunction K = f(A)\nK = dlqr(A, 1, 1, 1);\nend",
            "dlqr on line 5 lies in a function",
            (Q, R),
        ),
    ],
)
def test_a_doubt_gets_a_warning(rest, message, weights):
    with pytest.warns(SqjaxWarning, match=re.escape(message)):
        assert_problem(load(PROBLEM + rest), A, B, *weights)


def test_picks_and_stated_keys_keep_their_meaning():
    two = f"{PROBLEM}Q2 = eye(2); lqr(A, B, Q, R); lqr(A, B, Q2, 7);"
    assert_problem(load(two, **{"plant.variables.Q": "Q"}))
    assert_problem(load(two, **{"cost.M": 3, "cost.R": 4}), Q=3, R=4)
    assert_problem(load(f"{PROBLEM}lqr(A, B, Q, 7);", **{"plant.variables.R": "R"}))
    assert_problem(load(f"{PROBLEM}lqr(A, B, Q, R, B);", **{"cost.M": 3, "cost.R": 4}), Q=3, R=4)
    assert_problem(load(f"{PROBLEM}lqrd(A, B, Q, R, 0.01);", **{"simulation.sample_time": 0.01}))
    assert_problem(load(f"{PROBLEM}lqr(minreal(sys), Q, R, 0);", **{"plant.variables.A": "A"}))
    with pytest.warns(SqjaxWarning, match="discrete-time design"):
        assert_problem(load(f"{PROBLEM}dlqr(expm(A), B, Q, R);", **{"plant.variables.A": "A"}))
    with pytest.warns(SqjaxWarning, match="not 2×2"):
        augmented = f"{PROBLEM}lqr(blkdiag(A, 0), [B; 1], eye(3), R);"
        assert_problem(load(augmented, **{"plant.variables.A": "A"}), Q=1)


@pytest.mark.parametrize("call", ["params", "params();", "run params", "run('./params.m');", "load data"])
def test_a_file_in_the_same_folder_is_followed(call):
    Path("params.m").write_text("k = 3;\nreturn\nk = 4;")
    scipy.io.savemat(Path("data.mat"), {"k": 3})
    assert_problem(load(f"{PROBLEM}k = 9;\n{call}\nA = [0 1; k -1]; lqr(A, B, Q, R);"))


def test_a_parameter_script_is_named_in_an_error_and_sought_nowhere_else():
    Path("params.m").write_text("% mass\nk = f(1);")
    with pytest.raises(InputError, match=r"line 2 of params\.m"):
        load("params\nA = k; B = 1;")
    Path("sub").mkdir()
    with pytest.raises(InputError, match="not followed"):
        load("run('../params.m')\nA = k; B = 1;", "sub/p.m")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("X = M(end, end-1:end);", [[5, 6]]),
        ("X = M(:)';", [[1, 4, 2, 5, 3, 6]]),
        ("X = M([2 3; 4 6]);", [[4, 2], [5, 6]]),
        ("v = [7; 8; 9]; X = v([3 1]);", [[9], [7]]),
        ("v = [1 2]; X = M(v(end), min(end, 9));", [[6]]),
        ("X = M; X(:, [3 1]) = M(:, 1:2);", [[2, 2, 1], [5, 5, 4]]),
        ("X = M; X(end+1, :) = [7; 8; 9]; X(2) = 0;", [[1, 2, 3], [0, 5, 6], [7, 8, 9]]),
        ("X = M; X(:, 2) = []; X(1, :) = [];", [[4, 6]]),
        ("X(2, 2) = 1;", [[0, 0], [0, 1]]),
        ("X(:, 2) = [1 2];", [[0, 1], [0, 2]]),
        ("X = [1; 2]; X(4) = 3;", [[1], [2], [0], [3]]),
        ("X = M; Y = X; Y(1) = 9; [~, m] = size(M); X = X(1, m-2);", [[1]]),
    ],
)
def test_slices_follow_matlab(text, value):
    assert_array_equal(read_script(f"M = [1 2 3; 4 5 6]; {text}")["X"], np.array(value, float), strict=True)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"Qx": Q}, 'M = "Qx"'),
        ({"Q": Q, "R": 8, "rho": R}, 'R = "rho"'),
        ({"Q": Q, "R": R, "N": B}, "cross term"),
    ],
)
def test_a_likely_weight_in_a_mat_file_is_named(extra, message):
    scipy.io.savemat(Path("p.mat"), {"A": A, "B": B, "Qc": [[0, 2], [1, -2]], **extra})
    with pytest.warns(SqjaxWarning, match=message):
        load(name="p.mat")
    assert_problem(load(name="p.mat", **{"cost.M": 3, "cost.R": 4}), Q=3, R=4)


def ss_object(A, B, Ts=0.0, E=None, delay=0.0):
    delays = np.empty((1, 1), [("Input", "O"), ("Output", "O")])
    delays[0, 0] = (np.array([[delay]]), np.zeros((1, 1)))
    data = {"a": A, "b": B, "c": np.eye(2), "d": 0 * B, "e": np.zeros((0, 0)) if E is None else E}
    data |= {"Ts": np.array([[Ts]]), "Delay": delays}
    inner = MatlabOpaque(properties=data, classname="ltipack.ssdata")
    return MatlabOpaque(properties={"Data_": inner}, classname="ss")


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_ss_objects(version):
    E = np.array([[2, 1], [0, 4.0]])
    models = {"plain": ss_object(A, B), "all": {"mass": ss_object(E @ A, E @ B, E=E)}}
    models |= {"sampled": ss_object(2 * A, B, Ts=0.1), "late": ss_object(3 * A, B, delay=0.5)}
    save_to_mat(Path("p.mat"), models | {"Q": Q, "R": np.array([[R]])}, version=version)

    def pick(model):
        return load(name="p.mat", **{"plant.variables.A": f"{model}.A"})

    assert_problem(pick("plain"))
    assert_problem(pick("all.mass"))
    with pytest.raises(InputError, match="discrete-time"):
        pick("sampled")
    with pytest.warns(SqjaxWarning, match="delay"):
        pick("late")
    with pytest.raises(InputError, match="several candidates"):
        load(name="p.mat")


def test_objects_stay_closed_in_a_file_that_unpacks_past_the_limit():
    save_to_mat(Path("p.mat"), {"sys": ss_object(A, B)}, version="v7.3")
    with h5py.File(Path("p.mat"), "r+") as file:
        file["#refs#"].create_dataset("huge", (10**5, 10**5), "f8", chunks=(10, 10))
    with pytest.raises(InputError, match="ssdata"):
        load(name="p.mat")


def test_an_ss_object_that_is_saved_as_a_struct():
    def as_object(name, **fields):
        record = np.empty((1, 1), [(field, "O") for field in fields])
        record[0, 0] = tuple(fields.values())
        return scipy.io.matlab.MatlabObject(record, name)

    def save(Ts):
        model = as_object("ss", a=A, b=B, c=np.eye(2), d=0 * B, lti=as_object("lti", tsam=Ts))
        scipy.io.savemat(Path("p.mat"), {"sys": model})

    save(0)
    assert_problem(load(name="p.mat"), Q=1, R=1)
    save(0.1)
    with pytest.raises(InputError, match="discrete-time"):
        load(name="p.mat")


def octave(name, kind, values="", **keys):
    header = "".join(f"# {key}: {value}\n" for key, value in keys.items())
    return f"# name: {name}\n# type: {kind}\n{header}{values}\n\n\n"


OCTAVE = "# Created by Octave 7.3.0\n" + "".join(
    [
        octave("labels", "cell", rows=1, columns=2),
        octave("<cell-element>", "sq_string", "angle", elements=1, length=5),
        octave("<cell-element>", "scalar", "7"),
        octave("plant", "scalar struct", " 1 1\n# length: 2", ndims=2),
        octave("A", "matrix", " 0 1\n 3 -1", rows=2, columns=2),
        octave("B", "sparse matrix", "2 1 2", nnz=1, rows=2, columns=1),
        octave("Q", "diagonal matrix", "50\n2", rows=2, columns=2),
        octave("R", "global scalar", "0.10000000000000001"),
        octave("poles", "complex matrix", " (1,2)", rows=1, columns=1),
        octave("counts", "int32 matrix", " 2 2\n 1\n 2\n 3\n 4", ndims=2),
        octave("t", "double_range", "# base, limit, increment\n0 1 0.5"),
    ]
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_octaves_text_format(encoding):
    Path("p.mat").write_bytes(OCTAVE.replace("\n", "\r\n").encode(encoding))
    assert_problem(load(name="p.mat"))
    variables = FileReader().read(Path("p.mat"))
    assert list(variables) == ["labels", "plant.A", "plant.B", "Q", "R", "poles", "counts", "t"]
    assert (variables["counts"].tolist(), variables["t"].tolist()) == ([[1, 3], [2, 4]], [[0, 0.5, 1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (OCTAVE.replace(" 3 -1", " 3"), "A is damaged or cut short (it has 3 numbers"),
        (OCTAVE.replace("2 1 2", "9 1 2"), "B is damaged"),
        (OCTAVE.partition("# name: B")[0], "cut short"),
        (octave("A", "sparse matrix", nnz=0, rows=10**6, columns=10**6), "past the limit"),
    ],
    ids=["short", "index", "cut", "huge"],
)
def test_a_spoilt_octave_file_is_refused(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(text, "p.mat")
