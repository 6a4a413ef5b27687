import codecs
import pickle
import re
import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sqjax._errors import InputError
from sqjax._scenario import example, load_scenario
from sqjax._scenario.keys import check_numeric_key, check_values, parse_key
from sqjax._scenario.tables import NUMERIC_KEYS, TABLES

PLANT = {"A": [[0, 1], [1.6, 2.8]], "B": [0, 1]}
BALL = {"kind": "ball", "radius": 1.5}
BOX = {"kind": "box", "lower": [-1, -np.inf], "upper": [0.2, 4]}
POLYTOPE = {"kind": "polytope", "F": [[1, 1], [-1, 0]], "g": [1, 2]}
ELLIPSOID = {"kind": "ellipsoid", "S": [[3, 0], [0, 1]]}
TEXT = '# Modèle\n[plant]\nA = [[0, 1], [-1.6, 2.8]]\nB = "[0; 1]"\n'


def load(**changes):
    return load_scenario({"plant": PLANT}, set={key.replace("__", "."): v for key, v in changes.items()})


def test_a_plant_is_enough():
    scenario = load()
    assert (scenario.n, scenario.m) == (2, 1)
    assert_array_equal(scenario.plant.B, [[0], [1]])
    assert_array_equal(scenario.plant.x0, [1, 1])
    assert [matrix.tolist() for matrix in scenario.cost_matrices()] == [[[1, 0], [0, 1]], [[1]]]
    assert scenario.choices() == {
        "safety.kind": "none",
        "safety.barrier": "reciprocal",
        "learner.kind": "identify",
    }
    assert scenario.simulation.duration == 30
    assert "safety.gain" not in scenario.numbers()


