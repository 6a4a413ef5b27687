"""Whether the sampled guard keeps farther from the boundary than its prediction can err.

The guard acts on x⁺ = 2xₖ - xₖ₋₁ + hB(uₖ - uₖ₋₁). With Φ = e^(Ah) and Γ = ∫₀ʰe^(At)dt, the true state differs
from that by about (Φ - I)²x + (Γ - hI)BΔu + hΔd, and by the noise. These are estimates, not a proof.
"""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
from jaxtyping import Float

from sqjax._check.effort import stated_input
from sqjax._check.gauge import Gauge, guarded_gauge
from sqjax._check.invariance import Objection
from sqjax._check.sampling import longest_hold, sought_gain
from sqjax._invariance.algebra import discretise, reciprocal
from sqjax._invariance.authority import acts_on
from sqjax._invariance.slopes import barrier_slope, least_held_slope
from sqjax._invariance.ties import TIE
from sqjax._scenario import Scenario
from sqjax._scenario.geometry import hazards_of, own_faces, per_size_of
from sqjax._scenario.linear import input_range, prior_bounds, start, true_plants
from sqjax._scenario.schema import readings_of_state

# These are judgements, which trade the risk of a violation against refusing a loop that is safe.
_RISK = 1e-3  # that the noise passes its allowance in any sample of a run
# A gain that is still being learnt is taken to move the state by this share of the set in a sample, if the
# input limit allows.
_LEARNING_PUSH = 0.25
# Where the input has no authority even a strong barrier keeps no distance, so no more than this is counted.
_MOST_STANDOFF = 0.25
_LEVELS = 1 - np.geomspace((1 - (1 - _MOST_STANDOFF) ** 2), 1e-4, 400)
_IDLE = 1e-6  # a direction with less of the feedback than this share is left to the plant

_RUNNING, _AT_START = "the guard keeps the state", "plant.x0 is"
_CAUSES = {
    "plant": (
        "the plant and the input within a sample",
        "Lower the exploration, or state plant.input_limit.",
    ),
    "disturbance": ("disturbance.amplitude", "Lower disturbance.amplitude, or widen the set."),
    "noise": ("noise.std", "Filter the measurement, or widen the set."),
}


@dataclass(frozen=True)
class Budget:
    """Shares of the way from the origin to the user's boundary."""

    room: float
    errors: dict[str, float]  # by cause

    @property
    def fits(self) -> bool:
        return bool(sum(self.errors.values()) <= self.room * (1 + TIE))


