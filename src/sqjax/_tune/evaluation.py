"""Running points of the cube on a batch: plainly, or with the slopes of every run's figures."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sqjax._build.blueprint import Blueprint, make_blueprint
from sqjax._engine.system import Failure
from sqjax._errors import InputError
from sqjax._loop.result import OK, Result, Summary
from sqjax._runtime.batches import on_cores, run_batch, run_one, schedules
from sqjax._runtime.gradients import jacobians
from sqjax._runtime.identity import digest_of, outline
from sqjax._tune.goal import Points, Trials
from sqjax._tune.problem import Batch, Objective, Problem, cost

_WIDEST = 32  # runs that are differentiated together: a judgement, between vectorising and sharing the cores
# Reverse mode needs a pass for each figure and compiles slowly, so it pays past about this many numbers each.
_FORWARD_PER_FIGURE = 10


class Reading(NamedTuple):
    """What the search keeps of each run."""

    figures: Float[Array, "runs figures"]
    ok: Bool[Array, " runs"]
    finished: Bool[Array, " runs"]
    end_time: Float[Array, " runs"]


class TrialRunner:
    def __init__(self, problem: Problem, batch: Batch, *, width: int | None = None) -> None:
        """`width` is how many runs are differentiated together. Keeping it saves compiling again."""
        self.problem, self.batch, size = problem, batch, len(problem.guess)
        probes = np.vstack([np.zeros(size), np.ones(size), np.random.default_rng(0).random((2, size))])
        times = schedules(problem.blueprint, problem.runs(probes, batch)).times
        times = times.reshape(len(probes), batch.size, -1)
        self.points_share_clock = bool((times == times[:1]).all())
        figures = Figures(problem.objective, problem.table.goal.watched)
        with jax.enable_x64(True):
            traced = digest_of(figures, outline(problem.blueprint, problem.samples).result)
        self._figures = Figures(figures.objective, figures.watched, traced)
        self._reverse = size > _FORWARD_PER_FIGURE * (1 + len(problem.table.goal.watched))
        # Runs on one clock take its times from the first of them. Forward mode then gives every run the
        # derivative by those times, but reverse mode gives it to the first run alone.
        members_share = (times == times[:, :1]).all() and (self.points_share_clock or not self._reverse)
        self._sharing = 1 if not members_share else batch.size
        if members_share and self.points_share_clock:
            self._sharing *= problem.table.starts
        self.width = width or math.ceil(self._sharing / math.ceil(self._sharing / _WIDEST))

        # A trial that the solver can barely advance must not hold up the search. The budget is a judgement.
        budget = problem.scenario.simulation.max_steps or min(50_000 + 10 * times[..., 0].max(), 2**31 - 1)
        self._blueprint = problem.blueprint.with_values({"simulation.max_steps": np.asarray(int(budget))})

    def screen(self, points: Points) -> Trials:
        return self._try(points, lambda valid: self._plainly(self._blueprint, valid))

    def exactly(self, point: Float[np.ndarray, " size"]) -> Trials:
        """As `sweep` would run the batch, or as `run` would the tuned scenario."""
        if self.batch.values:
            return self._try(point[None], lambda valid: self._plainly(self.problem.blueprint, valid))
        return self._try(point[None], lambda _: self._alone(point))

    def with_slopes(self, points: Points) -> Trials:
        return self._try(points, lambda valid: self._with_slopes(self._blueprint, valid))

    def compile_slopes(self) -> None:
        at_once = self._blueprint.with_values({"simulation.max_steps": np.asarray(0)})
        self._with_slopes(at_once, np.tile(self.problem.guess, (self.problem.table.starts, 1)))

    def valid(self, points: Points) -> Bool[np.ndarray, " points"]:
        try:
            self.problem.check(points, self.batch)
        except InputError:
            if len(points) == 1:
                return np.array([False])
            return np.concatenate([self.valid(half) for half in np.array_split(points, 2)])
        return np.ones(len(points), bool)

    def _try(self, points: Points, run: Callable[[Points], tuple[Reading, np.ndarray | None]]) -> Trials:
        """A point that is not valid input counts as one whose runs stopped at once."""
        valid = self.valid(points)
        reading, slopes = run(np.where(valid[:, None], points, points[valid.argmax()]))
        figures, ok, finished, end_time = (
            np.reshape(leaf, (len(points), self.batch.size, *leaf.shape[1:])) for leaf in reading
        )
        lasted = np.where(finished, 1.0, end_time / (end_time + self.problem.scenario.simulation.duration))
        if slopes is not None:
            slopes = slopes.reshape(*figures.shape, -1) * self.problem.space.rates(points)[:, None, None]
        return Trials(points, figures, ok & valid[:, None], np.nan_to_num(lasted) * valid[:, None], slopes)

    def _plainly(self, blueprint: Blueprint, points: Points) -> tuple[Reading, None]:
        result = run_batch(blueprint, self.problem.runs(points, self.batch), samples=self.problem.samples)
        return _reading(_each(self._figures, result), result.summary), None

    def _alone(self, point: Float[np.ndarray, " size"]) -> tuple[Reading, None]:
        problem = self.problem
        blueprint = make_blueprint(problem.scenario_at(point), **problem.modules_at(point))
        result = jax.tree.map(lambda leaf: leaf[None], run_one(blueprint, samples=problem.verified_samples))
        return _reading(_each(self._figures, result), result.summary), None

    def _with_slopes(self, blueprint: Blueprint, points: Points) -> tuple[Reading, np.ndarray]:
        problem, size = self.problem, self.batch.size
        numbers = problem.space.numbers(points)
        slopes_of = functools.partial(
            jacobians,
            samples=problem.samples,
            reverse=self._reverse,
            own_figures=problem.objective is not cost,
        )
        groups = np.arange(len(points) * size).reshape(-1, self._sharing)
        chunks = [chunk for group in groups for chunk in np.array_split(group, -(-len(group) // self.width))]

        def run(chunk: np.ndarray) -> tuple[Reading, np.ndarray]:
            runs = np.resize(chunk, self.width)
            members = {key: column[runs % size] for key, column in self.batch.values.items()}
            values, slopes, summary = slopes_of(
                blueprint, problem.space, numbers[runs // size], members, self._figures
            )
            return jax.tree.map(lambda leaf: leaf[: len(chunk)], (_reading(values, summary), slopes))

        return jax.tree.map(lambda *parts: np.concatenate(parts), *on_cores(run, chunks))


class Figures(eqx.Module):
    """The objective of one run, and then the watched values of its summary."""

    objective: Objective
    watched: tuple[str, ...]
    traced: str = ""  # a digest, so that an objective whose globals have changed is compiled again

    def __call__(self, result: Result) -> Float[Array, " figures"]:
        value = self.objective(result)
        if not eqx.is_array_like(value) or jnp.shape(value) != () or not jnp.isrealobj(value):
            raise InputError(f"objective: must return one real number for a run, got {value!r:.60}")
        return jnp.stack([jnp.asarray(value, float), *(getattr(result.summary, key) for key in self.watched)])


@eqx.filter_jit
def _each(figures: Figures, results: Result) -> Float[Array, "runs figures"]:
    return jax.vmap(figures)(results)


def _reading(figures: Any, summary: Summary) -> Reading:
    finished = summary.failure == Failure.NONE
    return jax.device_get(Reading(figures, summary.status == OK, finished, summary.end_time))
