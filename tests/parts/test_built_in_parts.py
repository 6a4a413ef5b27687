"""A loop of the built-in parts is the loop of the scenario that has the same keys."""

import dataclasses
import inspect

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqjax
from sqjax._build.keys import numbers_of, tabled_parts
from sqjax._build.problem import open_problem
from sqjax._build.pure import _prepared
from sqjax._loop.knowledge import with_defaults
from sqjax._loop.simulate import in_current_precision
from sqjax._scenario.tables import TABLES

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore::sqjax._errors.SqjaxWarning"),
]

A, B = [[0, 1], [1.6, 2.8]], [0, 1]


def paper(gain=0.2):
    return sqjax.ClosedLoop(
        plant=sqjax.LinearPlant(A, B, [1, 1]),
        cost=sqjax.Cost(np.eye(2), 0.1),
        learner=sqjax.PaperLearner(
            critic_gain=20.0,
            actor_gain=0.05,
            window=0.01,
            critic0=np.ones(6),
            actor0=[[-3], [-5]],
            actor_bound=100.0,
        ),
        simulation=sqjax.Simulation(20.0),
        safe_set=sqjax.Ball(1.5),
        safety=sqjax.Safeguard(gain=gain),
        exploration=sqjax.Exploration(amplitude=2.0, frequencies=[1, 2.3, 3.7, 5.9, 8.3, 12.1], until=10.0),
    )


def test_the_paper_s_loop_has_the_cost_and_the_slope_of_scipy():
    """From the method of steps in SciPy, and central differences of it."""
    cost, slope = jax.value_and_grad(lambda gain: sqjax.simulate(paper(gain)).summary.cost)(0.2)
    assert cost == pytest.approx(12.903294333, rel=1e-7)
    assert slope == pytest.approx(26.69120, rel=1e-5)


CLASSES = {
    "plant": sqjax.LinearPlant,
    "cost": sqjax.Cost,
    "prior": sqjax.Prior,
    "sensors": sqjax.Sensors,
    "operating_point": sqjax.OperatingPoint,
    "reference": sqjax.Reference,
    "exploration": sqjax.Exploration,
    "simulation": sqjax.Simulation,
    "ball": sqjax.Ball,
    "ellipsoid": sqjax.Ellipsoid,
    "box": sqjax.Box,
    "polytope": sqjax.Polytope,
    "safeguard": sqjax.Safeguard,
    "kkt": sqjax.KKT,
    "predictive": sqjax.Predictive,
    "identify": sqjax.Identify,
    "value-iteration": sqjax.ValueIteration,
    "policy-iteration": sqjax.PolicyIteration,
    "actor-critic": sqjax.ActorCritic,
    "constraints": sqjax.Constraints,
    "cbf": sqjax.CBF,
    "paper": sqjax.PaperLearner,
    "published": sqjax.PublishedLearner,
    "lqr": sqjax.LQR,
    "step": sqjax.StepDisturbance,
    "sine": sqjax.SineDisturbance,
    "random": sqjax.RandomDisturbance,
}
BASE = {
    "plant": {"A": A, "B": B},
    "cost": {},
    "learner": {"kind": "identify"},
    "simulation": {},
    "exploration": {},
}
GUARDED = {"safe_set": {"kind": "ball", "radius": 1.5}, "safety": {"kind": "safeguard"}}
CASES = {
    "nothing stated": GUARDED,
    "value iteration": {
        "learner": {"kind": "value-iteration", "forgetting": 0.1},
        "safe_set": {"kind": "ellipsoid", "S": [[1, 0.3], [0.3, 2]]},
        "safety": {"kind": "kkt", "barrier": "log"},
        "disturbance": {"kind": "sine", "amplitude": 0.1, "frequency": 3},
    },
    "paper": {
        "learner": {"kind": "paper", "actor0": [-3, -5]},
        "cost": {"M": [1, 2], "R": 0.1},
        "safe_set": {"kind": "polytope", "F": [[1, 1], [-1, -1]], "g": 2},
        "safety": {"kind": "safeguard"},
        "disturbance": {"kind": "random", "amplitude": [0, 0.1]},
    },
    "formulas": {
        "plant": {"A": A, "B": B, "x0": [0.2, 0], "parameters": {"r": 2}, "state_names": ["p", "v"]},
        "learner": {"kind": "actor-critic", "basis": ["p^2", "p*v", "v^2", "p^4"]},
        "safe_set": {"kind": "constraints", "h": ["r - p"]},
        "safety": {"kind": "cbf"},
    },
    "policy iteration": {"learner": {"kind": "policy-iteration"}, "prior": {"A": A}},
    "published": {"learner": {"kind": "published"}, "exploration": {"until": 3}},
    "a rig": {
        "plant": {"A": A, "B": B, "x0": [0.2, 0], "input_limit": 9},
        "prior": {"A": A, "A_error": [[0, 0], [1, 1]]},
        "sensors": {"C": [1, 0]},
        "operating_point": {"x": [0.1, 0]},
        "reference": {"output": [1, 0], "values": 0.3},
        "safe_set": {"kind": "box", "lower": -1, "upper": 1},
        "safety": {"kind": "predictive"},
        "disturbance": {"kind": "step", "amplitude": [0, 0.1]},
        "simulation": {"sample_time": 0.02},
    },
    "ranges": {
        "plant": {"equations": ["x2", "g*sin(x1) + u1/m"], "parameters": {"g": 9, "m": 1}, "x0": [0.1, 0]},
        "prior": {"parameters": {"m": [0.8, 1.4]}, "offset_error": [0, 0.1]},
    },
}