@dataclass(frozen=True, eq=False)
class HeldGuard:
    """A scenario's guard under a zero-order hold of any length."""

    scenario: Scenario
    guarded: Gauge
    limits: Gauge  # the user's own set, over the guarded states
    asked: Float[np.ndarray, " m"]  # a bound on the input, before any wild gain and the limit

    def budgets(self, hold: float) -> dict[str, Budget]:
        """At the distance that the guard keeps, and in the first sample, when it has seen no drift yet."""
        scenario, limits, n = self.scenario, self.limits, self.scenario.n
        B, x0, plants = prior_bounds(scenario).B, start(scenario), list(true_plants(scenario).values())
        flows = [discretise(A, np.eye(n), hold) for A, *_ in plants]
        if not np.isfinite(flows).all():
            return {_RUNNING: Budget(0.0, {"plant": np.inf})}
        moves = B * self._input(hold)
        pushes = np.column_stack([hazards_of(scenario, plants[0]).pushes, plants[0].offset]) * hold
        push = self.guarded.of_sum(np.hstack([moves * hold, pushes]))
        push += max(self.guarded.outward(flow[:, :n]) for flow in flows)
        room = 1 - min(limits.of_map(np.eye(n)), 1.0) * self._standoff(hold, push)

        plant = max(
            limits.of_map(np.linalg.matrix_power(flow[:, :n] - np.eye(n), 2))
            + limits.of_sum((flow[:, n:] - hold * np.eye(n)) @ moves)
            for flow in flows
        )
        plant += limits.of_sum((plants[0].B - B) * self._input(hold) * hold)
        plant += limits.of_map(flows[-1][:, :n] - flows[0][:, :n])
        std = 0.0 if scenario.noise is None else limits.of_noise(_state_noise(scenario))
        samples = max(scenario.simulation.duration / hold, 1.0)
        # x⁺ has √5 times the noise of a sample. A state that takes several samples to cross the room averages
        # that down to the noise of one.
        gain = 1 + (np.sqrt(5) - 1) * min(limits.of_sum(np.hstack([moves * hold, pushes])) / room, 1.0)
        running = {
            "plant": plant,
            "disturbance": limits.of_sum(pushes) * self._swing(hold),
            "noise": -NormalDist().inv_cdf(_RISK / samples) * gain * std,
        }
        first = {
            "plant": max(limits.of_state(flows[0][:, :n] @ x0) - limits.of_state(x0), 0.0),
            "disturbance": limits.of_sum(pushes),
            "noise": -NormalDist().inv_cdf(_RISK) * std,
        }
        return {_RUNNING: Budget(room, running), _AT_START: Budget(1 - limits.of_state(x0), first)}

    def longest(self) -> float | None:
        """The longest hold that fits. None if the noise is too much for any."""

        def fits(hold: float) -> bool:
            return all(budget.fits for budget in self.budgets(hold).values())

        return longest_hold(fits, next(iter(true_plants(self.scenario).values())).A, self.scenario) or None

    def objection(self, hold: float, longest: float | None) -> Objection | None:
        for whose, budget in self.budgets(hold).items():
            if budget.fits:
                continue
            cause, advice = _CAUSES[max(budget.errors, key=budget.errors.__getitem__)]
            if whose == _AT_START:
                advice = "Start farther from the boundary."
            error = sum(budget.errors.values())
            return Objection(
                f"At simulation.sample_time = {hold:g} the next state can be {error:.1%} "
                f"of the set beyond what the guard expects, mostly from {cause}, and {whose} only "
                f"{budget.room:.1%} from the boundary.",
                advice + (f" Or use a sample time of {longest:.2g} or less." if longest else ""),
            )
        return None

    def _input(self, hold: float) -> Float[np.ndarray, " m"]:
        scenario, asked = self.scenario, self.asked
        if scenario.learner.traits.learns:
            effect = np.array([self.guarded.of_sum(column[:, None]) for column in prior_bounds(scenario).B.T])
            asked = np.maximum(asked, _LEARNING_PUSH / (scenario.m * hold) * reciprocal(effect))
        return np.minimum(asked, np.abs(input_range(scenario)).max(axis=0))

    def _swing(self, hold: float) -> float:
        """By how many amplitudes the disturbance can differ from one sample to the next."""
        disturbance = self.scenario.disturbance
        if disturbance is None or disturbance.kind == "step":
            return 1.0
        return 2.0 if disturbance.frequency is None else min(disturbance.frequency * hold, 2.0)

    def _standoff(self, hold: float, push: float) -> float:
        """The √s at which the safeguard, in its weakest direction, undoes `push` within a sample."""
        scenario, safety = self.scenario, self.scenario.safety
        effect = self.guarded.rows @ prior_bounds(scenario).B
        effect = effect @ np.linalg.inv(np.linalg.cholesky(scenario.cost_matrices()[1])).T
        if not self.guarded.round_rows:
            effect = effect[
                acts_on(self.guarded.rows, prior_bounds(scenario).B, per_size_of(scenario)).any(axis=1)
            ]
        if not effect.any():
            return float(np.sqrt(_LEVELS[0]))  # no input can push either
        if self.guarded.round_rows:
            strength = np.sum(effect**2)
            effect = effect / np.sqrt(strength)
        else:
            # Each face has a least slope of its own, and where faces meet the weakest mix of them counts.
            lengths = np.linalg.norm(effect, axis=1, keepdims=True)
            strength, effect = lengths.min() ** 2, effect / lengths
            effect = effect[~np.triu(np.abs(effect @ effect.T) > 1 - _IDLE, 1).any(axis=0)]
        shares = np.linalg.svd(effect, compute_uv=False) ** 2
        weakest = shares[shares > _IDLE].min()
        pull = least_held_slope(_LEVELS)
        if safety.kind == "safeguard" and safety.barrier and safety.gain is not None:
            pull = np.maximum(pull, hold * strength * safety.gain * barrier_slope(safety.barrier, _LEVELS))
        return float(np.sqrt(_LEVELS[2 * weakest * pull * np.sqrt(_LEVELS) >= push].min(initial=_LEVELS[-1])))


def _state_noise(scenario: Scenario) -> Float[np.ndarray, " n"]:
    """The standard deviation of each state. Sensors that do not give the whole state are judged elsewhere."""
    assert scenario.noise is not None
    return np.linalg.norm(np.linalg.pinv(readings_of_state(scenario)) * scenario.noise.std, axis=1)


def held_guard(
    scenario: Scenario, S: Float[np.ndarray, "n n"] | None, needed: Float[np.ndarray, " m"], *, designed: bool
) -> HeldGuard:
    guarded = guarded_gauge(scenario, S)
    limits = replace(guarded, rows=own_faces(scenario)[0], round_rows=False) if designed else guarded
    asked = stated_input(scenario, guarded)
    if scenario.learner.gain is None:
        gains = [sought_gain(scenario, plant) for plant in true_plants(scenario).values()]
        asked = asked + np.max([0 * asked, *(guarded.support(K) for K in gains if K is not None)], axis=0)
    return HeldGuard(scenario, guarded, limits, np.maximum(asked, needed))
