"""What a run's figures mean for its scenario: a biased learner, a set point that was missed, a high cost."""

from typing import NamedTuple

import numpy as np

from sqjax._run.record import RunData
from sqjax._run.singularity import singular_rate_warnings
from sqjax._scenario.linear import operating_point, start, true_plants
from sqjax._scenario.schema import model_key

# Judgements: lower thresholds would warn of runs that are fine.
_COSTLY = 2.0  # a cost above this many times the optimum is explained, and warned of if it can be avoided
_MISSED = 0.05  # a set point, or the optimal gain, is missed by more than this share


class CostCause(NamedTuple):
    text: str
    is_avoidable: bool  # whether a setting is at fault, and not the noise or a disturbance


def scenario_advice(run: RunData, *, reach: float, not_learnt: bool, costly: bool) -> list[str]:
    """Warnings. `reach` is the share of the way to a limit that a target may go."""
    scenario, notes = run.scenario, singular_rate_warnings(run)
    prior_b = scenario.prior is not None and scenario.prior.B is not None
    if (
        not_learnt
        and scenario.learner.kind == "policy-iteration"
        and (scenario.noise or scenario.disturbance)
    ):
        notes.append('policy-iteration is biased by noise and disturbances; learner.kind = "identify" is not')
    if not_learnt and "q_matrix" in run.diagnostics and (scenario.noise or scenario.disturbance or prior_b):
        notes.append(
            'value-iteration is biased by noise, disturbances and a wrong B; learner.kind = "identify" is not'
        )
    notes += _of_methods(run)
    if (reference := scenario.reference) is not None:
        beyond = np.flatnonzero(~(np.atleast_1d(run.diagnostics.set_point_gauge) <= reach))
        notes += [
            f"reference.values[{step}] cannot be reached within the limits and the guarded set: its steady "
            f"state lies at {run.diagnostics.set_point_gauge[step]:.0%} of the way to them, and the target "
            f"stops at {reach:.0%}"
            for step in beyond
            if not any(told.startswith(f"reference.values[{step}]") for told in run.warnings)
        ]
        H, (centre, _) = reference.output, operating_point(scenario)
        way = np.abs(np.vstack([H @ start(scenario), reference.values - H @ centre])).max()
        if run.summary.status == "ok" and not beyond.size and run.summary.tracking_error > _MISSED * way > 0:
            notes.append(
                f"reference.values: the output ends {run.summary.tracking_error:.3g} from its set point. "
                "Either it has not settled, or no steady state within the limits gives that value under "
                "the load that acts"
            )
    if (found := explain_cost(run)) and (costly or found.is_avoidable):
        notes.append(found.text)
    return notes


def _of_methods(run: RunData) -> list[str]:
    diagnostics = run.diagnostics
    if diagnostics.get("bellman_error", 0) > _MISSED and run.summary.status == "ok":
        return [
            f"learner.basis: the Bellman error ends at {diagnostics.bellman_error:.0%} of the running cost, "
            "so the value has not been found. Add functions to the basis, or shorten learner.reach"
        ]
    if diagnostics.get("first_gain_stabilises", True):
        return []
    # A run may diverge before its data can tell, so the true plant has the last word.
    A, B, _ = next(iter(true_plants(run.scenario).values()))
    poles = np.linalg.eigvals(A + B @ np.reshape(run.settings["learner.actor0"], B.shape).T)
    if np.real(poles).max() < -1e-9 * np.abs(poles).max():
        return []
    return [
        "learner.actor0: policy iteration has no stabilising first gain, so it cannot start. Give one as "
        'learner.actor0 = -K\', or a [prior] whose optimal gain will do; or use "value-iteration", '
        "which needs none"
    ]


def explain_cost(run: RunData) -> CostCause | None:
    """Under the optimal gain, u = -Kx + v costs the integral of v'Rv / 2 more than the optimum."""
    scenario, summary, diagnostics = run.scenario, run.summary, run.diagnostics
    if (
        "safety_cost" not in diagnostics
        or summary.end_time < scenario.simulation.duration * (1 - 1e-9)
        or not 0 < _COSTLY * summary.optimal_cost < summary.cost
    ):
        return None
    rest = summary.cost - summary.optimal_cost - diagnostics.exploration_cost - diagnostics.safety_cost
    present = {
        "the noise": scenario.noise is not None and np.any(scenario.noise.std),
        "the disturbance": scenario.disturbance is not None or "disturbance" in run.own,
        "the offset": scenario.plant.offset is not None and np.any(scenario.plant.offset),
    }
    is_calm = not any(present.values())
    present["the plant's nonlinearity"] = model_key(scenario) is not None
    said = f"the cost is {summary.cost / summary.optimal_cost:.3g} times the optimum, mostly because of"
    if diagnostics.exploration_cost >= max(diagnostics.safety_cost, rest):
        remedy = (
            "lower exploration.amplitude, or end it sooner with exploration.until or exploration.tolerance"
        )
        text = f"{said} the exploration ({diagnostics.exploration_cost:.3g}): {remedy}"
        return CostCause(text, is_calm or scenario.exploration.amplitude is not None)
    if diagnostics.safety_cost >= rest:
        remedy = "lower safety.gain" if scenario.safety.takes("gain") else "the limits bind"
        if summary.gain_error > _MISSED:
            remedy = "it had to do the work of a gain that is not optimal"
        text = f"{said} the safety filter ({diagnostics.safety_cost:.3g}): {remedy}"
        return CostCause(text, is_calm or scenario.safety.gain is not None)
    left_out = " or ".join(name for name, is_present in present.items() if is_present)
    causes = [f"{left_out}, which the optimum leaves out"] * bool(left_out)
    if summary.saturated_time > 0:
        causes.insert(0, "the input's limit")
    if not causes or "learner" in run.own or not scenario.learner.traits.reads_plant:
        causes.insert(0, "a gain that was not optimal")
    return CostCause(f"{said} {', or '.join(causes)}", is_calm and scenario.learner.traits.learns)