@pytest.mark.parametrize(
    ("safe_set", "entry"),
    [(BALL, 0.75 / 2**0.5), (BOX, 0.1), (POLYTOPE, 0.25), (ELLIPSOID, 0.25), (BALL | {"radius": 9}, 1)],
)
def test_the_default_start_is_at_most_halfway_to_the_boundary(safe_set, entry):
    for scenario in (load(safe_set=safe_set), load().replace({"safe_set": safe_set})):
        assert_allclose(scenario.plant.x0, [entry, entry])
        assert scenario.safety.kind == "safeguard"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant.A": [[0, 1, 2], [1, 2, 3]]}, "plant.A: wrong shape: expected a square matrix, got a 2×3"),
        ({"plant.A": [[0, 1], [1]]}, "plant.A: rows differ in length"),
        ({"plant.A": [[0, 1], [np.nan, 1]]}, "plant.A[1,0]: must be a finite number, got nan"),
        ({"plant.A": [[0, True], [1, 1]]}, "plant.A: expected a number, got the boolean true"),
        ({"plant.A": np.eye(2, dtype=bool)}, "plant.A: expected real numbers"),
        ({"plant.A": np.eye(2) * 1j}, "plant.A: expected real numbers"),
        ({"plant.A": [[0, 1e300], [1, 1]]}, "plant.A[0,1]: must be at most 1e+50"),
        ({"plant.A": -np.eye(201), "plant.B": np.ones(201)}, "201 states, past the limit of 200"),
        ({"plant.A": []}, "plant.A: is empty"),
        ({"plant.B": [[0, 1]]}, "is it transposed?"),
        ({"plant.B": [0, 0]}, "plant.B: is all zeros"),
        ({"plant.B": None}, "plant.B: missing"),
        ({"plant.x0": [1, 2, 3]}, "plant.x0: wrong shape: expected a list of 2, got a list of 3"),
        ({"plant.x0": [np.inf, 0]}, "plant.x0[0]: must be a finite number"),
        ({"plant.X0": [1, 1]}, "did you mean plant.x0?"),
        ({"plant.R": 1}, "did you mean cost.R?"),
        ({"duration": 1}, "did you mean simulation.duration?"),
        ({"saftey.gain": 1}, "saftey: unknown key; did you mean safety?"),
        ({"safety.gian": None}, "did you mean safety.gain?"),
        ({"safety": 3}, "safety: expected a table"),
        ({"plant.input_limit": 0}, "plant.input_limit: must be positive"),
        ({"plant.state_names": ["a"]}, "plant.state_names: expected 2"),
        ({"plant.state_names": ["a", "a"]}, "appears twice"),
        ({"plant.change.time": 1}, "plant.change.A: missing"),
        (
            {"plant.change": {"time": 1, "A": np.eye(2)}},
            "plant.change.A, plant.B: the pair is not stabilisable",
        ),
        ({"prior.A": np.eye(2), "prior.A_error": -1}, "prior.A_error: must be zero or more"),
        ({"cost.R": 0}, "cost.R: must be positive definite"),
        ({"plant.B": np.eye(2), "cost.R": [[1, 2], [2, 1]]}, "least eigenvalue is -1"),
        ({"plant.B": np.eye(2), "cost.R": [[0.1, 0.3], [0.3, 0.9]]}, "cost.R: must be positive definite"),
        ({"cost.M": [[1, 0.5], [0, 1]]}, "cost.M: must be symmetric"),
        ({"cost": {"M": 1, "Q": 1}}, "give only one"),
        ({"safe_set": BALL, "plant.x0": [3, 0]}, "plant.x0: [3., 0.] is outside the safe set (2 times"),
        ({"safe_set": BALL, "plant.x0": [0.9, 1.2]}, "on the boundary"),
        ({"safe_set": BOX, "plant.x0": [-1, 0]}, "on the boundary"),
        ({"safe_set": POLYTOPE, "plant.x0": [0.6, 0.6]}, "outside"),
        ({"safe_set": ELLIPSOID, "plant.x0": [0.6, 0]}, "outside"),
        (
            {"safe_set": BOX | {"lower": [0, -1]}},
            "safe_set.lower[0]: must be negative (the set must hold the origin",
        ),
        (
            {"safe_set": POLYTOPE | {"g": [1, 0]}},
            "safe_set.g[1]: must be positive (the set must hold the origin",
        ),
        ({"safe_set": POLYTOPE | {"g": [1, 1, 1]}}, "safe_set.g: wrong shape"),
        ({"safe_set": POLYTOPE | {"F": [[1, 0], [0, 0]]}}, "row 1 is all zeros"),
        ({"safe_set": BOX | {"lower": -np.inf, "upper": np.inf}}, "every side of the box is free"),
        ({"safe_set": BALL | {"radius": np.inf}}, "safe_set.radius: must be a finite number"),
        ({"safe_set": ELLIPSOID | {"S": [[1, 0], [0, 0]]}}, "safe_set.S: must be positive definite"),
        ({"safe_set": {"kind": "bal"}}, 'did you mean "ball"?'),
        ({"safe_set": {"kind": "ball"}}, "safe_set.radius: missing"),
        ({"safe_set": {"radius": 1}}, "safe_set.kind: missing"),
        ({"safety.kind": "safeguard"}, "needs a [safe_set]"),
        ({"safety.gain": "0.2"}, "safety.gain: expected a number with no quotes"),
        ({"safe_set": BALL, "safety.rate": 1}, 'it belongs to kind "kkt"'),
        ({"safe_set": BALL, "safety.kind": "kkt", "learner.kind": "paper"}, "needs an estimate of the drift"),
        ({"learner.kind": "fixed"}, "learner.gain: missing"),
        ({"learner.kind": "lqr", "learner.window": 1}, 'kind "lqr" does not take this key'),
        ({"learner.actor_gain": 0}, "learner.actor_gain: must be positive"),
        ({"learner.actor0": [3, 4], "learner.actor_bound": 4}, "its norm, 5, is past"),
        ({"learner.kind": "paper", "learner.critic0": [1] * 5}, "expected a list of 6"),
        ({"plant.A": -np.eye(9), "plant.B": np.ones(9), "learner.kind": "value-iteration"}, 'use "identify"'),
        ({"plant.B": np.eye(2), "learner.kind": "published"}, "2 states and 1 input"),
        ({"plant.B": np.eye(2), "exploration.frequencies": [1, 2]}, "exploration.frequencies: wrong shape"),
        ({"disturbance": {"kind": "sine", "amplitude": 1}}, "disturbance.frequency: missing"),
        ({"noise.std": 0.1}, "needs simulation.sample_time"),
        ({"simulation.seed": 1.5}, "simulation.seed: must be a whole number"),
        ({"simulation.seed": 2**31}, "must be less than 2147483648"),
        ({"format_version": 2, "later": 1}, "newer than this sqjax reads"),
        ({"plant.A[2,0]": 1}, "no such entry in a 2×2 matrix"),
        ({"plant.A[1]": 1}, "write plant.A[0,0]"),
        ({"plant.A[-1,0]": 1}, "is not a key"),
        ({"learner.actor0[0,0]": 1}, "set the whole of it"),
    ],
)
def test_bad_input_is_refused_by_key_and_cause(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_scenario({"plant": PLANT}, set=changes)


def test_round_off_in_a_weight_is_evened_out():
    M, _ = load(cost__M=[[1e6, 1], [1 + 1e-10, 1e6]]).cost_matrices()
    assert M[0, 1] == M[1, 0] == pytest.approx(1)


def test_weights_keep_their_form():
    scenario = load(cost__Q=[2, 3], cost__R=0.1)
    assert [scenario.numbers()[key].shape for key in ("cost.M", "cost.R")] == [(2,), ()]
    assert_array_equal(scenario.cost_matrices()[0], [[2, 0], [0, 3]])
    assert_array_equal(scenario.replace({"cost.M[0,1]": 1}).cost.M, [[2, 1], [1, 3]])
    assert_array_equal(load(cost__M=5).replace({"cost.M[1]": 1}).cost.M, [5, 1])


@pytest.mark.parametrize(
    ("setting", "key", "value"),
    [
        ("safety.gain = .5", "safety.gain", 0.5),
        ("safety.barrier=log", "safety.barrier", "log"),
        ('safety.barrier="log"', "safety.barrier", "log"),
        ("plant.A=[0 1; -2 -3]", "plant.A", [[0, 1], [-2, -3]]),
        ("plant.A[1, 0]=-4", "plant.A", [[0, 1], [-4, 2.8]]),
        ("plant.x0=[0.5 -0.5]", "plant.x0", [0.5, -0.5]),
        ("plant.x0=[0.5, -0.5]", "plant.x0", [0.5, -0.5]),
        ("cost.Q=diag([1 10])", "cost.M", [[1, 0], [0, 10]]),
        ("plant.state_names=angle, rate", "plant.state_names", ["angle", "rate"]),
        ("exploration.until=inf", "exploration.until", np.inf),
        ("exploration.until=", "exploration.until", None),
        ('safe_set={kind="box", lower=-2, upper=3}', "safe_set.upper", [3, 3]),
        ("learner.kind=lqr", "learner.window", None),
        ("safety.kind=none", "safety.gain", 0.2),
        ("sweep.safety.gain=[1, 2]", "sweep.safety.gain", [1, 2]),
        ("sweep.learner.kind=[lqr, identify]", "sweep.learner.kind", ["lqr", "identify"]),
        ('sweep."plant.A[1,0]"={linspace = [0, 1, 3]}', "sweep.plant.A[1,0]", {"linspace": [0, 1, 3]}),
    ],
)
def test_set(setting, key, value):
    table, name = key.split(".", 1)
    assert load_scenario(example("paper"), set=[setting]).to_dict()[table].get(name) == value


def test_set_mends_a_scenario_before_it_is_judged():
    broken = {"plant": PLANT | {"x0": [5, 0]}, "safe_set": BALL}
    assert load_scenario(broken, set=["plant.x0[0]=1"]).plant.x0[0] == 1
    assert broken["plant"]["x0"] == [5, 0]


@pytest.mark.parametrize(("setting", "message"), [("gain", "expected key=value"), ("cost.R=0,5", "0.5")])
def test_a_bad_setting_is_explained(setting, message):
    with pytest.raises(InputError, match=message):
        load_scenario({"plant": PLANT}, set=[setting])


def test_a_saved_scenario_loads_back_equal(tmp_path):
    scenario = load(
        safe_set=BOX,
        plant__state_names=['θ "1"', "b\\c"],
        plant__change={"time": 1 / 3, "A": [[0, 1], [1e-17, np.pi]]},
        disturbance={"kind": "random", "amplitude": [0, 0.1]},
        sweep={"plant.x0": {"sample": 4}, "safety.gain": np.array([0.1, 0.2])},
        tune={"parameters": {"safety.gain": (0.1, 1)}},
    )
    scenario.save(tmp_path / "saved.toml")
    again = load_scenario(tmp_path / "saved.toml")
    assert again == scenario == pickle.loads(pickle.dumps(scenario))
    assert hash(again) == hash(scenario)
    assert list(again.sweep) == ["plant.x0", "safety.gain"]
    assert again != scenario.replace({"plant.A[0,0]": 1e-300})


def test_a_scenario_shares_nothing_that_can_change():
    A = np.array(PLANT["A"])
    scenario = load(plant__A=A)
    A[0, 0] = 9
    assert scenario.plant.A[0, 0] == 0
    with pytest.raises(ValueError, match="read-only"):
        scenario.plant.A[0, 0] = 9


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("-", "\u2212").replace(" ", "\u00a0").encode(),
    ],
)
def test_encodings_give_the_same_scenario(tmp_path, content):
    (tmp_path / "s.toml").write_bytes(content)
    assert load_scenario(tmp_path / "s.toml") == load(plant__A=[[0, 1], [-1.6, 2.8]])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('state_names = ["é", "b"]', "save it as UTF-8"),
        ("input_limit = 0,5", "decimal comma"),
        ("x0 = [1; 2]", "MATLAB matrix in quotes"),
        ("input_limit = .5", "digit on each side"),
        ("file = plant.mat", "put text in quotes"),
        ("x0 = " + "[" * 5000, "nested too deeply"),
    ],
)
def test_slips_in_a_file_are_named(tmp_path, line, message):
    (tmp_path / "s.toml").write_bytes((TEXT + line).encode("cp1252"))
    with pytest.raises(InputError, match=message):
        load_scenario(tmp_path / "s.toml")


