"""Tuning from start to end: search, verify, and search again where fresh draws break a limit."""

import contextlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from sqjax._build.own import subtree
from sqjax._build.problem import open_problem
from sqjax._errors import SqjaxWarning
from sqjax._run import single
from sqjax._run.record import Record
from sqjax._run.result import Run
from sqjax._scenario import Scenario
from sqjax._tune.evaluation import TrialRunner
from sqjax._tune.goal import Goal
from sqjax._tune.log import Log
from sqjax._tune.optimiser import check_optimiser, follow
from sqjax._tune.problem import FREE, Objective, Problem, make_problem
from sqjax._tune.result import Tuning
from sqjax._tune.search import Verdict, first_verified, search, verify_point
from sqjax._xla.configure import configure_or_warn
from sqjax._xla.devices import on_device

# Where a limit binds, fresh draws break it in round k about one time in k + 1.
_MOST_ROUNDS = 4


def tune(
    scenario: Any,
    *,
    parameters: Mapping[str, Any] | Sequence[str] | None = None,
    limits: Mapping[str, float] | None = None,
    objective: Objective | None = None,
    samples: int = 0,
    learner: Any = None,
    barrier: Any = None,
    safety: Any = None,
    progress: bool = True,
    batch: Mapping[str, Any] | None = None,
    steps: int | None = None,
    optimiser: Any = None,
    device: Any = None,
) -> Tuning:
    """Minimise the cost over the bounded keys of the `[tune]` table, within its limits, in float64.

    Limits that cannot be met raise nothing: it warns, and `unmet` tells which. Ctrl-C ends the search, and
    the best point so far is verified and returned.

    Args:
        scenario: A `ClosedLoop`, a scenario, or anything that `load_scenario` reads.
        parameters: Bounds such as `{"safety.gain": [0.01, 1]}`, in place of `[tune.parameters]`; or a list of
            keys that have none. A key may name a subtree of a part of your own, such as `"learner.network"`.
        limits: Limits such as `{"peak_input": 20}`, in place of `[tune.limits]`.
        objective: What to minimise in place of the cost: a JAX function from one run's `Result` to a number.
        samples: How many times of `Result.series` the objective needs.
        learner: A learner of your own. Its numeric fields can be tuned, as `"learner.<field>"`.
        barrier: A barrier of your own.
        safety: A safety filter of your own. Its numeric fields can be tuned, as `"safety.<field>"`.
        progress: Whether to show a progress bar on standard error.
        batch: Axes such as `{"plant.x0": {"sample": 16}}`, in place of `[tune.batch]`.
        steps: How many steps to descend, in place of `tune.steps`.
        optimiser: An optax optimiser. It descends from the given values, in place of the search within the
            bounds. A subtree, or a key with no bounds, gets `optax.adam(0.01)` by default.
        device: Where to compute, as "gpu", "gpu:1" or a `jax.Device`. By default it is the CPU.
    """
    configure_or_warn()
    if isinstance(parameters, str | list | tuple):
        parameters = dict.fromkeys(
            [parameters] if isinstance(parameters, str) else map(str, parameters), FREE
        )
    elif isinstance(parameters, Mapping):
        parameters = {key: FREE if bounds is None else bounds for key, bounds in parameters.items()}
    if optimiser is not None:
        check_optimiser(optimiser)
    given = {"tune.parameters": parameters, "tune.limits": limits, "tune.batch": batch, "tune.steps": steps}
    changes = {key: table for key, table in given.items() if table is not None}
    scenario, own = open_problem(scenario, changes, learner=learner, barrier=barrier, safety=safety)
    with on_device(device):
        tuning = execute(
            scenario,
            objective=objective,
            samples=samples,
            modules=own,
            optimiser=optimiser,
            progress=progress,
        )
    if tuning.interrupted:
        warnings.warn("the tuning was interrupted; this is its best point so far", SqjaxWarning, stacklevel=2)
    if not tuning.met:
        warnings.warn(
            f"the limits are not met: {'; '.join(tuning.unmet.values())}", SqjaxWarning, stacklevel=2
        )
    return tuning


