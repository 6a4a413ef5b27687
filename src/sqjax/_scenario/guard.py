"""The set that the barrier guards. It is chosen from what a learner may know, never from plant.A."""

import functools
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from sqjax._invariance.design import COMFORTABLE_LEVEL, Design, cover, design_ellipsoid, is_mirrored_inside
from sqjax._invariance.faces import examine_faces
from sqjax._scenario.geometry import format_state, has_faces, hazards_of, own_faces
from sqjax._scenario.kinds import SETS
from sqjax._scenario.linear import (
    Linearisation,
    input_range,
    model_keys,
    operating_point,
    prior_bounds,
    start,
)
from sqjax._scenario.schema import AbstractScenario

# The ellipsoid that is guarded in place of a box or a polytope. It is designed, so no scenario has this key.
GUARD_KEY = "guard.S"


@dataclass(frozen=True, eq=False)
class GuardChoice:
    """What the barrier guards.

    Attributes:
        S: The ellipsoid xᵀSx ≤ 1 that stands in for a box or a polytope. None for the user's own set.
        notes: Where the design fell short of what was asked, and what to change.
    """

    S: Float[np.ndarray, "n n"] | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Request:
    """A scenario that compares by the values that a design reads, so that it can be a cache's key."""

    values: tuple[object, ...]
    scenario: AbstractScenario = field(compare=False)


def guard_keys(scenario: AbstractScenario) -> frozenset[str]:
    """The numeric keys on which the scenario's guard depends."""
    safe_set = scenario.safe_set
    if safe_set is None or not has_faces(scenario):
        return frozenset()
    if prior_bounds(scenario).A is None or not scenario.safety.traits.has_barrier:
        return frozenset()
    keys = {"plant.x0", "plant.input_limit", "plant.input_lower", "plant.input_upper"}
    keys |= {f"prior.{name}{error}" for name in ("A", "B", "offset") for error in ("", "_error")}
    keys |= {"operating_point.x", "operating_point.u", *model_keys(scenario)}
    if scenario.prior is None or scenario.prior.B is None:
        keys.add("plant.B")
    keys |= {f"safe_set.{name}" for name in SETS[safe_set.kind].keys}
    keys |= {"disturbance.amplitude", "simulation.sample_time"}
    if np.isfinite(input_range(scenario)).any() and scenario.cost.R.ndim == 2 and scenario.m > 1:
        keys.add("cost.R")
    return frozenset(keys)


def choose_guard(scenario: AbstractScenario) -> GuardChoice:
    """With a prior, an invariant ellipsoid inside a box or a polytope. Otherwise the user's own set."""
    request = _request(scenario)
    return GuardChoice() if request is None else _guard_for_start(request, tuple(start(scenario)))


def covered_start(scenario: AbstractScenario) -> Float[np.ndarray, " n"]:
    """For a default x0: itself, or halfway to the designed ellipsoid's boundary if it is not well inside."""
    x0, request = start(scenario), _request(scenario)
    design = None if request is None else _design(request)[0]
    level = 0.0 if design is None else x0 @ design.S @ x0
    return (
        scenario.plant.x0
        if level <= COMFORTABLE_LEVEL
        else operating_point(scenario)[0] + x0 * 0.5 / np.sqrt(level)
    )


def _request(scenario: AbstractScenario) -> _Request | None:
    keys = guard_keys(scenario) - {"plant.x0"}
    if not keys:
        return None
    numbers = scenario.numbers()
    values = [(key, numbers[key].shape, numbers[key].tobytes()) for key in sorted(keys & numbers.keys())]
    values += [part.tobytes() for part in prior_bounds(scenario) if isinstance(part, np.ndarray)]
    disturbance = None if scenario.disturbance is None else scenario.disturbance.kind
    return _Request((*values, disturbance), scenario)


@functools.lru_cache(maxsize=4096)
def _guard_for_start(request: _Request, first: tuple[float, ...]) -> GuardChoice:
    design, notes = _design(request)
    if design is None:
        return GuardChoice(None, notes)
    x0 = np.array(first)
    level = x0 @ design.S @ x0
    if level <= COMFORTABLE_LEVEL:
        return GuardChoice(design.S, notes)
    F, _ = own_faces(request.scenario)
    covering = cover(design, F, x0)
    if covering is not None and x0 @ covering.S @ x0 < level:
        return GuardChoice(covering.S, notes)
    if level < 1:
        return GuardChoice(design.S, notes)
    why = "" if is_mirrored_inside(F, x0) else " (the ellipsoid is centred on 0, and -x0 is past a limit)"
    note = (
        f"plant.x0 is inside the limits, but no invariant ellipsoid was found that covers it{why}, so only "
        "the faces that the input acts on directly are guarded. A nearer start is covered, such as "
        f"{format_state(request.scenario, x0 * np.sqrt(0.8 / level))}."
    )
    return GuardChoice(None, (*notes, note))


@functools.lru_cache(maxsize=256)
def _design(request: _Request) -> tuple[Design | None, tuple[str, ...]]:
    """The design for all that the scenario states or, failing that, for as much of it as can be met."""
    scenario = request.scenario
    F, _ = own_faces(scenario)
    hazards = hazards_of(scenario)
    design_for = functools.partial(design_ellipsoid, F, sample_time=scenario.simulation.sample_time)
    if design := design_for(hazards):
        return design, ()
    # The cost is no key of the design, so here only the limits give the states their sizes.
    if examine_faces(F, hazards, np.abs(F).max(axis=0)).outcome == "holds":
        return None, ()
    calm, missing = hazards.undisturbed(), "No ellipsoid inside the limits was found that"
    if hazards.pushes.size and (design := design_for(calm)):
        return design, (f"{missing} withstands the disturbance, so the one guarded is designed without it.",)
    prior = prior_bounds(scenario)
    assert prior.A is not None
    central = hazards_of(scenario, Linearisation(prior.A, prior.B, 0 * prior.offset)).undisturbed()
    if (hazards.error.any() or (prior.B_error is not None and prior.B_error.any())) and (
        design := design_for(central)
    ):
        remedy = "prior.A alone. Make prior.A_error 0 for the entries that are known, such as kinematics."
        if prior.directions is not None:
            remedy = "its middle alone. Narrow prior.parameters."
        return design, (
            f"{missing} is invariant for every plant of the prior, so the one guarded is designed for "
            + remedy,
        )
    return None, (
        f"{missing} is invariant even for prior.A, so only the faces that the input acts on directly are "
        "guarded. Check that the inputs can stabilise prior.A.",
    )
