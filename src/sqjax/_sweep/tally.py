"""A running count of what a sweep's members did, which takes no more memory for more runs."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from sqjax._sweep.layout import Arrays
from sqjax._sweep.statistics import outcomes, rate_with_interval

CONFIDENCE = 0.95


@dataclass
class Tally:
    statuses: Counter[str] = field(default_factory=Counter)
    violations: int = 0
    undecided: int = 0
    not_learnt: int = 0
    guard_note: str | None = None

    def add(self, arrays: Arrays) -> None:
        self.statuses.update(arrays["status"].ravel().tolist())
        violated, undecided = outcomes(arrays["status"], arrays["violation_time"])
        self.violations += int(violated.sum())
        self.undecided += int(undecided.sum())
        self.not_learnt += int(arrays["not_learnt"].sum())

    @property
    def runs(self) -> int:
        return self.statuses.total()

    def violation_rate(self) -> dict[str, Any]:
        figures = rate_with_interval(self.violations, self.undecided, self.runs, CONFIDENCE)
        counts = {"violations": self.violations, "undecided": self.undecided}
        return counts | {name: float(value) for name, value in figures.items()} | {"confidence": CONFIDENCE}

    def warnings(self) -> list[str]:
        messages = [f"for some runs, {self.guard_note}"] if self.guard_note else []
        if others := {status: count for status, count in sorted(self.statuses.items()) if status != "ok"}:
            counts = ", ".join(f"{count:,} {status}" for status, count in others.items())
            messages.append(
                f"{sum(others.values()):,} of {self.runs:,} runs were not ok: {counts}. "
                "`status` marks them; the cost of a run that stopped early counts only up to `end_time`"
            )
        if self.not_learnt:
            messages.append(
                f"{self.not_learnt:,} of {self.runs:,} runs show no sign of having learnt the optimal gain; "
                "`not_learnt` marks them. Explore harder or for longer, or run one alone for advice"
            )
        return messages
