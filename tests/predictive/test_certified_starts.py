"""The certificate and the runs that it speaks of. One compiled sweep and one compiled check serve all."""

import clarabel
import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag, expm, solve_discrete_are

import sqjax
from sqjax._check.predictive import _can_be_saved, start_test

pytestmark = pytest.mark.filterwarnings("ignore::sqjax._errors.SqjaxWarning")

A = np.array([[0, 1, 0, 0], [0, -0.1, 3, 0], [0, 0, 0, 1], [0, -0.5, 30, 0]])
B, LIMITS, H = np.array([[0], [2.0], [0], [5]]), np.array([0.5, 2, 0.2, 2]), 0.04
GUESS = A - np.outer([0, 0.3, 0, 3], [0, 0, 1, 0])
ERROR = np.outer([0, 0.5, 0, 5], [0, 0, 1, 0])
SCENARIO = sqjax.load_scenario(
    {
        "plant": {"A": A, "B": B, "x0": [0.1, 0, 0.03, 0], "input_lower": -5.0, "input_upper": 5.0},
        "prior": {"A": GUESS, "A_error": ERROR},
        "cost": {"M": [1, 0, 1, 0], "R": 1},
        "safe_set": {"kind": "box", "lower": -LIMITS, "upper": LIMITS},
        "safety": {"kind": "predictive"},
        "disturbance": {"kind": "random", "amplitude": np.zeros(4), "hold": 0.4},
        "noise": {"std": np.zeros(4)},
        "simulation": {"duration": 10, "sample_time": H},
    }
)
SWEPT = (
    *("plant.x0", "plant.A", "plant.B", "prior.A", "plant.input_lower", "plant.input_upper"),
    *("safe_set.lower", "safe_set.upper", "disturbance.amplitude", "noise.std"),
)


def sweep(members):
    numbers = SCENARIO.numbers()
    columns = {key: np.array([member.get(key, numbers[key]) for member in members]) for key in SWEPT}
    return sqjax.sweep(SCENARIO, axes={"member": columns}, progress=False)


def constrained_optimum(x0, holds=100):
    """The least cost of held inputs that keep the limits at each sample and halfway between; or NaN."""
    F, W = np.block([[A, B], [np.zeros((1, 5))]]), np.diag([1.0, 0, 1, 0, 1])
    blocks = expm(H * np.block([[-F.T, W], [0 * F, F]]))
    E = blocks[5:, 5:]
    Q = (E.T @ blocks[:5, 5:] + blocks[:5, 5:].T @ E) / 2
    P = solve_discrete_are(E[:4, :4], E[:4, 4:], Q[:4, :4], Q[4:, 4:], s=Q[:4, 4:])
    each = sparse.eye(holds + 1)
    moves = sparse.kron(each, np.eye(4, 5)) - sparse.kron(sparse.eye(holds + 1, k=-1), E[:4])
    seen = sparse.kron(each, np.vstack([np.eye(5), expm(F * H / 2)[:4]]))
    room, settings = np.tile(np.r_[LIMITS, 5, LIMITS], 2 * holds + 2), clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(
        sparse.triu(sparse.block_diag([Q] * holds + [sparse.coo_array(block_diag(P, 1))])).tocsc(),
        np.zeros(5 * holds + 5),
        sparse.vstack([moves, seen, -seen]).tocsc(),
        np.r_[x0, np.zeros(4 * holds), room],
        [clarabel.ZeroConeT(4 * holds + 4), clarabel.NonnegativeConeT(len(room))],
        settings,
    ).solve()
    return found.obj_val if str(found.status) == "Solved" else np.nan


@pytest.fixture(scope="module")
def starts():
    drawn = np.random.default_rng(0).uniform(-1, 1, (256, 4)) * LIMITS
    return drawn, np.array([constrained_optimum(x0) for x0 in drawn])


def test_most_starts_that_can_be_saved_are_saved_cheaply_and_certified(starts):
    drawn, least = (part[np.isfinite(starts[1])] for part in starts)
    results = sweep([{"plant.x0": x0} for x0 in drawn])
    is_ok, certified = results.status.values == "ok", np.array(list(map(start_test(SCENARIO), drawn)))
    assert is_ok.mean() >= 0.9
    assert np.median(results.cost.values[is_ok] / least[is_ok]) <= 1.1
    assert certified.mean() >= 0.55
    assert is_ok[certified].all()
    assert ((results.unproven_time.values == 0) == certified).all()


