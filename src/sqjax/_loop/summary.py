"""From one run's solution to its result. This may read the true A: nothing here reaches a learner."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from sqjax._control.filters.base import AbstractBarrierFilter
from sqjax._control.known import Known
from sqjax._control.learners.base import has_own_law
from sqjax._control.learners.q_function import q_matrix, to_critic
from sqjax._control.optimum import optimum, relative_error
from sqjax._engine.integrate import Solution
from sqjax._engine.system import Failure
from sqjax._loop.closed_loop import centre_of, true_model
from sqjax._loop.dynamics import AbstractDynamics
from sqjax._loop.result import DIVERGED, OK, SOLVER_FAILED, UNSAFE, Result, Series, Summary
from sqjax._numerics.algebra import greatest, quadratic, select, singular_values, solve
from sqjax._numerics.riccati import Regulator
from sqjax._plant.task import OperatingPoint

# Assumption 1 is judged on this many equal stretches of the run.
_STRETCHES = 10


def report(dynamics: AbstractDynamics, solution: Solution) -> Result:
    loop, tally, failure = dynamics.loop, solution.tally, solution.failure
    plant, policy, known = loop.plant, dynamics.policy, dynamics.policy.known
    n, m = known.B.shape
    point = centre_of(loop)
    model = true_model(loop)
    first = last = _optimum(known, model)
    if plant.change is not None:
        changed = plant.change.time < tally.t
        model = true_model(loop, changed)
        last, policy = _optimum(known, model), dynamics.policy_at({"change": changed})

    gain = dynamics.gain(policy, solution.flow, solution.held)
    diagnostics = {**dynamics.findings(policy, solution.flow, solution.held), "optimal_gain": last.K}
    critic = diagnostics.pop("critic", None)
    is_of_q = critic is not None and critic.shape == ((n + m + 1) * (n + m) // 2,)
    if is_of_q and not has_own_law(policy.learner):
        A, B = model[:, :n], model[:, n:-1]
        true = dataclasses.replace(known, B=B)
        diagnostics["ideal_critic"] = to_critic(q_matrix(true, last.P, A.T @ last.P + last.P @ A))
        diagnostics["ideal_actor"] = -solve(known.cost.R, B.T @ last.P).T
    if plant.change is not None:
        diagnostics["first_optimal_gain"] = first.K
    if (efforts := solution.flow.rest.efforts) is not None:
        diagnostics |= {"exploration_cost": efforts[0], "safety_cost": efforts[1]}
    if (flowing := dynamics.flowing_state(solution.flow, solution.held)) is not None:
        diagnostics["filter_state"] = flowing
    series = None
    if solution.series is not None:
        series, more = _series(dynamics, solution.series, point, first, last, diagnostics.get("ideal_critic"))
        diagnostics |= more

    optimal_cost, tracking_error = quadratic(first.P, plant.x0 - point.x) / 2, jnp.full((), jnp.nan)
    if (servo := policy.servo) is not None and dynamics.goals is not None:
        reference, goals = servo.reference, dynamics.goals.first
        begun = reference.times < loop.simulation.duration
        # Each set point is taken to be reached before the next one begins.
        stations = jnp.vstack([plant.x0 - point.x, goals[:, :n]])
        stations = stations.at[1].set(jnp.where(reference.times[0] > 0, stations[1], stations[0]))
        legs = jax.vmap(lambda leg: quadratic(first.P, leg) / 2)(jnp.diff(stations, axis=0))
        optimal_cost = jnp.sum(jnp.where(jnp.append(True, begun), legs, 0))
        r, _ = servo.set_point(begun & (reference.times <= tally.t))
        tracking_error = greatest(jnp.abs(reference.output @ solution.flow.x - r), 0)
        diagnostics["steady_states"] = goals[1:, :n] + point.x
        diagnostics["steady_inputs"] = goals[1:, n:] + point.u
        diagnostics["set_point_gauge"] = jax.vmap(lambda goal: servo.gauge(known, goal))(goals[1:]) * begun

    peak = tally.peak
    if known.rig.limits is not None:
        # A polynomial through the corner where an input saturates passes the limit; the input does not.
        peak = jnp.minimum(peak, greatest(jnp.abs(jnp.stack(known.rig.limits) + point.u).ravel(), 0))
    unsafe = tally.exit >= 0
    diverged = (failure == Failure.ESCAPED) | (failure == Failure.NOT_FINITE)
    status = jnp.select([unsafe, diverged, failure != Failure.NONE], [UNSAFE, DIVERGED, SOLVER_FAILED], OK)
    unknown = jnp.full((), jnp.nan)
    end_time = jnp.where(failure == Failure.EXITED, tally.exit_time, tally.t)
    is_quadratic = known.rig.running_cost is None  # otherwise the optimum is not that of a Riccati equation
    filter_time, unproven_time = dynamics.marked_times(solution.held, tally, end_time)
    summary = Summary(
        status=status.astype(jnp.int32),
        cost=solution.flow.rest.cost,
        optimal_cost=optimal_cost if is_quadratic else unknown,
        peak_input=peak,
        min_margin=jnp.full((), jnp.inf) if loop.safe_set is None else 0 - tally.exit,
        violation_time=jnp.where(unsafe, tally.exit_time, jnp.nan),
        x=solution.flow.x + point.x,
        gain=gain,
        critic=critic,
        gain_error=relative_error(known, gain, diagnostics["optimal_gain"]) if is_quadratic else unknown,
        gain_error_estimate=diagnostics.pop("gain_error_estimate", unknown),
        excitation=diagnostics.pop("excitation", unknown),
        saturated_time=tally.excess_time,
        end_time=end_time,
        steps=solution.steps,
        failure=failure,
        tracking_error=tracking_error,
        filter_time=filter_time,
        unproven_time=unproven_time,
    )
    return Result(summary, series, diagnostics)


def _optimum(known: Known, model: Array) -> Regulator:
    """The gain that is aimed at, and the least cost of any input, held or not."""
    continuous = optimum(known, model, held=False)
    return continuous._replace(K=optimum(known, model).K) if known.rig.held else continuous


def _series(
    dynamics: AbstractDynamics,
    saved: PyTree,
    point: OperatingPoint,
    first: Regulator,
    last: Regulator,
    ideal_critic: Array | None,
) -> tuple[Series, dict[str, Array]]:
    loop, policy = dynamics.loop, dynamics.policy
    t = jnp.linspace(0, loop.simulation.duration, len(saved["x"]))
    # Derived values are computed from zeros where the run has stopped, to keep NaN out of their gradients.
    stopped = jnp.isnan(saved["cost"])
    x, gain, own = jax.tree.map(jnp.nan_to_num, (saved["x"], saved["gain"], saved["learner"]))

    def derive(t: Array, x: Array, gain: Array, critic: Array | None) -> PyTree:
        optimal, P = first if loop.plant.change is None else select(t < loop.plant.change.time, first, last)
        lyapunov, safe_set = None, policy.known.rig.safe_set
        if ideal_critic is not None and critic is not None:
            lyapunov = (
                quadratic(P, x) + jnp.sum((ideal_critic - critic) ** 2) + jnp.sum((gain - optimal) ** 2)
            ) / 2
            if isinstance(policy.safety, AbstractBarrierFilter) and policy.safety.guard is not None:
                lyapunov += policy.safety.gain * policy.safety.guard.at(t).value(x)
        margin = jnp.full((), jnp.inf) if safe_set is None else safe_set.at(t).margin(x)
        return margin, relative_error(policy.known, gain, optimal), lyapunov

    derived = jax.vmap(derive)(t, x, gain, own.get("critic"))
    margin, gain_error, lyapunov = jax.tree.map(lambda values: jnp.where(stopped, jnp.nan, values), derived)
    has_optimum = (policy.known.rig.running_cost is None) & jnp.all(jnp.isfinite(saved["gain"]), axis=(1, 2))
    extra, action = dict(saved["learner"]), saved["action"]
    if saved["filter"] is not None:
        extra["filter_states"] = saved["filter"]
    if saved["delivered"] is not None:
        extra["u_delivered"] = saved["delivered"] + point.u
    series = Series(
        t=t,
        x=saved["x"] + point.x,
        u=action.u + point.u,
        u_actor=action.actor + point.u,
        u_safety=action.safety,
        u_exploration=action.exploration,
        gain=saved["gain"],
        margin=margin,
        cost=saved["cost"],
        gain_error=jnp.where(has_optimum, gain_error, jnp.nan),
        critic=extra.pop("critic", None),
        td_error=extra.pop("td_error", None),
        lyapunov=lyapunov,
    )
    if extra.pop("regressor", None) is not None:
        extra |= _excitation(jax.lax.stop_gradient(own["regressor"]))
    return series, extra


def _excitation(regressor: Float[Array, "time p"]) -> dict[str, Array]:
    """Assumption 1: the least eigenvalue of the regressor's mean outer product, overall and by stretches."""

    def weakest(part: Array) -> Array:
        return singular_values(part.T @ part / max(len(part), 1))[-1]

    each = len(regressor) // _STRETCHES
    stretches = regressor[: each * _STRETCHES].reshape(_STRETCHES, each, regressor.shape[1])
    return {"excitation": weakest(regressor), "excitation_by_tenth": jax.vmap(weakest)(stretches)}
