"""The verdict on a scenario, without simulating it."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from sqjax._build.problem import open_problem
from sqjax._check.constraints import check_cbf, check_constraints
from sqjax._check.effort import judge_effort, judge_gain, needed_input, stated_input
from sqjax._check.estimation import judge_estimation, unidentifiable_entries
from sqjax._check.gauge import guarded_gauge
from sqjax._check.hardware import for_hardware
from sqjax._check.invariance import Objection, find_objection, how_to_widen, outside_prior
from sqjax._check.margins import loop_margins
from sqjax._check.nonlinear import judge_nonlinearity
from sqjax._check.own_parts import for_own_parts
from sqjax._check.prediction import held_guard
from sqjax._check.predictive import check_predictive, recommendation
from sqjax._check.report import CheckReport, GuardKind
from sqjax._check.sampling import allowed_drift, longest_for_gain, longest_for_guard
from sqjax._check.set_points import judge_set_points
from sqjax._errors import SqjaxWarning
from sqjax._invariance.ties import exceeds
from sqjax._scenario import Scenario
from sqjax._scenario.formulas import has_constraints
from sqjax._scenario.geometry import own_ellipsoid, own_faces
from sqjax._scenario.guard import choose_guard
from sqjax._scenario.linear import input_range, operating_point, prior_bounds, true_plants
from sqjax._scenario.schema import model_key, sensor_matrix

# A learner's gain is not known beforehand. Through a weak coupling, an unlimited input is taken to be at
# most this many times what the certificate needs and the scenario states. A judgement: more certifies less.
_INPUT_HEADROOM = 10
_NOT_IN_THE_LOOP = (
    "The verdict is for the designed ellipsoid, which this loop does not hold. `run` and the other commands "
    "add it; for `simulate` or `ode`, take sqjax.closed_loop(loop)."
)


def check(scenario: Any) -> CheckReport:
    """Tell, without simulating, whether the scenario's guard keeps the state in its safe set.

    The set is certified only if that is proven for the true plant and for every plant that the prior allows,
    within the input limit and under the worst disturbance of the stated size. For a nonlinear plant the
    proof is for its linear model, and the report says how far the plant departs from that. Of a loop's parts
    that are your own, it says what it cannot speak of.

    Args:
        scenario: A `ClosedLoop`, a scenario, or anything that `load_scenario` reads.

    Example:
        >>> import sqjax
        >>> sqjax.check(sqjax.example("paper")).certified
        True
    """
    lacks_guard = getattr(scenario, "guarded", True) is None  # only a loop has that field
    scenario, own = open_problem(scenario)
    report = for_hardware(_check(scenario), scenario)
    if "learner" not in own and (margins := loop_margins(scenario)) is not None:
        report = dataclasses.replace(
            report, gain_margin=margins.gain, phase_margin=margins.phase, delay_margin=margins.delay
        )
    if lacks_guard and report.guard == "inner-ellipsoid":
        report = dataclasses.replace(report, warnings=(*report.warnings, _NOT_IN_THE_LOOP))
    return for_own_parts(report, own, has_set=scenario.safe_set is not None or "safe_set" in own)


def _check(scenario: Scenario) -> CheckReport:
    if scenario.safety.looks_ahead:
        return check_predictive(scenario, _of_sensors(scenario))
    if scenario.safety.kind == "cbf":
        return check_cbf(scenario, _of_sensors(scenario))
    if has_constraints(scenario):
        unguarded = _unguarded(scenario) if _guard_kind(scenario, designed=False) == "none" else None
        return check_constraints(scenario, unguarded, _of_sensors(scenario))
    guard = choose_guard(scenario)
    S = own_ellipsoid(scenario) if guard.S is None else guard.S
    kind = _guard_kind(scenario, designed=guard.S is not None)
    designed, sample_time = kind == "inner-ellipsoid", scenario.simulation.sample_time
    objections, cautions, longest, needed, proven = [], [], np.inf, np.zeros(scenario.m), False

    if scenario.safe_set is not None:
        if kind == "none":
            objections.append(_unguarded(scenario))
        # Once guarded, a box with a prior gets an ellipsoid, so its faces would tell nothing.
        telling = kind != "none" or S is not None or prior_bounds(scenario).A is None
        gauge, needed = guarded_gauge(scenario, S), needed_input(scenario, S)
        input_bound = _INPUT_HEADROOM * (needed + stated_input(scenario, gauge))
        if telling and (objection := find_objection(scenario, S, input_bound)):
            objections.append(objection)
        if proven := not objections:
            objection, caution = judge_effort(scenario, gauge, needed)
            if objection is None and sample_time is None:
                objection = judge_gain(scenario, gauge, needed, designed=designed)
            objections += [objection] if objection else []
            cautions += [caution] if caution else []
        for sentence in outside_prior(scenario).values():
            if designed:
                objections.append(Objection(sentence, how_to_widen(scenario)))
            else:
                cautions.append(sentence)

    if sample_time is not None:
        too_long = f"simulation.sample_time = {sample_time:g} is too long"
        allowed = allowed_drift(designed=designed)
        for_guard = np.inf if kind == "none" else longest_for_guard(scenario, S, allowed)
        for_gain = longest_for_gain(scenario)
        longest = min(for_guard, for_gain / 2)
        held = held_guard(scenario, S, needed, designed=designed) if proven else None
        for_prediction = None if held is None else held.longest()
        longest = min(longest, for_prediction or np.inf)
        remedy = f"Use a sample time of {longest:.2g} or less."
        if exceeds(sample_time, for_guard):
            cause = f"between two samples the plant can carry the state out by over {allowed:.0%} of the set"
            objections.append(Objection(f"{too_long}: {cause}, and the guard cannot react.", remedy))
            cautions.append(f"{too_long} for the guard. {remedy}")
        elif held and (objection := held.objection(sample_time, for_prediction and longest)):
            objections.append(objection)
        if exceeds(sample_time, for_gain / 2):
            gain = "the optimal gain" if scenario.learner.gain is None else "learner.gain"
            cautions.append(f"{too_long}: {gain} is unstable when held for over {for_gain:g}. {remedy}")

    if kind != "none" and (objection := judge_estimation(scenario)):
        objections.append(objection)
    cautions += _of_sensors(scenario)

    nonlinear = judge_nonlinearity(scenario, S, needed, proven=proven)
    objections += nonlinear.objections
    cautions += [*nonlinear.cautions, *judge_set_points(scenario)]
    advice = [objection.advice for objection in objections]
    if objections and (other := recommendation(scenario)):
        advice.append(other)

    problems = [objection.problem for objection in objections]
    return CheckReport(
        certified=not objections,
        guard=kind,
        S=None if kind == "none" else S,
        boundary_point=next(
            (one.point + operating_point(scenario)[0] for one in objections if one.point is not None), None
        ),
        longest_sample_time=float(longest) if np.isfinite(longest) else None,
        needed_input=needed if proven else None,
        problems=(*guard.notes, *problems) if objections else (),
        advice=tuple(dict.fromkeys(advice)),
        warnings=tuple(cautions) if objections else (*guard.notes, *cautions),
        assumptions=(*nonlinear.assumptions, *_assumptions(scenario, kind)),
        departure=nonlinear.departure,
    )


def warn_if_uncertified(scenario: Scenario) -> bool:
    """Warn if the set is not certified, and of each of the report's own warnings. False in the first case."""
    if not (
        scenario.safe_set or scenario.simulation.sample_time or scenario.reference or model_key(scenario)
    ):
        return True
    # A predictive filter tells at each step whether it has a proof, so its start is not tried beforehand.
    looks_ahead = scenario.safety.looks_ahead
    report = (
        check_predictive(scenario, _of_sensors(scenario), try_start=False)
        if looks_ahead
        else _check(scenario)
    )
    report = for_hardware(report, scenario)
    if not report.certified and report.guard != "cbf":  # which tells at each step too
        message = " ".join(["the safe set is not certified.", *report.problems, *report.advice])
        warnings.warn(message, SqjaxWarning, stacklevel=2)
    for message in report.warnings:
        warnings.warn(message, SqjaxWarning, stacklevel=2)
    return report.certified


