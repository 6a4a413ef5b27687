"""A plant, a law, a cost, a set, a filter and signals of the user's own, against SciPy."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from own_parts import (
    DURATION,
    NUMBERS,
    X0,
    Adaptive,
    Cubic,
    by_scipy,
    control,
    margin,
    own_loop,
    rates,
    slope_by_scipy,
)
from scipy.integrate import solve_ivp

import sqjax

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore::sqjax._errors.SqjaxWarning"),
]


def test_a_run_of_own_parts_is_scipy_s(tmp_path):
    run, truth = sqjax.run(own_loop(), samples=31), by_scipy()
    summary, dense = run.summary, np.linspace(0, DURATION, 300_001)
    assert summary.status == "ok"
    found = [*summary.x, summary.cost, run.diagnostics.w, *run.diagnostics.filter_state]
    np.testing.assert_allclose(found, truth.y[:, -1], rtol=1e-6)
    assert summary.min_margin == pytest.approx(margin(dense, truth.sol(dense)).min(), abs=1e-7)
    saved = truth.sol(run.series.t)
    np.testing.assert_allclose(run.series.margin, margin(run.series.t, saved), atol=1e-7)
    np.testing.assert_allclose(run.diagnostics.filter_states[:, 0], saved[4], atol=1e-7)
    np.testing.assert_allclose(run.diagnostics.seen_cost, saved[2], atol=1e-7)
    # The gain is minus the law's Jacobian at rest, and the weights are the cost's Hessian.
    np.testing.assert_allclose(summary.gain, [[2 + truth.y[3, -1], 2]], rtol=1e-7)
    np.testing.assert_allclose(
        scipy.linalg.block_diag(run.diagnostics.M, run.diagnostics.R), np.diag([2, 2, 0.2])
    )
    assert np.isnan([summary.optimal_cost, summary.gain_error, *run.series.gain_error]).all()

    assert "min_margin" in repr(run) and "optimal_cost" not in repr(run)
    assert sqjax.plot.phase_plane(run).lines
    run.save(tmp_path)
    assert sqjax.plot.margin(sqjax.load_run(tmp_path)).lines
    assert '"safe_set": "Constraints"' in (tmp_path / "run.json").read_text()


def test_a_sweep_of_their_numbers_is_scipy_s():
    radii, axes = np.linspace(0.1, 0.35, 6), {"simulation.seed": [0, 1]}
    results = sqjax.sweep(own_loop(), axes=axes | {"safe_set.h.radius": radii}, progress=False)
    costs = [by_scipy(radius=radius).y[2, -1] for radius in radii]
    np.testing.assert_allclose(results.cost, [costs, costs], rtol=1e-6)
    keys = results["diagnostics.drawn"].values
    assert (keys == keys[:, :1]).all() and (keys[0] != keys[1]).all()


def test_slopes_in_their_numbers_are_those_of_differences():
    names = {
        "plant.parameters.stiffness": "stiffness",
        "learner.cubic": "cubic",
        "learner.speed": "speed",
        "cost.f.quartic": "quartic",
        "safe_set.h.radius": "radius",
        "safety.growth": "growth",
    }
    slopes = sqjax.sensitivity(own_loop(), list(names))
    np.testing.assert_allclose(list(slopes.values()), [*map(slope_by_scipy, names.values())], rtol=1e-5)


def test_a_function_may_close_over_a_traced_value():
    def cost(numbers):
        def rate(t, x, u, parameters):
            return [x[1], numbers[0] * jnp.sin(x[0]) + u[0]]

        loop = dataclasses.replace(
            own_loop(),
            plant=sqjax.NonlinearPlant(rate, X0, input_names=["torque"]),
            cost=sqjax.RunningCost(lambda t, x, u: (1 + t) * x @ x + numbers[1] * x[0] ** 4 + 0.1 * u @ u),
            safe_set=sqjax.Constraints(
                lambda t, x: (x[0] - 0.2 * t) ** 2 + (x[1] + 1.3) ** 2 - numbers[2] ** 2
            ),
        )
        return sqjax.simulate(loop).summary.cost

    names = ("stiffness", "quartic", "radius")
    slopes = jax.grad(cost)(jnp.array([NUMBERS[name] for name in names]))
    np.testing.assert_allclose(slopes, [*map(slope_by_scipy, names)], rtol=1e-5)


def test_sampled_they_run_as_their_controller_does_on_scipy_s_plant(tmp_path):
    h = 0.05
    loop = own_loop(sample_time=h)
    controller, y, w, k = sqjax.Controller(loop), np.array([*X0, 0, 0, 0]), 0.0, 0.1
    state = controller.init()
    for t in h * np.arange(round(DURATION / h)):
        (u,), state, flag = controller.step(state, y[:2])
        assert flag == sqjax.Flag.OK and u == pytest.approx(control(t, *y[:2], w, k, NUMBERS), abs=1e-10)
        before = rates(t, [*y[:3], w, k], NUMBERS, u)
        y = solve_ivp(rates, (t, t + h), y, args=(NUMBERS, u), rtol=1e-11, atol=1e-13).y[:, -1]
        w, k = w + h * (before[3] + NUMBERS["speed"] * y[0] ** 2) / 2, k + h * before[4]
    assert sqjax.simulate(loop).summary.cost == pytest.approx(y[2], rel=1e-7)

    controller.save(path := tmp_path / "controller.json", state)
    with pytest.raises(sqjax.InputError, match="as loop="):
        sqjax.Controller.load(path, learner=Cubic(), safety=Adaptive())
    loaded, same = sqjax.Controller.load(path, loop=own_loop(sample_time=h, cubic=9.0))
    assert loaded.step(same, X0)[0] == controller.step(state, X0)[0]


def test_check_says_what_it_cannot_speak_of():
    report = sqjax.check(own_loop())
    assert not report.certified and report.guard == "own"
    assert all(name in str(report) for name in ("Constraints", "Adaptive", "Cubic", "RunningCost", "Signal"))
    assert not sqjax.check(dataclasses.replace(own_loop(), safety=None, disturbance=None)).certified
    learner_alone = sqjax.check(sqjax.closed_loop(sqjax.example("paper"), learner=Cubic()))
    assert learner_alone.certified and "the learner Cubic" in learner_alone.warnings[-1]


def test_the_default_learner_learns_from_an_own_signal_and_a_cost_s_hessian():
    A, B = np.array([[0, 1], [1.6, 2.8]]), np.array([[0], [1.0]])
    loop = sqjax.ClosedLoop(
        sqjax.LinearPlant(A, B, [1, 1]),
        sqjax.RunningCost(lambda t, x, u: jnp.sum(jnp.cosh(x) - 1) + 0.05 * u @ u),
        sqjax.Identify(),
        sqjax.Simulation(10.0, sample_time=0.01),
        exploration=lambda t: 5 * jnp.sin(t + t**2),
        noise=1e-3,
    )
    optimal = B.T @ scipy.linalg.solve_continuous_are(A, B, np.eye(2), 0.1) / 0.1
    summary = sqjax.run(dataclasses.replace(loop, target="continuous"), samples=0).summary
    assert np.linalg.norm(summary.gain - optimal) < 0.01 * np.linalg.norm(optimal)


def faulty(base, **methods):
    return type("Faulty", (base,), methods)()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"learner": faulty(Cubic, act=lambda _, k, s, t, x: -x)},
            r"learner: Faulty.act .* \(1,\), not \(2,\)",
        ),
        (
            {"learner": faulty(Cubic, act=lambda _, k, s, t, x: jnp.ones(3) @ x)},
            "Faulty.act failed with Type",
        ),
        ({"learner": faulty(Cubic, act=lambda _, k, s, t, x: x[:1] if t else x)}, "Faulty.act .* jnp.where"),
        ({"learner": faulty(sqjax.AbstractLearner)}, "Faulty must have gain.* or act"),
        ({"learner": faulty(Cubic, gain=lambda *_: jnp.ones(2))}, r"Faulty.gain .* \(1, 2\), not \(2,\)"),
        ({"learner": faulty(Cubic, init=lambda *_: jnp.ones(2))}, "Faulty.init must return a sqjax.Learner"),
        (
            {"learner": faulty(Cubic, init=lambda *_: sqjax.LearnerState(jnp.tanh))},
            "init must .* arrays alone",
        ),
        (
            {"learner": faulty(Cubic, rate=lambda *_: jnp.ones(2))},
            r"Faulty.rate .* \{'w': \(\)\}, not \(2,\)",
        ),
        ({"safety": faulty(Adaptive, init=lambda *_: jax.random.key(0))}, "Faulty.init must keep a PRNG key"),
        ({"safety": faulty(Adaptive, correction=lambda *a: a[-1])}, r"safety: Faulty.correction .* \(1,\)"),
        ({"safety": faulty(Adaptive, state_rate=lambda *_: jnp.ones(2))}, r"Faulty.state_rate .* \(1,\)"),
        ({"safety": sqjax.KKT(), "learner": sqjax.LQR()}, "KKT .* guards no Constraints"),
        ({"cost": sqjax.RunningCost(lambda t, x, u: x**2)}, r"cost: .* f\(t, x, u\) .* \(\), not \(2,\)"),
        ({"cost": sqjax.RunningCost(lambda t, x, u: x @ x), "learner": sqjax.LQR()}, "cost: LQR needs R"),
        ({"safe_set": sqjax.Constraints(lambda x: x)}, r"safe_set: .* h\(t, x\) failed with TypeError"),
        ({"safe_set": sqjax.Constraints(lambda t, x: x > 0)}, "h.* must return real numbers"),
        ({"exploration": lambda t: jnp.ones(2)}, r"exploration: .* \(1,\), not \(2,\)"),
        (
            {"plant": sqjax.NonlinearPlant(lambda *_: 0.0, X0, input_names="u")},
            "plant.function: must return 2",
        ),
    ],
)
@pytest.mark.parametrize("use", [sqjax.simulate, sqjax.run])
def test_a_bad_part_is_named_with_its_method_and_its_shape(changes, message, use):
    with pytest.raises(sqjax.InputError, match=message):
        use(dataclasses.replace(own_loop(), **changes))


def test_a_field_named_act_is_not_the_law():
    class Released(sqjax.AbstractLearner):
        act: object = jnp.tanh

        def gain(self, known, state):
            return self.act(jnp.ones((1, 2)))

    shapes = eqx.filter_eval_shape(sqjax.ode, dataclasses.replace(own_loop(), learner=Released()))
    assert shapes[1].shape == (4,)


def test_a_rate_may_be_a_list_for_a_tuple_of_weights():
    methods = {
        "init": lambda *_: sqjax.LearnerState((0.0, jnp.zeros(1))),
        "rate": lambda *_: [jnp.ones(1), 2.0],
        "gain": lambda *_: jnp.ones((1, 2)),
    }
    term, y0, unpack = sqjax.ode(
        dataclasses.replace(own_loop(), learner=faulty(sqjax.AbstractLearner, **methods))
    )
    first, second = unpack(term.vf(0.0, y0, None)).weights
    assert (first.tolist(), second.tolist()) == (1, [2])
