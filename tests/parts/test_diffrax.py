"""diffrax's solvers in the engine, the loop in `diffeqsolve`, and stiff weights."""

import dataclasses
import runpy
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from own_parts import DURATION, UNTIL, by_scipy, own_loop, slope_by_scipy
from scipy.integrate import solve_ivp

import sqjax

pytestmark = pytest.mark.usefixtures("float64")

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize("solver", [diffrax.Dopri8(), diffrax.KenCarp4()], ids=lambda one: type(one).__name__)
def test_a_chosen_solver_gives_scipy_s_run(solver):
    summary = sqjax.simulate(own_loop(), solver=solver).summary
    assert summary.status == 0
    np.testing.assert_allclose([*summary.x, summary.cost], by_scipy().y[:3, -1], rtol=1e-6)


@pytest.mark.parametrize("chosen", [diffrax.Kvaerno5(), diffrax.Bosh3()], ids=lambda one: type(one).__name__)
def test_a_chosen_solver_takes_the_paper_s_delay(chosen):
    # The critic differences a short window, which magnifies the error of a step some hundred times.
    loop = sqjax.closed_loop(
        sqjax.example("paper").replace({"simulation.duration": 1.0, "simulation.rtol": 1e-10})
    )
    ours, theirs = (sqjax.simulate(loop, solver=solver).summary for solver in (None, chosen))
    assert ours.steps != theirs.steps
    for name in ("cost", "critic", "gain", "peak_input", "min_margin"):
        np.testing.assert_allclose(getattr(theirs, name), getattr(ours, name), rtol=1e-6)


@pytest.mark.parametrize("solver", [diffrax.Euler(), diffrax.Tsit5, "Kvaerno5"], ids=str)
def test_another_solver_is_refused(solver):
    with pytest.raises(sqjax.InputError, match="solver: expected an adaptive Runge-Kutta"):
        sqjax.simulate(own_loop(), solver=solver)


def solve(loop, **options):
    term, y0, unpack = sqjax.ode(loop)
    steps = diffrax.PIDController(rtol=1e-10, atol=1e-12, jump_ts=[UNTIL])
    solution = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, DURATION, None, y0, stepsize_controller=steps, **options
    )
    return solution.ts[-1], unpack(solution.ys)


def test_diffeqsolve_takes_the_ode_with_its_adjoint_and_its_events():
    def cost(cubic):
        end = solve(own_loop(cubic=cubic), adjoint=diffrax.BacksolveAdjoint())[1]
        return end.cost[-1], end

    slope, end = jax.grad(cost, has_aux=True)(0.7)
    found = [*end.x[-1], end.cost[-1], end.weights["w"][-1], end.filter_state[-1, 0]]
    np.testing.assert_allclose(found, by_scipy().y[:, -1], rtol=1e-7)
    assert slope == pytest.approx(slope_by_scipy("cubic"), rel=1e-5)

    unpack = sqjax.ode(own_loop())[2]
    time, end = solve(own_loop(), event=diffrax.Event(lambda t, y, args, **_: unpack(y).x[0] < 0.5))
    assert time < DURATION and end.x[-1, 0] == pytest.approx(by_scipy().sol(time)[0], abs=1e-8)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"simulation": sqjax.Simulation(sample_time=0.1)}, "simulation.sample_time"),
        ({"learner": sqjax.PublishedLearner()}, "the learner updates"),
        ({"disturbance": sqjax.RandomDisturbance(0.1)}, "the disturbance is drawn"),
    ],
)
def test_a_loop_with_a_clock_is_no_ode(changes, cause):
    with pytest.raises(sqjax.InputError, match=f"has a clock.*{cause}"):
        sqjax.ode(dataclasses.replace(own_loop(), **changes))


def test_the_method_of_steps_by_diffeqsolve_is_the_engine_s_run():
    example = runpy.run_path(str(EXAMPLES / "method_of_steps.py"))

    loop = sqjax.closed_loop(sqjax.example("paper").replace({"simulation.duration": 1.0}))
    loop = eqx.tree_at(lambda it: it.exploration.until, loop, jnp.asarray(0.5))
    end, summary = example["solve"](loop), sqjax.simulate(loop).summary
    np.testing.assert_allclose([*end.x, end.cost], [*summary.x, summary.cost], rtol=1e-6)
    np.testing.assert_allclose(end.weights.critic, summary.critic, rtol=1e-6)
    term, y0, _ = sqjax.ode(loop)
    with pytest.raises(sqjax.InputError, match="give the past"):
        term.vf(0.0, y0, None)


