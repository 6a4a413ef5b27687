"""What a run gives back, and what to tell the user about it."""

import dataclasses
from typing import Any, get_args

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from sqjax._control.causes import explained
from sqjax._engine.system import Failure

STATUS_NAMES = ("ok", "unsafe", "diverged", "solver-failed")
OK, UNSAFE, DIVERGED, SOLVER_FAILED = range(len(STATUS_NAMES))

# A run has learnt if, by its own estimate, its gain is this close to the optimum. The cost is stationary
# there, so it then errs by the order of the square.
LEARNT_WITHIN = 0.05
# An error contradicts its estimate if it is this many times as large. The estimate errs on the high side: on
# drawn plants the error passes 1.4 times it in about one run in a hundred.
_CONTRADICTS = 2.0
# A cost is far above the optimum past this many times it. A judgement: ordinary noise seldom costs as much.
FAR_ABOVE = 5.0
ENABLE_FLOAT64 = (
    'enable float64 with jax.config.update("jax_enable_x64", True) or JAX_ENABLE_X64=1 before building the '
    "loop, or loosen simulation.rtol to 1e-5"
)


def _unknown() -> Any:
    return eqx.field(default_factory=lambda: np.array(np.nan))


class Summary(eqx.Module):
    """One run's figures. A run that stopped early gives them up to `end_time`.

    Attributes:
        status: An index into `STATUS_NAMES`. The first failure is kept.
        cost: The integral of (x'Mx + u'Ru) / 2, or of a `RunningCost`, for the applied input.
        optimal_cost: x0'Px0 / 2, for the plant's first A; NaN for a `RunningCost`.
        peak_input: The largest |u_i| over all time.
        min_margin: The least margin over all time; inf with no safe set.
        violation_time: When the margin first reached 0; NaN if it never did.
        x: The last state.
        gain: The last K in u = -Kx. For another law, minus its Jacobian at the operating point.
        critic: The last Wc of the paper's learner; otherwise None.
        gain_error: |K - K*| / |K*| in the states' own sizes, for the last A; NaN for a `RunningCost`.
        gain_error_estimate: The learner's own estimate of `gain_error`, made without A; NaN if it makes none.
        excitation: How strongly the weakest direction of the learner's regressor was excited; or NaN.
        saturated_time: The time for which any input was at its limit.
        end_time: When the run ended.
        steps: The steps that the solver tried.
        failure: Why the run stopped early, as a code; 0 if it did not.
        tracking_error: The largest |Hx - r| at the end; NaN with no reference.
        filter_time: The time for which the filter changed the input; NaN for a barrier, or with no filter.
        unproven_time: The time for which the filter had no proof of safety; NaN if it does not tell.
    """

    status: Int[Array, "*batch"]
    cost: Float[Array, "*batch"]
    optimal_cost: Float[Array, "*batch"]
    peak_input: Float[Array, "*batch"]
    min_margin: Float[Array, "*batch"]
    violation_time: Float[Array, "*batch"]
    x: Float[Array, "*batch n"]
    gain: Float[Array, "*batch m n"]
    critic: Float[Array, "*batch p"] | None
    gain_error: Float[Array, "*batch"]
    gain_error_estimate: Float[Array, "*batch"]
    excitation: Float[Array, "*batch"]
    saturated_time: Float[Array, "*batch"]
    end_time: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    failure: Int[Array, "*batch"]
    tracking_error: Float[Array, "*batch"] = _unknown()
    filter_time: Float[Array, "*batch"] = _unknown()
    unproven_time: Float[Array, "*batch"] = _unknown()


class Series(eqx.Module):
    """A run at even times from 0 to its duration, NaN after it stopped.

    Attributes:
        u: The applied input: the sum of `u_actor`, `u_safety` and `u_exploration`, saturated.
        cost: The cost so far.
        critic: Wc, for the paper's learner.
        td_error: Its temporal-difference error.
        lyapunov: Its Lyapunov function, from Theorem 1.
    """

    t: Float[Array, "*batch time"]
    x: Float[Array, "*batch time n"]
    u: Float[Array, "*batch time m"]
    u_actor: Float[Array, "*batch time m"]
    u_safety: Float[Array, "*batch time m"]
    u_exploration: Float[Array, "*batch time m"]
    gain: Float[Array, "*batch time m n"]
    margin: Float[Array, "*batch time"]
    cost: Float[Array, "*batch time"]
    gain_error: Float[Array, "*batch time"]
    critic: Float[Array, "*batch time p"] | None
    td_error: Float[Array, "*batch time"] | None
    lyapunov: Float[Array, "*batch time"] | None


class Result(eqx.Module):
    """What `simulate` returns.

    Attributes:
        summary: The run's figures.
        series: The time series, if samples were asked for.
        diagnostics: `optimal_gain`, and what is particular to the learner.
    """

    summary: Summary
    series: Series | None
    diagnostics: dict[str, Array]


