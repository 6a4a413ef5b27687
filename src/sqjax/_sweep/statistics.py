"""How often a sweep's runs left the safe set."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sqjax._errors import InputError, SqjaxWarning
from sqjax._sweep.layout import Arrays
from sqjax._sweep.seeds import Repeats, find_repeats

if TYPE_CHECKING:
    import xarray

CONFIDENCE = 0.95  # of the command's interval
# What each mark says of a run, and what to do.
_MARKS = {
    "not_learnt": (
        "show no sign of having learnt the optimal gain",
        "Explore harder or for longer, or run one alone for advice",
    ),
    "misjudged": (
        "have a true gain error that contradicts the learner's estimate",
        "Compare `gain_error` with `gain_error_estimate`",
    ),
    "costly": ("cost far more than their optimum", "Run one alone to see which term is to blame"),
}


def violation_rate(
    results: "xarray.Dataset", *, dim: str | Sequence[str] | None = None, confidence: float = 0.95
) -> "xarray.Dataset":
    """The share of runs that were not shown to be safe, with a Clopper-Pearson interval.

    A run that diverged, failed or is unfinished, and had not crossed the boundary, is undecided. It is never
    counted as safe: it adds to `rate` and `upper`, though not to `lower`. The interval is one for a
    probability only if the runs are independent random draws, such as seeds or sampled starts.

    For k violations and d undecided among N runs, with α = 1 − confidence and Q(q; a, b) the q-quantile of
    the beta distribution:

        rate = (k + d) / N,    lower = Q(α/2; k, N − k + 1),    upper = Q(1 − α/2; k + d + 1, N − k − d)

    Where nothing is random, the c seeds of a `simulation.seed` axis give one run c times, and a warning says
    so. `lower` and `upper` are then NaN. If another counted axis is a random sample, they are instead those
    of k / c, d / c and N / c.

    Args:
        results: What `sweep` returned, or its store opened with xarray.
        dim: The axes to count over. By default, all of them.
        confidence: The probability that the two-sided interval holds the true rate.

    Returns:
        `runs`, `violations`, `undecided`, `rate`, `lower` and `upper`, over the axes that remain.
    """
    import xarray

    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, got {confidence}")
    status = results["status"]
    dims = list(map(str, status.dims)) if dim is None else [dim] if isinstance(dim, str) else list(dim)
    for name in dims:
        if name not in status.dims:
            raise InputError(f"dim: {name!r} is not an axis; the axes are {', '.join(map(str, status.dims))}")
    violated, undecided = outcomes(status, results["violation_time"])
    counts = xarray.Dataset(
        {"runs": xarray.ones_like(violated), "violations": violated, "undecided": undecided}
    )
    counts = counts.sum(dims, keep_attrs=False).compute()
    if repeats := find_repeats(results, dims):
        warnings.warn(repeats.warning, SqjaxWarning, stacklevel=2)
    figures = _rate_of_distinct_runs(
        counts["violations"], counts["undecided"], counts["runs"], confidence, repeats
    )
    remaining = counts["runs"].dims
    counts = counts.assign({name: (remaining, np.asarray(value)) for name, value in figures.items()})
    return counts.assign_attrs(confidence=confidence)


def outcomes(status: Any, violation_time: Any) -> tuple[Any, Any]:
    """Which runs crossed the boundary, and which stopped before that could be told."""
    violated = (status == "unsafe") | (np.isfinite(violation_time) & (status != "unfinished"))
    return violated, ~violated & (status != "ok")


def rate_with_interval(
    violations: Any, undecided: Any, runs: Any, confidence: float
) -> dict[str, np.ndarray]:
    from scipy.special import betaincinv

    tail = (1 - confidence) / 2
    at_most = violations + undecided
    return {
        "rate": np.asarray(at_most / runs),
        "lower": np.where(violations == 0, 0.0, betaincinv(violations, runs - violations + 1, tail)),
        "upper": np.where(at_most == runs, 1.0, betaincinv(at_most + 1, runs - at_most, 1 - tail)),
    }


def _rate_of_distinct_runs(
    violations: Any, undecided: Any, runs: Any, confidence: float, repeats: Repeats | None
) -> dict[str, np.ndarray]:
    counts = violations, undecided, runs
    figures = rate_with_interval(*map(np.asarray, counts), confidence=confidence)
    if repeats is None:
        return figures
    distinct = (np.asarray((count / repeats.copies).where(~repeats.no_draws)) for count in counts)
    return rate_with_interval(*distinct, confidence=confidence) | {"rate": figures["rate"]}


@dataclass
class Counts:
    statuses: Counter[str] = field(default_factory=Counter)
    violations: int = 0
    undecided: int = 0
    marked: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(_MARKS, 0)))
    unproven: int = 0
    guard_notes: tuple[str, ...] = ()

    def add(self, arrays: Arrays) -> None:
        self.statuses.update(arrays["status"].ravel().tolist())
        violated, undecided = outcomes(arrays["status"], arrays["violation_time"])
        self.violations += int(violated.sum())
        self.undecided += int(undecided.sum())
        # An older store lacks some marks.
        self.marked.update({name: int(np.sum(arrays.get(name, 0))) for name in _MARKS})
        self.unproven += int(np.sum(arrays.get("unproven_time", np.zeros(0)) > 0))

    @property
    def runs(self) -> int:
        return self.statuses.total()

    def violation_rate(self, repeats: Repeats | None) -> dict[str, Any]:
        figures = _rate_of_distinct_runs(self.violations, self.undecided, self.runs, CONFIDENCE, repeats)
        counts = {"violations": self.violations, "undecided": self.undecided}
        return counts | {name: float(value) for name, value in figures.items()} | {"confidence": CONFIDENCE}

    def warnings(self) -> list[str]:
        messages = [f"for some runs, {note}" for note in self.guard_notes]
        if others := {status: count for status, count in sorted(self.statuses.items()) if status != "ok"}:
            counts = ", ".join(f"{count:,} {status}" for status, count in others.items())
            messages.append(
                f"{sum(others.values()):,} of {self.runs:,} runs were not ok: {counts}. "
                "`status` marks them; the cost of a run that stopped early counts only up to `end_time`"
            )
        if self.unproven:
            messages.append(
                f"{self.unproven:,} of {self.runs:,} runs are not certified: for part of the time, given by "
                "`unproven_time`, the filter had no proof of safety"
            )
        return messages + [
            f"{count:,} of {self.runs:,} runs {_MARKS[name][0]}; `{name}` marks them. {_MARKS[name][1]}"
            for name, count in self.marked.items()
            if count
        ]
