"""The invariance test of a scenario's guard, and the cause of a failure in words."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from sqjax._errors import entry_name
from sqjax._invariance.authority import acts_on
from sqjax._invariance.ellipsoid import examine_ellipsoid
from sqjax._invariance.faces import examine_faces, leaking_faces
from sqjax._invariance.hazards import Finding, Hazards
from sqjax._scenario import Scenario
from sqjax._scenario.geometry import format_state, hazards_of, input_limits, own_faces, per_size_of
from sqjax._scenario.linear import prior_bounds, true_plants
from sqjax._scenario.schema import model_key, ranges_of

_ROUND_OFF = 1e-12
_ADD_PRIOR = (
    "Add a [prior] with a rough A and its A_error. An invariant ellipsoid is then designed inside the limits."
)
_USE_BOX = (
    'State the limits as safe_set.kind = "box" or "polytope" and give a [prior] with a rough A and its '
    "A_error. An ellipsoid that can be kept invariant is then designed inside them."
)


@dataclass(frozen=True, eq=False)
class Objection:
    problem: str
    advice: str
    point: Float[np.ndarray, " n"] | None = None


def outside_prior(scenario: Scenario) -> dict[str, str]:
    """For each true plant that a bounded prior does not allow, a sentence that shows it."""
    prior, found = prior_bounds(scenario), {}
    if prior.A is None or prior.A_error is None:
        return found
    for key, plant in true_plants(scenario).items():
        parts = (
            ("plant.offset", plant.offset, prior.offset, prior.offset_error),
            ("plant.B", plant.B, prior.B, 0 * prior.B if prior.B_error is None else prior.B_error),
            (key, plant.A, prior.A, prior.A_error),
        )
        for (name, true, guess, error), letter in zip(parts, ("offset", "B", "A"), strict=True):
            name = f"The linear model's {letter}" if model_key(scenario) else name
            # A linearisation's offset is what is left of terms as large as A's.
            round_off = _ROUND_OFF * (np.abs(true) + error + (true.ndim == 1) * np.abs(plant.A).max())
            for at in map(tuple, np.argwhere(np.abs(true - guess) > error + round_off)[:1]):
                allowed = f"{guess[at]:g} ± {error[at]:g}"
                found[key] = (
                    f"{entry_name(name, at)} = {true[at]:g} is outside the prior, which allows {allowed}."
                )
    return found


def how_to_widen(scenario: Scenario) -> str:
    if ranges_of(scenario):
        return "Widen prior.parameters to hold the true values."
    return "Correct prior.A, or widen prior.A_error; and so for B and the offset."


def covered_plants(scenario: Scenario) -> dict[str, Hazards]:
    """The plants that a certificate is for, by name: those of a bounded prior, and the true ones."""
    plants, prior = true_plants(scenario), prior_bounds(scenario)
    if prior.A_error is not None:
        allowed = {"a plant that the prior allows": hazards_of(scenario)}
        return allowed | {key: hazards_of(scenario, plants[key]) for key in outside_prior(scenario)}
    covered = {key: hazards_of(scenario, plant) for key, plant in plants.items()}
    if prior.B_error is not None and (prior.B_error.any() or prior.offset_error.any()):
        # A is the true one, and B and the offset are at their bounds.
        for key, plant in plants.items():
            covered[f"{key} with a B that the prior allows"] = hazards_of(scenario, A=plant.A)
    return covered


def find_objection(
    scenario: Scenario, S: Float[np.ndarray, "n n"] | None, input_bound: Float[np.ndarray, " m"]
) -> Objection | None:
    """None if guarding the ellipsoid S, or else the faces, holds the true plants and the prior's.

    `input_bound` is what an unlimited input may put through a coupling that is too weak to be authority.
    """
    free = np.isinf(input_limits(scenario))

    def weak_couplings(hazards: Hazards) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " free"]]:
        # Inputs that `unlimited` has freed come last.
        bounds = np.concatenate([input_bound[free], np.ones(np.count_nonzero(~free))])
        return per_size_of(scenario), bounds[: hazards.free.shape[1]]

    def examine(hazards: Hazards) -> Finding:
        if S is not None:
            return examine_ellipsoid(S, hazards)
        return examine_faces(own_faces(scenario)[0], hazards, *weak_couplings(hazards))

    def explain(name: str, hazards: Hazards, finding: Finding) -> Objection:
        leaking = (
            None
            if S is not None
            else leaking_faces(own_faces(scenario)[0], hazards, *weak_couplings(hazards))
        )
        return _explain(scenario, leaking, name, hazards, finding, examine)

    plants = {key: hazards_of(scenario, plant) for key, plant in true_plants(scenario).items()}
    for name, hazards in covered_plants(scenario).items():
        finding = examine(hazards)
        if finding.outcome == "holds":
            continue
        # A failure of the true plant says more than one of a plant that is only possible.
        for key, plant in plants.items():
            if key != name and (own := examine(plant)).outcome == "fails":
                return explain(key, plant, own)
        return explain(name, hazards, finding)
    return None


def _explain(
    scenario: Scenario,
    leaking: list[int] | None,  # None for an ellipsoid
    name: str,
    hazards: Hazards,
    finding: Finding,
    examine: Callable[[Hazards], Finding],
) -> Objection:
    """Take the hazards away one by one: the one whose absence makes the guard hold is the cause."""
    where = (
        "" if finding.point is None else f"At the boundary point x = {format_state(scenario, finding.point)}"
    )

    def failure(fact: str, doubt: str, advice: str) -> Objection:
        problem = f"{where}, {fact}." if where else f"Invariance could be neither proven nor refuted {doubt}."
        return Objection(problem, advice, finding.point)

    if not hazards.provable:
        return Objection(
            "B is uncertain in its direction, and the input is unlimited, so the guard may push the "
            "state out.",
            "State plant.input_limit, or narrow prior.B_error.",
        )
    if hazards.assured is None and examine(replace(hazards, assured=hazards.limited)).outcome == "holds":
        return Objection(
            "cost.R couples the inputs so strongly that the saturated guard may push the wrong way.",
            "Make cost.R diagonal.",
        )
    if hazards.pushes.size and examine(hazards.undisturbed()).outcome == "holds":
        return failure(
            "the disturbance can push the state out, whatever the input",
            "under the disturbance",
            "Lower disturbance.amplitude, or widen the set"
            + (", or raise plant.input_limit." if hazards.limited.size else "."),
        )
    if hazards.limited.size and examine(hazards.unlimited().undisturbed()).outcome == "holds":
        return failure(
            f"the input saturates: none within plant.input_limit keeps the state of {name} from leaving",
            "within plant.input_limit",
            "Raise plant.input_limit or shrink the set."
            + ("" if scenario.prior else " Or: " + _next(scenario)),
        )
    if leaking is not None:
        F, names = own_faces(scenario)
        if leaking:
            listed = "; ".join(names[face] for face in leaking[:8]) + "; …" * (len(leaking) > 8)
            problem = (
                f"No input acts directly on these limits, so a barrier on them has no authority: {listed}. "
                "To brake in time the guard needs a model, which is what a prior is for."
            )
            if acts_on(F[leaking], prior_bounds(scenario).B).any():
                problem += (
                    " What plant.B has there is too weak to count, against its effect on the other states."
                )
            elif where:
                problem += f" {where}, the state of {name} leaves whatever the input."
            return Objection(problem, _next(scenario), finding.point)
        meeting = " and ".join(names[face] for face in finding.faces)
        return failure(
            f"where {meeting} meet, no input keeps the state of {name} within all of them",
            "for these faces",
            _next(scenario),
        )
    return failure(
        f"the input has no authority (BᵀSx = 0) and the state of {name} moves outwards, so the set cannot be "
        "kept invariant",
        f"for {name}",
        _next(scenario),
    )


def _next(scenario: Scenario) -> str:
    assert scenario.safe_set is not None
    if scenario.safe_set.kind in ("ball", "ellipsoid"):
        return _USE_BOX + (" Or narrow prior.A_error." if scenario.prior is not None else "")
    if (prior := prior_bounds(scenario)).A is None:
        return _ADD_PRIOR
    if prior.A_error is None:
        return "Give prior.A_error, so that the ellipsoid is designed for every plant within that bound."
    if ranges_of(scenario):
        return "Make prior.parameters as narrow as you can, and keep plant.x0 well inside the limits."
    return "Make prior.A_error as small as the true plant allows, and keep plant.x0 well inside the limits."
