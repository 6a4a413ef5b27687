"""What `check` cannot say of a loop's parts that no table states."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from sqjax._check.report import CheckReport

# A proof rests on each of these, so there is none.
_WITHHELD = {
    "safe_set": "whether the set {} can be kept: its proofs are for balls, ellipsoids, boxes and polytopes",
    "safety": "what the filter {} does: it has proofs only for the built-in filters, on the built-in sets",
    "guarded": "the {} in `guarded`, which is not the one that it designs from the prior",
    "disturbance": "how large the disturbance {} is",
}
# A proof holds whatever these are, within its assumptions.
_ASSUMED = {
    "learner": "the learner {}: neither whether it learns, nor how large an input it asks for",
    "exploration": "how large the exploration {} is",
    "cost": "the cost {}, beyond the weights of its Hessian",
}


def can_certify(own: Mapping[str, Any]) -> bool:
    return not own.keys() & _WITHHELD.keys()


def for_own_parts(report: CheckReport, own: Mapping[str, Any], *, has_set: bool) -> CheckReport:
    """`report` is on the rest of the loop."""

    def unknown(topics: Mapping[str, str]) -> tuple[str, ...]:
        texts = (text.format(type(own[role]).__name__) for role, text in topics.items() if role in own)
        return tuple(f"check cannot speak of {text}." for text in texts)

    if can_certify(own) or not has_set:
        return dataclasses.replace(report, warnings=(*report.warnings, *unknown(_ASSUMED | _WITHHELD)))
    return CheckReport(
        certified=False,
        guard="own" if "safety" in own or "guarded" in own else report.guard,
        S=None,
        boundary_point=None,
        longest_sample_time=None,
        problems=unknown(_WITHHELD),
        advice=("Sweep plant.x0 and simulation.seed to measure a violation rate.",),
        warnings=unknown(_ASSUMED),
        assumptions=(),
    )
