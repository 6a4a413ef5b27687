"""Judging a point by runs of its own, made as `run` and `sweep` make them."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError, SqjaxWarning
from sqjax._tune.evaluation import Evaluator
from sqjax._tune.goal import STOPPED, Goal, Score, Trials

_STATUS = "status"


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
            found[_STATUS] = f"{failed} of {runs} runs are not ok{where}" if runs > 1 else "the run is not ok"
        elif score.violation[0] >= STOPPED:
            found["objective"] = f"the objective is not finite{where}"
        for name, broken in zip(self.goal.watched, self.goal.broken(score.worst[0]), strict=True):
            if broken and name in self.goal.limits:
                side = "at least" if name == "min_margin" else "at most"
                found[name] = (
                    f"{name} is {figures[name]:.6g}{where}, and must be {side} {self.goal.limits[name]:.6g}"
                )
        return found


def judge(evaluator: Evaluator, point: Float[np.ndarray, " size"]) -> Verdict:
    return Verdict(point, evaluator.exactly(point), evaluator.problem.table.goal)


def first_verified(evaluator: Evaluator, candidates: Iterable[Float[np.ndarray, " size"]]) -> Verdict:
    """The first candidate that meets the limits; failing that, the one that comes closest."""
    verdicts, refusal = [], None
    for point in candidates:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SqjaxWarning)
                evaluator.problem.scenario_at(point)
        except InputError as error:
            refusal = error
            continue
        verdicts.append(judge(evaluator, point))
        if verdicts[-1].met:
            break
    if not verdicts:
        raise InputError(
            f"tune.parameters: the best values found are not valid, so narrow the bounds: {refusal}"
        )
    return min(verdicts, key=lambda verdict: verdict.score.violation[0])
