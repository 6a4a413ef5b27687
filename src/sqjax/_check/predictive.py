"""The verdict on a filter that looks ahead: whether its own first plan is proven for the whole prior."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from sqjax._check.estimation import has_hidden_states
from sqjax._check.hardware import is_ideal
from sqjax._check.invariance import Objection, outside_prior
from sqjax._check.nonlinear import follow_plan, judge_nonlinearity
from sqjax._check.report import CheckReport
from sqjax._check.set_points import judge_set_points
from sqjax._control.causes import explained
from sqjax._control.filters.predictive.assumptions import RISK, START
from sqjax._invariance.viability import can_be_saved
from sqjax._scenario import Scenario
from sqjax._scenario.geometry import format_point, has_faces, own_faces
from sqjax._scenario.linear import input_range, operating_point, prior_bounds, start, true_plants
from sqjax._scenario.schema import readings_of_state

# Each sensor's first reading is also tried this many standard deviations off, which 0.3% of readings are.
_MISREAD = 3.0
# The edge of the certified starts is found to 2^-_BISECTIONS of the way, under 1%. Each costs a plan.
_BISECTIONS = 7

Start = Float[np.ndarray, " n"]


def check_predictive(scenario: Scenario, cautions: list[str], *, try_start: bool = True) -> CheckReport:
    """Without `try_start`, only the proof's premises are checked, for which nothing is compiled."""
    nonlinear = judge_nonlinearity(scenario, None, np.zeros(scenario.m), proven=False)
    objections, savable = [*_wrong_premises(scenario), *nonlinear.objections], None
    if try_start:
        is_certified, departure = start_test(scenario), nonlinear.departure
        is_proven, breach = is_certified(scenario.plant.x0), None
        if departure is not None and departure.any():
            breach = _first_breach(scenario)
            savable = True if breach is None else False if _is_lost(scenario, departure) else None
        elif not is_proven:
            savable = _can_be_saved(scenario)
        savable = None if savable and not is_ideal(scenario) else savable  # it was found with no actuator
        if not is_proven:
            objections.append(_unproven_start(scenario, is_certified, savable))
        elif breach is not None:
            problem = f"The first plan is proven for the linear model, but under it the plant {breach}."
            advice = "Start nearer, or state what the linear model leaves out as a [disturbance]."
            objections.append(Objection(problem, advice))
    return CheckReport(
        certified=not objections,
        guard="predictive",
        S=None,
        boundary_point=None,
        longest_sample_time=None,
        savable=savable if objections else True,
        problems=tuple(objection.problem for objection in objections),
        advice=tuple(dict.fromkeys(objection.advice for objection in objections)),
        warnings=(*cautions, *nonlinear.cautions, *judge_set_points(scenario)),
        assumptions=(*nonlinear.assumptions, *_assumptions(scenario)),
        departure=nonlinear.departure,
    )


def _wrong_premises(scenario: Scenario) -> list[Objection]:
    found = [
        Objection(sentence, "Correct the prior, or widen its bounds.")
        for sentence in outside_prior(scenario).values()
    ]
    if len(true_plants(scenario)) > 1:
        problem = "The proof is for a plant that stays the same, and plant.change alters it."
        found.append(Objection(problem, "Sweep plant.change.time to measure how the filter copes."))
    return found


def recommendation(scenario: Scenario) -> str | None:
    """For a box or a polytope that a barrier guards, and whose prior has bounds."""
    bounds = prior_bounds(scenario)
    if (
        not has_faces(scenario)
        or scenario.safety.looks_ahead
        or bounds.A_error is None
        or bounds.B_error is None
    ):
        return None
    clock = ", with a simulation.sample_time" if scenario.simulation.sample_time is None else ""
    return f'Try safety.kind = "predictive"{clock}: it uses far more of the set, and suits long samples.'


def start_test(scenario: Scenario) -> Callable[[Start], bool]:
    """A function that tells whether the first plan from a start, in the plant's coordinates, is proven."""
    plan, sensors = _planner(scenario), _sensor_count(scenario)
    off = _MISREAD * np.eye(sensors) * (0.0 if scenario.noise is None else scenario.noise.std)
    errors = [np.zeros(sensors), *(sign * row for row in off if row.any() for sign in (1, -1))]
    return lambda x0: all(plan(np.array(x0, float), error).is_proven for error in errors)


def _planner(scenario: Scenario) -> Callable[[np.ndarray, np.ndarray], Any]:
    from sqjax._runtime.first_step import make_planner  # which imports JAX

    return make_planner(scenario)


def _sensor_count(scenario: Scenario) -> int:
    return len(readings_of_state(scenario))


def _first_breach(scenario: Scenario) -> str | None:
    plan = _planner(scenario)(np.array(scenario.plant.x0, float), np.zeros(_sensor_count(scenario)))

    def law(k: int, x: np.ndarray) -> np.ndarray:
        return plan.first if k == 0 else plan.aims[min(k, len(plan.aims) - 1)] - plan.K @ x

    return follow_plan(scenario, law, float(plan.hold))


