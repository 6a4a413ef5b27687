"""What can be told beforehand of a set from formulas, and of the barrier QP. Neither has a certificate."""

import numpy as np

from sqjax._check.invariance import Objection, outside_prior
from sqjax._check.nonlinear import outside_ranges
from sqjax._check.report import CheckReport, GuardKind
from sqjax._check.set_points import judge_set_points
from sqjax._scenario import Scenario
from sqjax._scenario.formulas import CONSTRAINTS, constraints_at
from sqjax._scenario.linear import operating_point, prior_bounds, start, true_plants
from sqjax._scenario.nonlinear import model_of
from sqjax._scenario.schema import model_key, parameters_of, ranges_of

_PROBES = 16
# The input is tried over this share of the state's size. A change of h below the second share of that which
# a state's own move gives is what central differences leave of zero.
_STEP, _NO_EFFECT = 1e-5, 1e-6
_MEASURE = "Sweep plant.x0 and simulation.seed to measure a violation rate."


def check_constraints(scenario: Scenario, unguarded: Objection | None, cautions: list[str]) -> CheckReport:
    """Under the safeguard, or with no guard."""
    objections = [unguarded] if unguarded else []
    if not unguarded and (idle := _out_of_reach(scenario)):
        problem = f"The input does not act directly on {', '.join(idle)}, so the safeguard cannot hold that."
        objections.append(Objection(problem, 'Use safety.kind = "cbf", which takes any relative degree.'))
    general = Objection("There is no proof beforehand for a set that is given by formulas.", _MEASURE)
    guard = "none" if unguarded else "constraints"
    return _report(guard, objections or [general], [*cautions, *judge_set_points(scenario)], [])


def check_cbf(scenario: Scenario, cautions: list[str]) -> CheckReport:
    """Its warnings are the reasons for which a run's `unproven_time` would mislead, or tell nothing."""
    bounds, assumptions = prior_bounds(scenario), []
    if scenario.learner.traits.reads_plant:
        assumptions.append('The filter is given the true plant, as learner.kind = "lqr" is a yardstick.')
    elif bounds.A_error is None or bounds.B_error is None:
        cautions.append(
            'safety.kind = "cbf" acts on a model that has no bounds, so it proves nothing, and may fail '
            "before that model is learnt. Give prior.A and prior.A_error, or prior.parameters."
        )
    else:
        cautions += outside_ranges(scenario) if ranges_of(scenario) else outside_prior(scenario).values()
        assumptions.append("The plant is within the prior's bounds.")
        if model_key(scenario) and not ranges_of(scenario):
            cautions.append(
                'safety.kind = "cbf" is told only the linear model of a nonlinear plant, so its proofs are '
                "for that. Give prior.parameters, and it uses the equations."
            )
        if len(true_plants(scenario)) > 1:
            cautions.append(
                'plant.change: safety.kind = "cbf" takes the plant to be constant, and narrows its bounds to '
                "what it has learnt, so unproven_time tells nothing after the change."
            )
    if scenario.simulation.sample_time is not None:
        assumptions.append("What sampling and noise add is allowed for by estimates, which are no proof.")
    objection = Objection(
        "The barrier QP keeps the set only while it is feasible, which cannot be told beforehand.",
        "Run it, and see that unproven_time is 0. If it is not, a higher safety.rate mends a start that "
        "moves towards a limit too fast, and a lower one brakes sooner, with less input.",
    )
    return _report("cbf", [objection], [*cautions, *judge_set_points(scenario)], assumptions)


def _report(
    guard: GuardKind, objections: list[Objection], cautions: list[str], assumptions: list[str]
) -> CheckReport:
    return CheckReport(
        certified=False,
        guard=guard,
        S=None,
        boundary_point=None,
        longest_sample_time=None,
        problems=tuple(one.problem for one in objections),
        advice=tuple(one.advice for one in objections),
        warnings=tuple(cautions),
        assumptions=tuple(assumptions),
    )


def _out_of_reach(scenario: Scenario) -> list[str]:
    """The constraints that depend on the state, and whose rate no input moves at any of some drawn states."""
    (x_bar, u_bar), random, sizes = (
        operating_point(scenario),
        np.random.default_rng(0),
        np.abs(start(scenario)),
    )
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    x = x_bar + sizes * random.uniform(-1, 1, (_PROBES, 1, scenario.n))
    g = next(iter(true_plants(scenario).values())).B.T
    with np.errstate(all="ignore"):
        if (model := model_of(scenario)) is not None:
            g = model.linearise(x[:, 0], u_bar, parameters_of(scenario), np)[..., scenario.n : -1].swapaxes(
                1, 2
            )
        pushes = g / np.linalg.norm(g / sizes, axis=-1, keepdims=True)

        def effect(moves: np.ndarray) -> np.ndarray:
            ahead, behind = (constraints_at(scenario, 0.0, x + side * _STEP * moves) for side in (1, -1))
            return np.fmax.reduce(np.abs(ahead - behind), axis=(0, 1))

        is_idle = effect(pushes) < _NO_EFFECT * effect(np.diag(sizes))
    return [f"{CONSTRAINTS}[{at}]" for at in np.flatnonzero(is_idle)]