def test_keys():
    assert parse_key("plant.A[1,0]") == ("plant.A", (1, 0))
    assert parse_key("cost.Q") == ("cost.M", ())
    for key, message in {
        "safety.gian": "did you mean safety.gain",
        "learner.kind": "not a numeric key",
        "learner.forgetting": "does not take",
        "noise.std": "has no",
    }.items():
        with pytest.raises(InputError, match=message):
            check_numeric_key(example("paper"), key)


@pytest.mark.parametrize(
    ("key", "good", "bad"),
    [
        ("safety.gain", 0.0, -1.0),
        ("cost.R", 2.0, 0.0),
        ("cost.R[0,0]", 2.0, -1.0),
        ("plant.x0", [0.0, 1.4], [0.0, 1.5]),
        ("plant.x0[0]", -1.0, 1.2),
        ("safe_set.radius", 1.42, 1.41),
        ("plant.A[1,0]", 3.0, np.nan),
        ("learner.actor_bound", 6.0, 5.0),
        ("simulation.seed", 3, 0.5),
    ],
)
def test_a_batch_is_held_to_the_rules_of_one_run(key, good, bad):
    scenario = example("paper")
    check_values(scenario, {key: np.array([good] * 3)})
    with pytest.raises(InputError) as alone:
        scenario.replace({key: bad})
    with pytest.raises(InputError, match=re.escape(str(alone.value))):
        check_values(scenario, {key: np.array([good, bad, good])})


