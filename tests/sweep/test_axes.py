import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from sqjax._axes.axes import blocks, chunk_shape, count_runs, members, parse_axes
from sqjax._errors import InputError
from sqjax._scenario import example, load_scenario

PAPER = example("paper")


def column(key, spec, scenario=PAPER, **options):
    (axis,) = parse_axes({key: spec}, scenario, **options)
    (values,) = axis.values.values()
    assert len(values) == axis.size == count_runs({key: spec})
    return values


def starts(safe_set, n, /, **spec):
    scenario = load_scenario({"plant": {"A": -np.eye(n), "B": np.eye(n)}, "safe_set": safe_set})
    return column("plant.x0", spec or {"sample": 4000}, scenario)


@pytest.mark.parametrize(
    ("key", "spec", "expected"),
    [
        ("safety.gain", [0.3, 1], [0.3, 1]),
        ("safety.gain", np.array([0.3, 1]), [0.3, 1]),
        ("safety.gain", {"linspace": [0, 1, 5]}, [0, 0.25, 0.5, 0.75, 1]),
        ("safety.gain", {"geomspace": [0.01, 1, 3]}, [0.01, 0.1, 1]),
        ("simulation.seed", {"range": 3}, [0, 1, 2]),
        ("simulation.seed", {"range": [5, 7]}, [5, 6]),
        ("plant.A[1, 0]", [1, 2], [1, 2]),
        ("plant.x0", {"linspace": [[0, 0], [1, -1], 3]}, [[0, 0], [0.5, -0.5], [1, -1]]),
        ("plant.B", [[0, 1], "[0; 2]"], [[[0], [1]], [[0], [2]]]),
        ("cost.Q", [2, [1, 3], [[2, 1], [1, 2]]], [[[2, 0], [0, 2]], [[1, 0], [0, 3]], [[2, 1], [1, 2]]]),
    ],
)
def test_listed_values(key, spec, expected):
    np.testing.assert_allclose(column(key, spec), expected)


def test_keys_without_quotes_are_the_same_axes():
    axes = parse_axes({"safety": {"gain": [1, 2], "barrier": ["log"]}, "plant": {"x0": {"sample": 3}}}, PAPER)
    assert [(axis.name, axis.size) for axis in axes] == [
        ("safety.gain", 2),
        ("safety.barrier", 1),
        ("plant.x0", 3),
    ]


def test_members_are_the_product_and_joint_keys_move_together():
    table = {"safety.gain": [1, 2], "pair": {"cost.R": [3, 4], "learner.window": [5, 6]}}
    found = members(parse_axes(table, PAPER))
    assert np.column_stack(list(found.values())).tolist() == [[1, 3, 5], [1, 4, 6], [2, 3, 5], [2, 4, 6]]


@pytest.mark.parametrize(
    ("spec", "truth"),
    [
        ({"uniform": [1, 3]}, stats.uniform(1, 2)),
        ({"loguniform": [0.01, 1]}, stats.loguniform(0.01, 1)),
        ({"normal": [2, 0.5]}, stats.norm(2, 0.5)),
    ],
)
def test_samples_follow_their_distribution(spec, truth):
    assert stats.kstest(column("plant.A[1,0]", {"sample": 5000, **spec}), truth.cdf).pvalue > 0.001
    assert stats.kstest(column("plant.A[1,0]", {"sobol": 512, **spec}), truth.cdf).statistic <= 1 / 512


def test_a_joint_sobol_sample_has_one_point_in_each_cell():
    spec = {"sobol": 64, "cost.R": {"uniform": [0, 8]}, "plant.A[1,0]": {"uniform": [0, 8]}}
    (axis,) = parse_axes({"draw": spec}, PAPER)
    assert len({(int(r), int(a)) for r, a in zip(*axis.values.values(), strict=True)}) == 64


def test_seeds_fix_the_draws_and_fresh_draws_are_new():
    for key, spec in [
        ("plant.x0", {"sample": 8}),
        ("plant.x0", {"sobol": 8}),
        ("simulation.seed", {"range": 8}),
    ]:
        first, again, *fresh = (column(key, spec, fresh=number) for number in (0, 0, 1, 2))
        assert (first == again).all()
        assert np.unique([first, *fresh]).size == 3 * first.size
    assert (column("plant.x0", {"sample": 8, "seed": 1}) != column("plant.x0", {"sample": 8})).all()


S = np.array([[400.0, 15, 0], [15, 1, 0], [0, 0, 1e-4]])
LOWER, UPPER = np.array([-1, -1e3]), np.array([5, 2.0])
THIN = np.array([[1e3, 1e3], [-1e3, -1e3], [1, -1], [-0.2, 0.2]])
SIMPLEX = np.vstack([-np.eye(7), np.ones(7) / 2])