def certified_share(is_certified: Callable[[Start], bool], centre: Start, end: Start) -> float:
    """How far starts are certified on the way from `centre`, which is, to `end`, which is not."""
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if is_certified(centre + middle * (end - centre)) else (low, middle)
    return low


def _is_lost(scenario: Scenario, departure: Float[np.ndarray, " n"]) -> bool:
    """Whether the linear model is lost even if the plant's whole departure from it should help."""
    helps = np.diag(departure)[:, departure > 0]
    return bool(np.isfinite(departure).all()) and _can_be_saved(scenario, helps) is False


def _can_be_saved(scenario: Scenario, helps: Float[np.ndarray, "n k"] | None = None) -> bool | None:
    """For the linear model, with each column of `helps` as a further input within ±1."""
    assert scenario.simulation.sample_time is not None
    (A, B, offset), (lower, upper) = next(iter(true_plants(scenario).values())), input_range(scenario)
    helps = B[:, :0] if helps is None else helps
    ones = np.ones(helps.shape[1])
    return can_be_saved(
        np.column_stack([A, B, helps, offset]),
        own_faces(scenario)[0],
        (np.r_[lower, -ones], np.r_[upper, ones]),
        start(scenario),
        sample_time=scenario.simulation.sample_time,
        duration=scenario.simulation.duration,
    )


def _unproven_start(
    scenario: Scenario, is_certified: Callable[[Start], bool], savable: bool | None
) -> Objection:
    centre, x0 = operating_point(scenario)[0], scenario.plant.x0
    undisturbed = "" if scenario.disturbance is None else ", if there were no disturbance"
    verdict = {
        True: f"A controller that knew the plant could keep the limits from plant.x0{undisturbed}.",
        False: "At this sample time no controller could keep the limits from plant.x0, even given the plant.",
        None: "Whether any controller could keep the limits from plant.x0 is not settled.",
    }[savable]
    if is_certified(centre):
        nearer = centre + 0.95 * certified_share(is_certified, centre, x0) * (x0 - centre)
        cause = f"No first plan was found that is safe for every plant of the prior. {verdict}"
        more = "raise the input's limits" if savable is False else "narrow the prior"
        return Objection(cause, f"Start nearer, such as at {format_point(nearer)}, or {more}.")
    if has_hidden_states(scenario):
        C, names = readings_of_state(scenario), scenario._state_names
        hidden = ", ".join(name for name, column in zip(names, C.T, strict=True) if not column.any())
        cause = (
            f"One sample does not tell the states that sensors.C leaves out{hidden and f' ({hidden})'}, so "
            "the first plan has no proof."
        )
        advice = (
            "Add sensors for them; or run it: `unproven_time` tells how long the estimate took to settle "
            "enough for a proof, and the run's warning what held that up."
        )
        return Objection(f"{cause} {verdict}", advice)
    doubts = {
        "the prior's bounds": True,
        "the disturbance": scenario.disturbance,
        "the noise": scenario.noise,
        "the actuator": not is_ideal(scenario),
    }
    named = " and ".join(name for name, stated in doubts.items() if stated)
    cause = f"Even from the operating point, no plan was found that is safe against {named}."
    why = explained(int(_planner(scenario)(np.array(centre, float), np.zeros(_sensor_count(scenario))).cause))
    return Objection(
        " ".join(filter(None, [cause, verdict, why])),
        "Narrow the prior, with 0 for the entries that are known, or shorten simulation.sample_time. The run "
        "may still be safe: the filter has a proof once it has learnt enough, as `unproven_time` tells.",
    )


def _assumptions(scenario: Scenario) -> list[str]:
    simulation, pushes = scenario.simulation, scenario.disturbance
    is_disturbed = pushes is not None and np.any(pushes.amplitude)
    found = [
        "The plant's linear model is constant, and within the prior's bounds.",
        "The input is held for simulation.sample_time, within its limits.",
        "There is no disturbance."
        if scenario.disturbance is None
        else "The disturbance is any signal within ±disturbance.amplitude, in each state.",
        "The first plan is proven for the whole prior, at all times, between the samples too. The filter "
        "leaves it only for one that is proven for "
        + (
            "every plant and state that the readings leave possible."
            if is_disturbed
            else "the observer's bounds, which must hold the true plant and state."
        ),
    ]
    if has_hidden_states(scenario):
        found.append(f"A state that no sensor gives starts within its limits, or {START:g} times its scale.")
    if scenario.noise is not None and np.any(scenario.noise.std):
        assert simulation.sample_time is not None
        found.append(
            "The noise is white and Gaussian, of at most noise.std. The probability that it passes a bound "
            f"of the proof at any of the run's {round(simulation.duration / simulation.sample_time):,} "
            f"samples is at most {RISK:.2%}. The first reading is tried {_MISREAD:g} standard "
            "deviations off, and one farther off may leave no proof."
        )
    return found