_DIMENSIONS = {"n": "state", "m": "input", "p": "weight", "time": "time"}


def dimensions(schema: type[Summary] | type[Series]) -> dict[str, tuple[str, ...]]:
    """The named dimensions of each field, from its annotation. Exports and stores are laid out by these."""
    arrays: dict[str, Any] = {
        one.name: (*get_args(one.type), one.type)[0] for one in dataclasses.fields(schema)
    }
    return {
        name: tuple(map(_DIMENSIONS.__getitem__, one.dim_str.split()[1:])) for name, one in arrays.items()
    }


def fields_of(part: Summary | Series | None) -> dict[str, Any]:
    return {} if part is None else {one.name: getattr(part, one.name) for one in dataclasses.fields(part)}


_CAUSES = {
    Failure.ESCAPED: "the state grew past 1e8 times its scale",
    Failure.NOT_FINITE: "the state, its rate, a weight or a constraint stopped being finite",
    Failure.STEP_TOO_SMALL: "no step was small enough; loosen simulation.rtol, or soften the gains",
    Failure.TOO_MANY_STEPS: "it needs more than simulation.max_steps steps; raise that, loosen "
    "simulation.rtol, or lengthen learner.window or simulation.sample_time",
    Failure.HISTORY_FULL: "one window holds more steps than the solver's history; shorten learner.window, "
    "or loosen simulation.rtol",
    Failure.PRECISION: f"simulation.rtol is finer than the arithmetic can meet; in float32, {ENABLE_FLOAT64}",
}


def has_not_learnt(summary: Summary) -> Bool[np.ndarray, "*batch"]:
    """By the learner's own estimate, which needs no true A. False where it makes none."""
    return np.asarray(summary.gain_error_estimate) > LEARNT_WITHIN


def is_misjudged(summary: Summary) -> Bool[np.ndarray, "*batch"]:
    """Whether the gain is wrong, and by far more than the learner says."""
    estimate = np.asarray(summary.gain_error_estimate)
    return np.asarray(summary.gain_error) > np.maximum(_CONTRADICTS * estimate, LEARNT_WITHIN)


def is_costly(summary: Summary) -> Bool[np.ndarray, "*batch"]:
    """False where the optimum is zero or is not known."""
    optimum = np.asarray(summary.optimal_cost)
    return (optimum > 0) & (np.asarray(summary.cost) > FAR_ABOVE * optimum)


def advice(result: Result) -> list[str]:
    """Warnings about one run, each with what to change."""
    summary, notes = result.summary, []
    if summary.status == UNSAFE:
        stopped = " and the run stopped there" if summary.failure == Failure.EXITED else ""
        notes.append(f"the state reached the boundary at t = {float(summary.violation_time):.6g}{stopped}")
    if summary.unproven_time > 0:
        why = explained(int(result.diagnostics.get("unproven_cause", 0))) or "`sqjax check` may tell why"
        notes.append(
            f"the run is not certified: for {float(summary.unproven_time):.6g} s the filter had no proof of "
            f"safety, and did the least harm that it could. {why}"
        )
    if is_contradicted := result.diagnostics.get("contradicted", 0):
        notes.append(
            "the data contradict every plant of the prior, so the controller kept to its last good gain. "
            "State any delay, lag or dead zone in [actuator], or widen the prior"
        )
    elif back := float(result.diagnostics.get("reverted_time", 0)):
        notes.append(
            f"the loop did worse under a learnt gain, so for {back:.6g} s the controller went back to its "
            "last good one. State any delay, lag or dead zone in [actuator]"
        )
    if cause := _CAUSES.get(Failure(int(summary.failure))):
        notes.append(f"the run stopped at t = {float(summary.end_time):.6g}: {cause}")
    if summary.failure == Failure.NONE and has_not_learnt(summary) and not is_contradicted:
        excitation = (
            "" if np.isnan(summary.excitation) else f", with an excitation of {float(summary.excitation):.2g}"
        )
        notes.append(
            f"the gain has not been learnt: its estimated error is {float(summary.gain_error_estimate):.2g}"
            f"{excitation}. Raise exploration.allowance, exploration.amplitude, exploration.until or "
            "simulation.duration, or add exploration.frequencies; if the plant keeps changing, set "
            "learner.forgetting"
        )
    if summary.failure == Failure.NONE and is_misjudged(summary):
        notes.append(
            f"the gain is {float(summary.gain_error):.0%} from the true plant's optimum, but the learner "
            f"estimates its error at {float(summary.gain_error_estimate):.1%}. Its model does not fit the "
            "data as it assumes: look for a plant.change, a nonlinearity, a disturbance or a wrong prior"
        )
    return notes