def test_no_certified_run_is_unsafe():
    """Other plants, at the corners of their priors, in lopsided boxes, with disturbances and noise."""
    random, members = np.random.default_rng(1), []
    for _ in range(128):
        guess = GUESS * random.uniform(0.6, 1.4, (4, 4)) * [1, 1, random.choice([1, -1]), 1]
        guess += 0.3 * random.normal(size=(4, 4))
        lower, upper = LIMITS * random.uniform(0.5, 3, (2, 4))
        members.append(
            {
                "prior.A": guess,
                "plant.A": guess + 0.999 * ERROR * random.choice([-1, 1], (4, 4)),
                "plant.B": B * random.uniform(0.7, 1.4, (4, 1)) * [[1], [1], [1], [1.5]],
                "plant.x0": 0.8 * random.uniform(-lower, upper),
                "plant.input_lower": -random.uniform(3, 9),
                "plant.input_upper": random.uniform(3, 9),
                "safe_set.lower": -lower,
                "safe_set.upper": upper,
                "disturbance.amplitude": random.choice([0, 0.01]) * LIMITS,
                "noise.std": random.choice([0, 3e-4]) * LIMITS,
            }
        )
    results = sweep(members)
    certified = np.array([start_test(one := SCENARIO.replace(m))(one.plant.x0) for m in members])
    assert certified.sum() >= 20
    assert (results.status.values[certified] == "ok").all()
    assert (results.unproven_time.values[certified] == 0).all()
    # The certified runs are not idle ones, and the others are not all safe.
    assert np.quantile(results.min_margin.values[certified], 0.25) < 0.1
    assert (results.unproven_time.values[results.status.values == "unsafe"] > 0).all()
    assert (results.status.values == "unsafe").any()


def test_whether_a_start_can_be_saved_is_settled_for_an_unstable_plant(starts):
    verdicts = [_can_be_saved(SCENARIO.replace({"plant.x0": x0})) for x0 in starts[0][:24]]
    assert verdicts == np.isfinite(starts[1][:24]).tolist()


def test_check_tells_a_start_that_nothing_can_save_from_one_that_it_cannot_prove(starts):
    is_certified = start_test(SCENARIO)
    lost = starts[0][np.isnan(starts[1])][0]
    hard = next(x0 for x0 in starts[0][np.isfinite(starts[1])] if not is_certified(x0))
    for x0, savable, words in (
        (lost, False, "no controller could"),
        (hard, True, "that knew the plant could"),
    ):
        report = sqjax.check(SCENARIO.replace({"plant.x0": x0}))
        assert (report.certified, report.savable, report.guard) == (False, savable, "predictive")
        assert words in report.problems[0]
        nearer = report.advice[0].partition("[")[2].partition("]")[0].split(",")
        assert sqjax.check(SCENARIO.replace({"plant.x0": list(map(float, nearer))})).certified


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"plant.A[3,2]": 33.0}, "outside the prior"),
        ({"disturbance.amplitude": np.full(4, 2.0)}, "Even from the operating point"),
    ],
)
def test_no_certificate_rests_on_a_false_premise(changes, words):
    report = sqjax.check(SCENARIO.replace(changes))
    assert not report.certified
    assert words in report.problems[0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"noise": None, "simulation.sample_time": None}, "needs simulation.sample_time"),
        ({"prior.A_error": None}, r"needs a \[prior\] with bounds"),
        ({"safe_set": {"kind": "ball", "radius": 1.0}}, '"box" or "polytope"'),
        ({"safety.gain": 1.0}, "does not take this key"),
    ],
)
def test_what_the_filter_lacks_is_refused_by_name(changes, words):
    with pytest.raises(sqjax.InputError, match=words):
        SCENARIO.replace(changes)


def test_check_recommends_it_where_the_safeguard_fails():
    report = sqjax.check(SCENARIO.replace({"safety": {"kind": "safeguard"}}))
    assert not report.certified
    assert 'safety.kind = "predictive"' in report.advice[-1]