def execute(
    scenario: Scenario,
    *,
    objective: Objective | None = None,
    samples: int = 0,
    modules: Mapping[str, Any] | None = None,
    optimiser: Any = None,
    progress: bool = True,
    keep: Callable[[Scenario], None] = lambda _: None,
) -> Tuning:
    """On Ctrl-C, `keep` is given the best scenario before it is verified, lest a second Ctrl-C lose it."""
    single.check_samples(scenario, samples)

    with jax.enable_x64(True):
        problem = make_problem(scenario, objective, int(samples), modules or {}, optimiser)
        with contextlib.closing(Log(progress=progress)) as log:
            verdict, fresh, interrupted = _search_and_verify(problem, log, keep)
        own = problem.modules_at(verdict.point)
        tuned = single.execute(problem.scenario_at(verdict.point), problem.verified_samples, **own)
    goal, batched, values = problem.table.goal, bool(problem.table.batch), problem.values(verdict.point)
    if batched:
        _warn_of_own_run(goal, tuned)
    trees = {key: subtree(own, key, {}, alone=False) for key in problem.subtrees}
    values = {
        key: value for key, value in values.items() if not key.startswith(tuple(f"{tree}." for tree in trees))
    }
    return Tuning(
        run=tuned,
        values={key: value if value.ndim else float(value) for key, value in values.items()} | trees,
        objective=verdict.figures()["objective"],
        unmet=({} if fresh is None else fresh.unmet(" on fresh draws"))
        | verdict.unmet(" in the batch" * batched),
        batch=Record(verdict.figures()) if batched else None,
        fresh=None if fresh is None else Record(fresh.figures()),
        history=log.history(problem.space, goal, problem.table.starts),
        interrupted=interrupted,
    )


def _search_and_verify(
    problem: Problem, log: Log, keep: Callable[[Scenario], None]
) -> tuple[Verdict, Verdict | None, bool]:
    generator, batch = np.random.default_rng(problem.table.seed), problem.batch()
    # Drawn now, so that a bad draw is refused before any work is done.
    draws = [problem.batch(fresh) for fresh in range(1, _MOST_ROUNDS + 1)] if batch.random else []
    guess, steps, runner = problem.guess, problem.table.steps, TrialRunner(problem, batch)

    def verify() -> tuple[Verdict, Verdict | None]:
        log.announce("verifying")
        verdict = first_verified(runner, log.candidates())
        return verdict, verify_point(TrialRunner(problem, draws[0]), verdict.point) if draws else None

    try:
        while True:
            if problem.optimiser is None:
                search(runner, guess, log, generator, steps=steps)
            else:
                follow(runner, problem.optimiser, guess, log, steps=steps)
            verdict, fresh = verify()
            if fresh is None or fresh.met or not verdict.met or len(draws) == 1:
                return verdict, fresh, False
            # Draws that have judged a point are fresh no more, so they join the batch.
            batch = batch.joined(draws.pop(0))
            guess, steps = verdict.point, (problem.table.steps + 1) // 2
            runner = TrialRunner(problem, batch, width=runner.width)
    except KeyboardInterrupt:
        if not log:
            raise
    keep(problem.scenario_at(next(log.candidates())))
    return *verify(), True


def _warn_of_own_run(goal: Goal, tuned: Run) -> None:
    """The scenario's own start and plant need not be in the batch."""
    figures = np.array([tuned.summary[name] for name in goal.watched])
    for name, figure, broken in zip(goal.watched, figures, goal.broken(figures), strict=True):
        if broken and name in goal.limits:
            message = f"the limits are for the batch; the scenario's own run has {name} = {figure:.6g}"
            warnings.warn(message, SqjaxWarning, stacklevel=4)