def _of_sensors(scenario: Scenario) -> list[str]:
    if not (unseen := unidentifiable_entries(scenario)):
        return []
    return [
        f"sensors.C: the outputs cannot tell apart the uncertain entries {', '.join(unseen)}, so the "
        "learnt gain may be wrong. Add a sensor, or make the bound 0 for the entries that fix the "
        "coordinates."
    ]


def _guard_kind(scenario: Scenario, *, designed: bool) -> GuardKind:
    if scenario.safe_set is None or scenario.safety.kind == "none" or scenario.safety.gain == 0:
        return "none"
    kind = scenario.safe_set.kind
    if kind == "ball" or kind == "ellipsoid":
        return kind
    return "inner-ellipsoid" if designed else "faces"


def _unguarded(scenario: Scenario) -> Objection:
    if scenario.safety.kind == "none":
        kind = "cbf" if has_constraints(scenario) else "safeguard"
        return Objection('safety.kind is "none", so nothing guards the set.', f'Use safety.kind = "{kind}".')
    return Objection(
        "safety.gain is 0, so nothing guards the set.", "Make safety.gain positive, or leave it out."
    )


def _assumptions(scenario: Scenario, kind: GuardKind) -> list[str]:
    if scenario.safe_set is None:
        return ["There is no [safe_set], so there is no limit to break."]
    prior, plants = prior_bounds(scenario), " or ".join(true_plants(scenario))
    if prior.A_error is not None:
        model = "A is within prior.A_error of prior.A, entry by entry"
        model += f", or is {plants}" if outside_prior(scenario) else ""
    else:
        model = f"A is exactly {plants}, which the check reads but the guard does not"
        if prior.A is not None:
            model += ". prior.A has no A_error, so it is a guess, and no other plant is covered"
    B = (
        "B is exact"
        if prior.B_error is not None and not prior.B_error.any()
        else "B is within prior.B_error of prior.B"
    )
    if prior.B_error is None:
        B = "B is no farther from prior.B than plant.B is"
    offset = "There is no constant offset" + " beyond prior.offset_error" * bool(prior.offset_error.any())
    found = [
        f"{'In the linear model' if model_key(scenario) else 'The plant is linear'}, {B}, and {model}.",
        offset
        + ", but for the stated one" * bool(prior.offset.any() or scenario.plant.offset is not None)
        + ".",
        "The input is unlimited."
        if np.isinf(input_range(scenario)).all()
        else "The input is delivered in full up to its limits.",
        "There is no disturbance."
        if scenario.disturbance is None
        else "The disturbance stays within disturbance.amplitude.",
        "The learner's own input stays within some 100 times the needed and the stated inputs. It need not "
        "stabilise the plant.",
    ]
    if scenario.simulation.sample_time is None:
        found.append("The whole state is measured exactly, and the input follows it continuously.")
    else:
        found.append(
            "The proof is for continuous control from exact states. What sampling and noise add is "
            "estimated, not proven: sweep simulation.seed and plant.x0 to measure a violation rate."
        )
    if sensor_matrix(scenario) is not None:
        found.append(
            "The state is estimated from the sensors, and the proof takes that estimate for the truth."
        )
    if kind == "faces" and np.linalg.matrix_rank(np.sign(own_faces(scenario)[0])) < scenario.n:
        found.append("The states that have no limit stay finite. The guard does not bound them.")
    if scenario.safety.kind == "kkt":
        found.append("The learnt drift may be wrong: the kkt filter's fallback safeguard holds the set.")
    return found
