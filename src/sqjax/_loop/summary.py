"""From one run's solution to its result. This may read the true A: nothing here reaches a learner."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from sqjax._control.filters.base import AbstractBarrierFilter
from sqjax._control.learners.fixed import optimal_value
from sqjax._control.learners.q_function import q_matrix, to_critic
from sqjax._engine.integrate import Solution
from sqjax._engine.system import Failure
from sqjax._loop.dynamics import AbstractDynamics
from sqjax._loop.result import DIVERGED, OK, SOLVER_FAILED, UNSAFE, Result, Series, Summary
from sqjax._numerics.algebra import divide, norm, quadratic

# Assumption 1 is judged on this many equal stretches of the run.
_STRETCHES = 10


def report(dynamics: AbstractDynamics, solution: Solution) -> Result:
    loop, tally, failure = dynamics.loop, solution.tally, solution.failure
    plant, policy = loop.plant, dynamics.policy
    known = policy.known
    A = plant.linearise()[0]
    first = last = optimal_value(known, A)
    if plant.change is not None:
        changed = plant.change.time < tally.t
        A = plant.linearise(changed)[0]
        last, policy = optimal_value(known, A), dynamics.policy_at({"change": changed})

    state = dynamics.learner_state(solution.flow, solution.held)
    gain = policy.learner.gain(known, state)
    diagnostics = {**policy.learner.report(known, state), "optimal_gain": known.steer @ last}
    critic = diagnostics.pop("critic", None)
    if critic is not None and critic.shape == ((sum(known.B.shape) + 1) * sum(known.B.shape) // 2,):
        diagnostics["ideal_critic"] = to_critic(q_matrix(known, last, A.T @ last + last @ A))
        diagnostics["ideal_actor"] = -diagnostics["optimal_gain"].T
    if plant.change is not None:
        diagnostics["first_optimal_gain"] = known.steer @ first
    series = None
    if solution.series is not None:
        series, more = _series(dynamics, solution.series, first, last, diagnostics.get("ideal_critic"))
        diagnostics |= more

    unsafe = tally.exit >= 0
    diverged = (failure == Failure.ESCAPED) | (failure == Failure.NOT_FINITE)
    status = jnp.select([unsafe, diverged, failure != Failure.NONE], [UNSAFE, DIVERGED, SOLVER_FAILED], OK)
    unknown = jnp.full((), jnp.nan)
    summary = Summary(
        status=status.astype(jnp.int32),
        cost=solution.flow.rest.cost,
        optimal_cost=quadratic(first, plant.x0) / 2,
        # A polynomial through the corner where an input saturates passes the limit; the input does not.
        peak_input=tally.peak
        if plant.input_limit is None
        else jnp.minimum(tally.peak, plant.input_limit.max()),
        min_margin=jnp.full((), jnp.inf) if loop.safe_set is None else 0 - tally.exit,
        violation_time=jnp.where(unsafe, tally.exit_time, jnp.nan),
        x=solution.flow.x,
        gain=gain,
        critic=critic,
        gain_error=_gain_error(gain, diagnostics["optimal_gain"]),
        gain_error_estimate=diagnostics.pop("gain_error_estimate", unknown),
        excitation=diagnostics.pop("excitation", unknown),
        saturated_time=tally.excess_time,
        end_time=jnp.where(failure == Failure.EXITED, tally.exit_time, tally.t),
        steps=solution.steps,
        failure=failure,
    )
    return Result(summary, series, diagnostics)


def _gain_error(gain: Float[Array, "m n"], optimal: Float[Array, "m n"]) -> Float[Array, ""]:
    """Relative, unless the optimal gain is zero."""
    return divide(norm(gain - optimal), norm(optimal), otherwise=norm(gain))


def _series(
    dynamics: AbstractDynamics, saved: PyTree, first: Array, last: Array, ideal_critic: Array | None
) -> tuple[Series, dict[str, Array]]:
    loop, policy = dynamics.loop, dynamics.policy
    t = jnp.linspace(0, loop.simulation.duration, len(saved["x"]))
    # Derived values are computed from zeros where the run has stopped, to keep NaN out of their gradients.
    stopped = jnp.isnan(saved["cost"])
    x, gain, own = jax.tree.map(jnp.nan_to_num, (saved["x"], saved["gain"], saved["learner"]))

    def derive(t: Array, x: Array, gain: Array, critic: Array | None) -> PyTree:
        P = first if loop.plant.change is None else jnp.where(t < loop.plant.change.time, first, last)
        optimal, lyapunov = policy.known.steer @ P, None
        if ideal_critic is not None and critic is not None:
            lyapunov = (
                quadratic(P, x) + jnp.sum((ideal_critic - critic) ** 2) + jnp.sum((gain - optimal) ** 2)
            ) / 2
            if isinstance(policy.safety, AbstractBarrierFilter) and policy.safety.guard is not None:
                lyapunov += policy.safety.gain * policy.safety.guard.value(x)
        margin = jnp.full((), jnp.inf) if loop.safe_set is None else loop.safe_set.margin(x)
        return margin, _gain_error(gain, optimal), lyapunov

    derived = jax.vmap(derive)(t, x, gain, own.get("critic"))
    margin, gain_error, lyapunov = jax.tree.map(lambda values: jnp.where(stopped, jnp.nan, values), derived)
    extra, action = dict(saved["learner"]), saved["action"]
    series = Series(
        t=t,
        x=saved["x"],
        u=action.u,
        u_actor=action.actor,
        u_safety=action.safety,
        u_exploration=action.exploration,
        gain=saved["gain"],
        margin=margin,
        cost=saved["cost"],
        gain_error=gain_error,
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
        return jnp.maximum(jnp.linalg.eigvalsh(part.T @ part / max(len(part), 1))[0], 0)

    each = len(regressor) // _STRETCHES
    stretches = regressor[: each * _STRETCHES].reshape(_STRETCHES, each, regressor.shape[1])
    return {"excitation": weakest(regressor), "excitation_by_tenth": jax.vmap(weakest)(stretches)}