def test_the_last_member_of_a_large_batch_is_checked():
    entries = np.zeros(1_200_000)
    entries[-1] = 2
    with pytest.raises(InputError, match="outside"):
        check_values(example("paper"), {"plant.x0[0]": entries})


def test_loading_imports_nothing_heavy():
    code = (
        "import sys; from sqjax._scenario import example; example('paper');"
        "print([m for m in ('jax', 'scipy', 'h5py', 'control', 'pandas') if m in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


KEYS = [
    *TABLES,
    *(
        table.PREFIX + name
        for table in TABLES.values()
        for name in (*table.model_fields, *table.READ_EARLIER)
    ),
    *(key + index for key in NUMERIC_KEYS for index in ("[0]", "[1,0]")),
    *("sweep", "tune.parameters", "format_version"),
]
WORDS = [kind for table in TABLES.values() for kind in table.KINDS]
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from([*WORDS, "[1 2]", "", "eye(2)"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["kind", "A", "x"]), inner),
    max_leaves=5,
)


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(
    st.sampled_from([BALL, BOX, POLYTOPE, ELLIPSOID]),
    st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2),
)
def test_any_change_gives_a_sound_scenario_or_an_input_error(safe_set, changes):
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        warnings.simplefilter("ignore", UserWarning)
        try:
            scenario = load_scenario({"plant": PLANT, "safe_set": safe_set}, set=changes)
        except InputError:
            return
        assert not any(np.isnan(value).any() for value in scenario.numbers().values())
        assert load_scenario(scenario.to_dict()).numbers().keys() == scenario.numbers().keys()


def test_files_in_a_sweep_axis_are_found_beside_the_scenario(tmp_path):
    (tmp_path / "other.csv").write_text("0,1\n2,3\n")
    path = tmp_path / "s.toml"
    path.write_text(
        '[plant]\nA = "[0 1; 1 1]"\nB = [0, 1]\n[sweep]\n"plant.A" = ["other.csv", "[0 1; 4 5]"]\n'
    )
    assert load_scenario(path).sweep == {"plant.A": [[[0, 1], [2, 3]], [[0, 1], [4, 5]]]}
