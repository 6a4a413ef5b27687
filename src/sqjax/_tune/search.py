"""One round of the search: screen the cube, then descend from its best points.

    minimise Σᵢ wᵢ Jᵢ(p) over the unit cube,    subject to cᵢₖ(p) ≤ 0 for each run i and limit k

The weights w give the mean, the worst or the CVaR of the batch. The scenario's own point and a Sobol sample
are ranked by their violation Σₖ maxᵢ cᵢₖ⁺, and then by the objective.
"""

import contextlib
import warnings
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError, SqjaxWarning, blaming
from sqjax._tune.descent import choose_starts, descend
from sqjax._tune.evaluation import TrialRunner
from sqjax._tune.goal import STOPPED, Goal, Score, Trials
from sqjax._tune.log import Log

# Points to screen: with the scenario's own, a power of two. More find a narrow valley, and take longer. Those
# that cannot share a clock cost far more each.
_SCREENED_TOGETHER, _SCREENED_APART, _FEWEST_SCREENED = 511, 63, 15


@dataclass(frozen=True)
class Verdict:
    point: Float[np.ndarray, " size"]
    trials: Trials
    goal: Goal

    @property
    def score(self) -> Score:
        return self.goal.score(self.trials)

    @property
    def met(self) -> bool:
        return bool(self.score.violation[0] == 0)

    def figures(self) -> dict[str, float]:
        """The aggregate objective, and the worst of each watched figure."""
        score = self.score
        counts = {"runs": self.trials.ok.size, "failed": int(np.count_nonzero(~self.trials.ok))}
        worst = dict(zip(self.goal.watched, score.worst[0].tolist(), strict=True))
        return {**counts, "objective": float(score.objective[0]), **worst}

    def unmet(self, where: str = "") -> dict[str, str]:
        """By the name of each limit that does not hold, what was found."""
        figures, score, found = self.figures(), self.score, {}
        if failed := figures["failed"]:
            runs = figures["runs"]
            found["status"] = (
                f"{failed} of {runs} runs are not ok{where}" if runs > 1 else "the run is not ok"
            )
        elif score.violation[0] >= STOPPED:
            found["objective"] = f"the objective is not finite{where}"
        for name, broken in zip(self.goal.watched, self.goal.broken(score.worst[0]), strict=True):
            if broken and name in self.goal.limits:
                side = "at least" if name == "min_margin" else "at most"
                found[name] = (
                    f"{name} is {figures[name]:.6g}{where}, and must be {side} {self.goal.limits[name]:.6g}"
                )
        return found


def verify_point(runner: TrialRunner, point: Float[np.ndarray, " size"]) -> Verdict:
    return Verdict(point, runner.exactly(point), runner.problem.table.goal)


def first_verified(runner: TrialRunner, candidates: Iterable[Float[np.ndarray, " size"]]) -> Verdict:
    """The first candidate that meets the limits; failing that, the one that comes closest."""
    verdicts, refusal = [], None
    for point in candidates:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SqjaxWarning)
                runner.problem.scenario_at(point)
        except InputError as error:
            refusal = error
            continue
        verdicts.append(verify_point(runner, point))
        if verdicts[-1].met:
            break
    if not verdicts:
        raise InputError(
            f"tune.parameters: the best values found are not valid, so narrow the bounds: {refusal}"
        )
    return min(verdicts, key=lambda verdict: verdict.score.violation[0])


def search(
    runner: TrialRunner,
    guess: Float[np.ndarray, " size"],
    log: Log,
    generator: np.random.Generator,
    *,
    steps: int,
) -> None:
    table = runner.problem.table
    points = np.vstack([guess, _sobol_points(runner, generator)])
    if not runner.valid(points).any():
        with blaming("tune.parameters: no point tried within the bounds is valid"):
            runner.problem.check(points, runner.batch)

    log.announce("compiling and screening")
    pool = ThreadPoolExecutor(1)
    try:
        # The slopes take longest to compile, and do so on another core.
        compiled = pool.submit(runner.compile_slopes if steps else lambda: None)
        score = table.goal.score(runner.screen(points))
        log.record_screen(points, score)
        with contextlib.suppress(InputError):
            # There is time to wait, so the verification compiles now.
            first_verified(runner, [points[score.ranking()[0]]])
        compiled.result()
    finally:
        pool.shutdown(wait=False)
    log.announce("descending", steps=steps)
    starts = choose_starts(points, score, table.starts)
    descend(runner.with_slopes, table.goal, starts, steps=steps, generator=generator, record=log.record_step)


def _sobol_points(runner: TrialRunner, generator: np.random.Generator) -> Float[np.ndarray, "points size"]:
    from scipy.stats import qmc

    table, count = runner.problem.table, runner.problem.table.screen
    if count is None:
        runs = _SCREENED_TOGETHER if runner.points_share_clock else _SCREENED_APART
        count = max(int(runs / np.sqrt(runner.batch.size)), _FEWEST_SCREENED)
    count = max(count, table.starts - 1)
    return qmc.Sobol(len(runner.problem.guess), rng=generator).random_base2(count.bit_length())[:count]
