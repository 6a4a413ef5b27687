"""One round of the search: screen the cube, then descend from its best points."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError
from sqjax._tune.descent import choose_starts, descend
from sqjax._tune.evaluation import Evaluator
from sqjax._tune.log import Log
from sqjax._tune.verify import first_verified

# Runs to spend on screening. Those that cannot share a clock cost far more each.
_SCREENED_TOGETHER, _SCREENED_APART = 511, 63
_FEWEST_SCREENED = 15


def search(
    evaluator: Evaluator,
    guess: Float[np.ndarray, " size"],
    log: Log,
    generator: np.random.Generator,
    *,
    steps: int,
) -> None:
    table = evaluator.problem.table
    points = np.vstack([guess, _spread(evaluator, generator)])
    if not evaluator.valid(points).any():
        try:
            evaluator.problem.check(points, evaluator.batch)
        except InputError as error:
            raise InputError(f"tune.parameters: no point tried within the bounds is valid: {error}") from None

    log.announce("compiling and screening")
    pool = ThreadPoolExecutor(1)
    try:
        # The slopes take longest to compile, and do so on another core.
        compiled = pool.submit(evaluator.compile_slopes if steps else lambda: None)
        score = table.goal.score(evaluator.screen(points))
        log.record_screen(points, score)
        with contextlib.suppress(InputError):
            # There is time to wait, so the verification compiles now.
            first_verified(evaluator, [points[score.ranking()[0]]])
        compiled.result()
    finally:
        pool.shutdown(wait=False)
    log.announce("descending", steps=steps)
    starts = choose_starts(points, score, table.starts)
    descend(
        evaluator.with_slopes, table.goal, starts, steps=steps, generator=generator, record=log.record_step
    )


def _spread(evaluator: Evaluator, generator: np.random.Generator) -> Float[np.ndarray, "points size"]:
    from scipy.stats import qmc

    table, count = evaluator.problem.table, evaluator.problem.table.screen
    if count is None:
        runs = _SCREENED_TOGETHER if evaluator.points_share_clock else _SCREENED_APART
        count = max(int(runs / np.sqrt(evaluator.batch.size)), _FEWEST_SCREENED)
    count = max(count, table.starts - 1)
    return qmc.Sobol(len(evaluator.problem.guess), rng=generator).random_base2(count.bit_length())[:count]
