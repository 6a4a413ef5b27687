"""What `check` found."""

import textwrap
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float

from sqjax._scenario.geometry import format_point

GuardKind = Literal[
    "none", "ball", "ellipsoid", "inner-ellipsoid", "faces", "constraints", "cbf", "predictive", "own"
]

_GUARDS: dict[GuardKind, str] = {
    "none": "none",
    "ball": "the ball",
    "ellipsoid": "the ellipsoid",
    "inner-ellipsoid": "an ellipsoid inside the limits, designed from the prior",
    "faces": "the faces that the input acts on directly",
    "constraints": "the constraints that the input acts on directly",
    "cbf": "the limits themselves, by the barrier QP",
    "predictive": "the limits themselves, by planning ahead",
    "own": "one that check cannot examine",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class CheckReport:
    """What can be told about a scenario without simulating it. Printing it gives the command's text.

    Attributes:
        certified: Whether the state is proven to stay in the safe set, under `assumptions`.
        stabilisable: The PBH test of (A, B).
        detectable: The PBH test of (A, M).
        guard: What a barrier guards: `none`, `ball`, `ellipsoid`, `inner-ellipsoid`, `faces` or
            `constraints`; or else `cbf`, `predictive`, or `own` for a filter that `check` cannot examine.
        S: The guarded ellipsoid xᵀSx ≤ 1, if there is one.
        boundary_point: A point on the boundary from which no input keeps the state in, if one was found.
        longest_sample_time: The longest advisable `simulation.sample_time`, if the scenario has one.
        problems: Why the set is not certified.
        advice: What to do next.
        warnings: What needs care, though it does not decide the verdict.
        assumptions: What the verdict rests on.
        needed_input: A size of each input that is enough to hold the set. None if no input is proven to.
        savable: For the predictive filter, whether any controller could keep the limits from `plant.x0`, if
            it knew the plant. None if that is not settled.
        departure: For a nonlinear plant, the most by which each state's rate was found to differ from the
            linear model's within the guarded set. The proof is for that model.
        gain_margin: For each input, the least and the greatest factor on it under which the loop of the gain
            that is sought stays stable. The observer and the filter are left out. None if there is no gain.
        phase_margin: For each input, in degrees. It is 0 if that loop is unstable.
        delay_margin: For each input, the further delay that it bears.
    """

    certified: bool
    stabilisable: bool = True  # a scenario that fails either test does not load
    detectable: bool = True
    guard: GuardKind
    S: Float[np.ndarray, "n n"] | None
    boundary_point: Float[np.ndarray, " n"] | None
    longest_sample_time: float | None
    problems: tuple[str, ...]
    advice: tuple[str, ...]
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]
    needed_input: Float[np.ndarray, " m"] | None = None
    savable: bool | None = None
    departure: Float[np.ndarray, " n"] | None = None
    gain_margin: Float[np.ndarray, "m 2"] | None = None
    phase_margin: Float[np.ndarray, " m"] | None = None
    delay_margin: Float[np.ndarray, " m"] | None = None

    def __str__(self) -> str:
        facts = {
            "certified": "yes" if self.certified else "NO",
            "stabilisable": "yes (PBH test)" if self.stabilisable else "no",
            "detectable": "yes (PBH test)" if self.detectable else "no",
            "guard": _GUARDS[self.guard],
        }
        if self.guard == "inner-ellipsoid" and self.S is not None:
            facts["reach by state"] = format_point(np.sqrt(np.diag(np.linalg.inv(self.S))))
        if self.savable is not None and not self.certified:
            facts["savable"] = "yes, by a controller that knows the plant" if self.savable else "no"
        if self.needed_input is not None:
            facts["needed input"] = f"up to {format_point(self.needed_input)}"
        if self.departure is not None:
            facts["certified"] += ", for the linear model" * self.certified
            facts["departure"] = f"up to {format_point(self.departure)} in the rates"
        if self.boundary_point is not None:
            facts["boundary point"] = format_point(self.boundary_point)
        if self.gain_margin is not None and self.phase_margin is not None and self.delay_margin is not None:
            facts["gain margin"] = ", ".join(
                f"{low:.4g} to {high:.4g} times" for low, high in self.gain_margin
            )
            facts["phase margin"] = ", ".join(f"{one:.4g} degrees" for one in self.phase_margin)
            facts["delay margin"] = ", ".join(f"{one:.4g}" for one in self.delay_margin)
            facts["delay margin"] += ": the gain's own loop is unstable" * (not self.phase_margin.any())
        lines = [f"{name:<16}{value}" for name, value in facts.items()]
        for title, sentences in (
            ("Why not", self.problems),
            ("What to do next", self.advice),
            ("Warnings", self.warnings),
            ("The verdict assumes", self.assumptions),
        ):
            lines += ["", title] if sentences else []
            lines += [
                textwrap.fill(s, 100, initial_indent="  - ", subsequent_indent="    ") for s in sentences
            ]
        return "\n".join(lines)
