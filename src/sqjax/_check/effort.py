"""The input that a certificate may need, and whether the guard can be expected to give it."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from sqjax._check.gauge import Gauge, guarded_gauge
from sqjax._check.invariance import Objection, covered_plants
from sqjax._invariance.authority import input_for_ellipsoid, input_for_faces
from sqjax._invariance.ellipsoid import examine_ellipsoid
from sqjax._invariance.hazards import Hazards
from sqjax._invariance.slopes import WALLS, barrier_slope, least_slope
from sqjax._invariance.ties import exceeds
from sqjax._scenario import Scenario
from sqjax._scenario.geometry import format_point, input_limits, per_size_of
from sqjax._scenario.linear import prior_bounds

# The needed input, at its cost spent on the strongest input instead, moves the state this many times as fast
# as the plant does. The guard's feedback is weaker by the square of it, which past 10¹⁰ no barrier makes up.
_LARGE_EFFORT, _ABSURD_EFFORT = 1e3, 1e5
# The margin that the guard must keep on the user's own set: 100 times what the solver counts as touching.
_LEAST_MARGIN = 1e-7
# How far xᵀSx may pass 1 at a designed ellipsoid: half of the room that the design leaves.
_MOST_OVERSHOOT = 0.02
_FEWEST_SINES = 6  # as in the default frequencies of `_control/probing.py`


def needed_input(scenario: Scenario, S: Float[np.ndarray, "n n"] | None) -> Float[np.ndarray, " m"]:
    """A bound on each |uⱼ| that is enough to hold the set, for every plant that the certificate covers."""
    B, limit, gauge = prior_bounds(scenario).B, input_limits(scenario), guarded_gauge(scenario, S)
    free = np.isinf(limit)

    def through(hazards: Hazards, mixing: Float[np.ndarray, "m k"]) -> Float[np.ndarray, " m"]:
        if S is not None:
            return np.abs(mixing) @ input_for_ellipsoid(S, hazards, B @ mixing)
        sizes = np.diag(gauge.frame)
        return np.abs(mixing) @ input_for_faces(gauge.rows, hazards, B @ mixing, sizes, per_size_of(scenario))

    def for_plant(hazards: Hazards) -> Float[np.ndarray, " m"]:
        even = np.diag(np.diag(scenario.cost_matrices()[1]) ** -0.5)  # inputs of equal cost
        needed = through(hazards, even)
        if S is not None:
            # A weak direction that the proof can do without is not counted.
            _, strength, directions = np.linalg.svd(gauge.rows @ B @ even, full_matrices=False)
            strong = even @ directions[exceeds(strength * _LARGE_EFFORT, strength[0])].T
            if 0 < strong.shape[1] < len(strength):
                alone = replace(hazards.unlimited(), free=B @ strong)
                needed = (
                    through(hazards, strong) if examine_ellipsoid(S, alone).outcome == "holds" else needed
                )
        if not exceeds(needed, limit).any():
            return np.minimum(needed, limit)
        if not free.any():
            return np.array(limit)
        # The limited inputs may take their whole range, and the others must answer that too.
        pushed = replace(hazards, pushes=np.hstack([hazards.pushes, B[:, ~free] * limit[~free]]))
        return np.where(free, through(pushed, even[:, free]), limit)

    return np.max([for_plant(hazards) for hazards in covered_plants(scenario).values()], axis=0)


def stated_input(scenario: Scenario, gauge: Gauge) -> Float[np.ndarray, " m"]:
    """A bound on what the stated exploration and the stated gain ask for in the guarded set."""
    learner, exploration, asked = scenario.learner, scenario.exploration, np.zeros(scenario.m)
    if (gain := learner.gain if learner.actor0 is None else learner.actor0.T) is not None:
        asked += gauge.support(gain)
    if exploration is not None and exploration.amplitude is not None:
        sines = max(_FEWEST_SINES, -(-2 * scenario.n // scenario.m))
        asked += exploration.amplitude * (
            sines if exploration.frequencies is None else exploration.frequencies.shape[1]
        )
    return asked


def judge_effort(
    scenario: Scenario, gauge: Gauge, needed: Float[np.ndarray, " m"]
) -> tuple[Objection | None, str | None]:
    """An objection or a caution, if the certificate rests on an input that is out of all proportion."""
    B, weights = prior_bounds(scenario).B, np.sqrt(np.diag(scenario.cost_matrices()[1]))
    within = np.linalg.inv(gauge.frame)
    plant_rate = max(
        np.linalg.norm(np.abs(within @ one.A @ gauge.frame), 2)
        + np.linalg.norm(np.abs(within) @ one.error @ np.abs(gauge.frame), 2)
        + np.linalg.norm(within @ one.pushes, axis=0).sum()
        for one in covered_plants(scenario).values()
    )
    input_rate = np.linalg.norm(within @ B / weights, 2) * np.linalg.norm(needed * weights)
    if not exceeds(input_rate, _LARGE_EFFORT * plant_rate):
        return None, None
    fact = (
        f"Holding the set may take an input of {format_point(needed)}, because it rests on a coupling in "
        f"plant.B that is {input_rate / plant_rate:.0e} times weaker than the strongest, at equal cost."
    )
    advice = (
        "State plant.input_limit, and give a [prior] so that the guard can do without that coupling. If the "
        "inputs only differ in their units, scale cost.R to match."
    )
    if exceeds(input_rate, _ABSURD_EFFORT * plant_rate):
        return Objection(fact, advice), None
    return None, f"{fact} {advice}"


def judge_gain(
    scenario: Scenario, gauge: Gauge, needed: Float[np.ndarray, " m"], *, designed: bool
) -> Objection | None:
    """Under continuous control ṡ ≤ uᵀRu / (4k b'(s)), with u the needed input plus the stated one.

    Over the whole duration, that must not use up the last of the margin.
    """
    gain, barrier = scenario.safety.gain, scenario.safety.barrier
    if gain is None or barrier is None:
        return None
    s = 1 - (WALLS[barrier] if designed else _LEAST_MARGIN)
    slope, room = max(barrier_slope(barrier, s), least_slope(s)), _MOST_OVERSHOOT if designed else 1 - s
    u = needed + stated_input(scenario, gauge)
    least = u @ np.abs(scenario.cost_matrices()[1]) @ u * scenario.simulation.duration / (4 * slope * room)
    if gain >= least:
        return None
    digit = 10.0 ** np.floor(np.log10(least))
    return Objection(
        f"safety.gain = {gain:g} is too small for the {barrier} barrier: against inputs of {format_point(u)} "
        + (
            "the state may pass the guarded ellipsoid."
            if designed
            else "the margin may be lost in round-off."
        ),
        f"Use a safety.gain of {np.ceil(least / digit) * digit:.1g} or more"
        + (', or safety.barrier = "reciprocal".' if barrier == "log" and not designed else "."),
    )