class Follower(sqjax.AbstractLearner):
    """u = -wx, where w follows 2 + x^2 at a `speed`, and v follows w as fast."""

    speed: float

    def init(self, known):
        return sqjax.LearnerState({"w": jnp.zeros(1), "v": jnp.zeros(())})

    def gain(self, known, state):
        return state.weights["v"][None, None]

    def rate(self, known, state, now, past):
        w, v = state.weights["w"], state.weights["v"]
        return {"w": self.speed * (2 + now.x**2 - w), "v": self.speed * (w[0] - v) / 3}


def following(speed):
    return sqjax.ClosedLoop(sqjax.LinearPlant(1, 1, 1), sqjax.Cost(), Follower(speed), sqjax.Simulation(10.0))


@pytest.mark.parametrize("speed", [1e1, 1e2, 1e3, 1e4, 1e6, 1e9])
def test_a_stiff_weight_takes_about_the_steps_of_lsoda(speed):
    def rate(t, y):
        x, _, w, v = y
        return [x - v * x, x**2 * (1 + v**2) / 2, speed * (2 + x**2 - w), speed * (w - v) / 3]

    peer, truth = (
        solve_ivp(rate, (0, 10), [1, 0, 0, 0], method="LSODA", rtol=rtol, atol=1e-12)
        for rtol in (1e-7, 1e-11)
    )
    summary = sqjax.simulate(following(speed)).summary
    assert summary.status == 0 and summary.steps < 3 * len(peer.t)
    assert summary.cost == pytest.approx(truth.y[1, -1], rel=1e-6)


class LeastSquaresCritic(sqjax.AbstractLearner):
    """A least-squares critic on Bellman errors over a grid, for a plant whose value is x1^2 / 4 + x2^2 / 2.

    The plant is that of Vamvoudakis and Lewis (Automatica 46, 2010). With forgetting, the gain matrix grows
    until the critic is stiff.
    """

    def init(self, known):
        return sqjax.LearnerState((jnp.ones(3), jnp.ones(3), 100 * jnp.eye(3)))

    def act(self, known, state, t, x):
        return self.policy(state.weights[1], x)[None]

    @staticmethod
    def policy(actor, x):
        return -(jnp.cos(2 * x[0]) + 2) * (actor[1] * x[0] + 2 * actor[2] * x[1])

    @staticmethod
    def plant(t, x, u, parameters=None):
        g = jnp.cos(2 * x[0]) + 2
        return jnp.array([x[1] - x[0], -0.5 * x[0] - 0.5 * x[1] * (1 - g**2) + g * u[0]])

    def rate(self, known, state, now, past):
        critic, actor, gains = state.weights

        def bellman(x):
            u = self.policy(actor, x)
            regressor = jnp.array([[2 * x[0], 0], [x[1], x[0]], [0, 2 * x[1]]]) @ self.plant(0, x, u[None])
            return regressor, critic @ regressor + (x @ x + u**2) / 2

        grid = jnp.stack(jnp.meshgrid(*[jnp.linspace(-1, 1, 5)] * 2), axis=-1).reshape(-1, 2)
        regressors, errors = jax.vmap(bellman)(grid)
        weighted = regressors.T / (1 + jnp.sum(regressors**2, axis=1)) / len(grid)
        return (
            -1e3 * gains @ weighted @ errors,
            5 * (critic - actor),
            gains - 0.1 * gains @ weighted @ regressors @ gains,
        )


def test_an_actor_critic_takes_about_the_steps_of_lsoda():
    plant = sqjax.NonlinearPlant(LeastSquaresCritic.plant, [-1, -1], input_names=["u"])
    loop = sqjax.ClosedLoop(plant, sqjax.Cost(), LeastSquaresCritic(), sqjax.Simulation(30.0))
    term, y0, unpack = sqjax.ode(loop)
    field = jax.jit(lambda t, y: term.vf(t, y, None))
    jacobian = jax.jit(jax.jacfwd(field, 1))
    peer = solve_ivp(field, (0, 30), y0, method="LSODA", jac=jacobian, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(unpack(peer.y[:, -1]).weights[0], [0.25, 0, 0.5], atol=1e-6)
    summary = sqjax.simulate(loop).summary
    assert summary.status == 0 and summary.steps < 3 * len(peer.t)
    assert summary.cost == pytest.approx(float(unpack(peer.y[:, -1]).cost), rel=1e-5)
