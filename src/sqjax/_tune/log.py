"""Every trial so far, the best of them, and the progress bar."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from sqjax._run.record import Record
from sqjax._sweep.progress import progress_bar
from sqjax._tune.goal import STOPPED, UNSAFE, Goal, Points, Score
from sqjax._tune.space import Space


class Log:
    def __init__(self, *, progress: bool) -> None:
        self._bar = progress_bar(progress, desc="preparing", bar_format="{desc}")
        self._steps: list[tuple[Points, Score]] = []
        self._round: list[tuple[Points, Score]] = []
        self._best = (np.inf, np.inf)

    def __bool__(self) -> bool:
        return bool(self._round)

    def announce(self, stage: str, *, steps: int = 0) -> None:
        self._bar.set_description_str(stage, refresh=False)
        if steps:
            self._bar.bar_format = "{l_bar}{bar}| {n}/{total} steps [{elapsed}<{remaining}{postfix}]"
            self._bar.reset(steps)
        self._bar.refresh()

    def record_screen(self, points: Points, score: Score) -> None:
        """This opens a round. Earlier trials were judged on another batch, so they compete no more."""
        self._round, self._best = [(points, score)], (np.inf, np.inf)
        self._show(score)

    def record_step(self, points: Points, score: Score) -> None:
        self._round.append((points, score))
        self._steps.append((points, score))
        self._show(score)
        self._bar.update()

    def candidates(self) -> Iterator[Float[np.ndarray, " size"]]:
        """The best point; then, should its exact run break a limit, feasible ones ever further down."""
        points = np.concatenate([points for points, _ in self._round])
        score = Score(*map(np.concatenate, zip(*(score for _, score in self._round), strict=True)))
        ranking, feasible = score.ranking(), max(np.count_nonzero(score.violation == 0), 1)
        for place in np.unique(np.geomspace(1, feasible, 8).round().astype(int)):
            yield points[ranking[place - 1]]

    def history(self, space: Space, goal: Goal, starts: int) -> Record:
        def stacked(arrays: list[np.ndarray], *rest: int) -> np.ndarray:
            return np.array(arrays, float).reshape(len(self._steps), starts, *rest)

        numbers = space.numbers(stacked([points for points, _ in self._steps], len(space.names)))
        violation = stacked([score.violation for _, score in self._steps])
        worst = stacked([score.worst for _, score in self._steps], len(goal.watched))
        worst[violation >= STOPPED] = np.nan
        return Record(
            {
                "objective": stacked([score.objective for _, score in self._steps]),
                "ok": violation < UNSAFE,
                "feasible": violation == 0,
                **{name: worst[..., column] for column, name in enumerate(goal.watched)},
                "parameters": space.values(numbers),
            }
        )

    def close(self) -> None:
        self._bar.close()

    def _show(self, score: Score) -> None:
        row = score.ranking()[0]
        self._best = min(self._best, (score.violation[row], score.objective[row]))
        violation, objective = self._best
        self._bar.set_postfix_str(
            "limits not met yet" if violation else f"best {objective:.6g}", refresh=False
        )