@pytest.mark.parametrize(
    ("safe_set", "n", "level", "centre"),
    [
        ({"kind": "ball", "radius": 2}, 5, lambda x: np.linalg.norm(x, axis=1) / 2, 0),
        ({"kind": "ellipsoid", "S": S}, 3, lambda x: np.einsum("ki,ij,kj->k", x, S, x) ** 0.5, 0),
        (
            {"kind": "box", "lower": LOWER, "upper": UPPER},
            2,
            lambda x: np.maximum(x / LOWER, x / UPPER).max(1),
            [2, -499],
        ),
        ({"kind": "polytope", "F": THIN, "g": 1}, 2, lambda x: (x @ THIN.T).max(1), [-1, 1]),
        ({"kind": "polytope", "F": SIMPLEX, "g": 1}, 7, lambda x: (x @ SIMPLEX.T).max(1), 1 / 8),
    ],
    ids=["ball", "ellipsoid", "box", "thin polytope", "simplex"],
)
def test_starts_are_uniform_in_the_set(safe_set, n, level, centre):
    x = starts(safe_set, n)
    assert level(x).max() < 1
    # The set shrunk by r holds a share rⁿ of the volume.
    assert stats.kstest(level(x) ** n, "uniform").pvalue > 0.001
    assert (np.abs(x.mean(axis=0) - centre) < 4 * stats.sem(x)).all()


def test_starts_from_a_part_of_the_set():
    radii = np.linalg.norm(starts({"kind": "ball", "radius": 2}, 2, sobol=256, safe_set=0.5), axis=1)
    assert 0.99 < radii.max() < 1


@pytest.mark.parametrize(
    "safe_set",
    [
        {"kind": "box", "lower": [-1, -np.inf], "upper": [1, 1]},
        {"kind": "polytope", "F": [[1, 0], [0, 1]], "g": 1},
        {"kind": "polytope", "F": [[1, 0], [-1, 0]], "g": 1},
    ],
)
def test_an_unbounded_set_has_no_sample(safe_set):
    with pytest.raises(InputError, match=r"plant\.x0.*unbounded"):
        starts(safe_set, 2)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"safety.gian": [1]}, "did you mean safety.gain"),
        ({"gain": {"linspace": [0, 1, 3]}}, "did you mean safety.gain"),
        ({"safety.gain": 0.1}, "expected a list"),
        ({"safety.gain": []}, "empty"),
        ({"safety.gain": [True]}, "boolean"),
        ({"safety.gain": ["a"]}, "text"),
        ({"safety.gain": [[1, 2]]}, "must be a number"),
        ({"safety.gain": {"linspase": [0, 1, 3]}}, "did you mean linspace"),
        ({"safety.gain": {"linspace": [0, 1]}}, "first, last, count"),
        ({"safety.gain": {"linspace": [0, 1, 2.5]}}, "whole number"),
        ({"safety.gain": {"linspace": [0, np.nan, 2]}}, "finite"),
        ({"safety.gain": {"geomspace": [0, 1, 3]}}, "same sign"),
        ({"safety.gain": {"sample": 4}}, "needs one distribution"),
        ({"safety.gain": {"uniform": [0, 1]}}, "number of draws"),
        ({"safety.gain": {"sample": 4, "uniform": [1, 0]}}, "low <= high"),
        ({"safety.gain": {"sample": 4, "loguniform": [0, 1]}}, "low > 0"),
        ({"plant.x0": {"sample": 4, "seed": -1}}, "seed must be"),
        ({"plant.x0": {"sample": 10**8}}, "past the limit"),
        ({"plant.x0": [1, 1]}, "wrong shape"),
        ({"simulation.seed": [0.5]}, "whole number"),
        ({"learner.kind": ["lqr", "lqr"]}, "twice"),
        ({"learner.kind": [1]}, "list of choices"),
        ({"cost.M[0,1]": [0], "cost.Q[1,0]": [0]}, "varied twice"),
        ({"pair": {"cost.R": [1], "safety.gain": [1, 2]}}, "same number"),
        ({"a/b": {"cost.R": [1]}}, "letters"),
    ],
)
def test_a_bad_axis_is_named(table, message):
    with pytest.raises(InputError, match=message) as caught:
        parse_axes(table, PAPER)
    assert list(table)[-1] in str(caught.value)


WORDS = st.sampled_from(
    ["linspace", "geomspace", "range", "sample", "sobol", "seed", "uniform", "normal", "safe_set"]
)
KEYS = st.sampled_from(
    ["safety.gain", "plant.x0", "plant.A", "cost.M", "plant.A[1,0]", "learner", "safety.kind", "j"]
)
LEAVES = st.integers(-1, 3) | st.sampled_from([0.5, np.nan, np.inf, True, "x", "[1 2]"])
SPECS = st.recursive(
    LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS | KEYS, inner, max_size=3)
)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(KEYS, SPECS)
def test_any_table_is_read_or_refused_cleanly(key, spec):
    try:
        axes = parse_axes({key: spec}, PAPER)
    except InputError as error:
        assert key in str(error)
    else:
        assert all(len(values) == axis.size for axis in axes for values in axis.values.values())


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(1, 100))
def test_blocks_cover_the_grid_once(shape, runs):
    covered = np.zeros(shape, int)
    for block in blocks(shape, chunk_shape(shape, range(len(shape)), runs)):
        assert 0 < block.size <= runs
        covered[block.slices] += 1
    assert (covered == 1).all()