def of_parts(tables):
    def part(name, table):
        cls = sqjax.NonlinearPlant if "equations" in table else CLASSES[table.get("kind", name)]
        return cls(**{key: value for key, value in table.items() if key != "kind"})

    return sqjax.ClosedLoop(**{name: part(name, table) for name, table in tables.items()})


@pytest.mark.parametrize("name", CASES)
def test_parts_get_the_defaults_of_their_tables_and_give_those_tables_back(name):
    tables = BASE | CASES[name]
    scenario, loop = sqjax.load_scenario(tables), of_parts(tables)
    expected = sqjax.closed_loop(scenario)
    found = eqx.filter_jit(with_defaults)(in_current_precision(_prepared(loop)))
    assert jax.tree.structure(found.prior) == jax.tree.structure(expected.prior)
    found, wanted = (numbers_of(tabled_parts(one)) for one in (found, expected))
    assert found.keys() == wanted.keys()
    for key, value in wanted.items():
        np.testing.assert_allclose(found[key], value, rtol=1e-10, atol=1e-14, err_msg=key, strict=True)

    assert open_problem(loop) == (scenario, {})
    again, own = open_problem(expected)
    assert not own and again.choices() == scenario.choices()
    for key, value in scenario.numbers().items():
        if not key.startswith("cost."):
            np.testing.assert_array_equal(again.numbers()[key], value, err_msg=key)


@pytest.mark.parametrize("path", [path for path, table in TABLES.items() if path in CLASSES])
def test_each_key_of_a_table_is_an_argument(path):
    classes = [CLASSES[path], *[sqjax.NonlinearPlant] * (path == "plant")]
    assert set(TABLES[path].model_fields) <= {
        name for cls in classes for name in inspect.signature(cls).parameters
    }


def test_a_loop_keeps_its_digits_though_it_was_made_in_float32():
    with jax.enable_x64(False):
        scenario, _ = open_problem(paper())
    assert (scenario.safety.gain, scenario.plant.A[1, 0]) == (0.2, 1.6)


def test_the_designed_guard_goes_round_and_another_is_the_user_s_own():
    loop = sqjax.closed_loop(sqjax.example("cart-pendulum"))
    assert open_problem(loop)[1] == {} and sqjax.check(loop).guard == "inner-ellipsoid"
    lacking = sqjax.check(dataclasses.replace(loop, guarded=None))
    assert "closed_loop(loop)" in lacking.warnings[-1] and "closed_loop" not in str(sqjax.check(loop))
    other = dataclasses.replace(loop, guarded=sqjax.Ellipsoid(2 * loop.guarded.S))
    assert not sqjax.check(other).certified
    np.testing.assert_allclose(sqjax.closed_loop(other).guarded.S, 2 * loop.guarded.S)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda: {"learner": sqjax.FixedGain([[1, 2, 3]])}, "learner.gain: wrong shape: expected a 1×2"),
        (lambda: {"learner": sqjax.PaperLearner(critic0=[1, 2])}, "learner.critic0: .* a list of 6"),
        (lambda: {"learner": sqjax.PaperLearner(quu="guessed")}, "learner.quu: unknown choice"),
        (lambda: {"learner": sqjax.PaperLearner}, "learner must be an instance"),
        (lambda: {"cost": sqjax.Cost(np.eye(3))}, r"cost.M must have shape \(2, 2\)"),
        (lambda: {"cost": sqjax.Cost(R=0)}, "cost.R: must be positive definite"),
        (lambda: {"cost": lambda t, x, u: x @ x}, "cost must be a Cost or a RunningCost"),
        (lambda: {"safe_set": sqjax.Ball(-1)}, "safe_set.radius: must be positive"),
        (lambda: {"safe_set": sqjax.Box(jnp.ones(2), jnp.ones(2))}, r"safe_set.lower\[0\]: must be negative"),
        (lambda: {"safety": sqjax.Safeguard(barrier="cubic")}, "safety.barrier: expected"),
        (lambda: {"plant": sqjax.LinearPlant(A, [[0, 1]])}, "plant.B: wrong shape"),
        (lambda: {"plant": sqjax.LinearPlant([[0, 1], [2]], B)}, "rows of one length"),
        (lambda: {"plant": sqjax.NonlinearPlant(lambda *_: 0, [1, 1])}, "plant.input_names: missing"),
        (lambda: {"simulation": sqjax.Simulation(seed=0.5)}, "whole numbers"),
        (lambda: {"sensors": sqjax.Sensors([1, 0])}, "sensors.* needs"),
    ],
)
@pytest.mark.parametrize("use", [sqjax.simulate, sqjax.run])
def test_a_bad_part_is_named(changes, message, use):
    with pytest.raises(sqjax.InputError, match=message):
        use(dataclasses.replace(paper(), **changes()))


def test_each_entry_point_says_what_it_takes():
    with pytest.raises(sqjax.InputError, match=r"sqjax\.closed_loop makes one"):
        sqjax.simulate(sqjax.example("paper"))
    with pytest.raises(sqjax.InputError, match=r"use sqjax\.simulate"):
        jax.jit(lambda gain: sqjax.run(paper(gain)))(0.2)
    with pytest.raises(sqjax.InputError, match="sample_time"):
        sqjax.Controller(paper())
    sampled = dataclasses.replace(paper(), simulation=sqjax.Simulation(sample_time=0.01))
    with pytest.raises(sqjax.InputError, match="a controller never is"):
        sqjax.Controller(sampled, learner=sqjax.LQR())


def test_no_built_in_learner_has_a_private_hook():
    assert [name for name in vars(sqjax.AbstractLearner) if name.startswith("_") and "__" not in name] == [
        "_abc_impl"
    ]
