"""Running points of the cube on a batch: plainly, or with the slopes of every run's figures."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from sqjax._batch import run_batch, run_one
from sqjax._blueprint import Blueprint, make_blueprint
from sqjax._engine.clock import longest_step
from sqjax._engine.failure import Failure
from sqjax._errors import InputError
from sqjax._loop.dynamics import make_dynamics
from sqjax._result import OK, Result
from sqjax._simulate import simulate_together
from sqjax._tune.batch import Batch
from sqjax._tune.goal import Trials
from sqjax._tune.problem import Objective, Problem
from sqjax._tune.space import Space

Points = Float[np.ndarray, "points size"]

_WIDEST = 32
# Reverse mode needs a pass for each figure and compiles slowly, so it pays past this many numbers a figure.
_FORWARD_PER_FIGURE = 10


class Reading(NamedTuple):
    """What the search keeps of each run."""

    figures: Float[Array, "runs figures"]
    ok: Bool[Array, " runs"]
    finished: Bool[Array, " runs"]
    end_time: Float[Array, " runs"]


class Trier:
    def __init__(self, problem: Problem, batch: Batch, *, width: int | None = None) -> None:
        """`width` is how many runs are differentiated together. Keeping it saves compiling again."""
        self.problem, self.batch, size = problem, batch, len(problem.guess)
        probes = np.vstack([np.zeros(size), np.ones(size), np.random.default_rng(0).random((2, size))])
        times = np.asarray(_schedules(problem.blueprint, problem.runs(probes, batch)))
        times = times.reshape(len(probes), batch.size, -1)
        self.points_share_clock = bool((times == times[:1]).all())
        self._reverse = size > _FORWARD_PER_FIGURE * (1 + len(problem.table.goal.watched))
        # A shared clock's own slope is the first run's: right for all going forward, and lost going back.
        members_share = (times == times[:, :1]).all() and (self.points_share_clock or not self._reverse)
        self._sharing = 1 if not members_share else batch.size
        if members_share and self.points_share_clock:
            self._sharing *= problem.table.starts
        self.width = width or math.ceil(self._sharing / math.ceil(self._sharing / _WIDEST))

        # A hopeless trial must not hold up the search for long.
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
            halves = np.array_split(points, 2)
            return (
                np.concatenate([self.valid(half) for half in halves])
                if len(points) > 1
                else np.array([False])
            )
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
        problem = self.problem
        result = run_batch(blueprint, problem.runs(points, self.batch), samples=problem.samples)
        return jax.device_get(read(result, problem.objective, problem.table.goal.watched)), None

    def _alone(self, point: Float[np.ndarray, " size"]) -> tuple[Reading, None]:
        problem = self.problem
        blueprint = make_blueprint(problem.scenario_at(point), **problem.modules_at(point))
        result = jax.tree.map(lambda leaf: leaf[None], run_one(blueprint, samples=problem.verified_samples))
        return jax.device_get(read(result, problem.objective, problem.table.goal.watched)), None

    def _with_slopes(self, blueprint: Blueprint, points: Points) -> tuple[Reading, np.ndarray]:
        problem, size = self.problem, self.batch.size
        numbers = problem.space.numbers(points)
        options = problem.objective, problem.table.goal.watched, problem.samples, self._reverse
        groups = np.arange(len(points) * size).reshape(-1, self._sharing)
        chunks = [chunk for group in groups for chunk in np.array_split(group, -(-len(group) // self.width))]

        def run(chunk: np.ndarray) -> tuple[Reading, np.ndarray]:
            runs = np.resize(chunk, self.width)
            members = {key: column[runs % size] for key, column in self.batch.values.items()}
            with jax.enable_x64(True):
                found = _differentiate(blueprint, problem.space, numbers[runs // size], members, *options)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(chunk)], found)

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            try:
                return jax.tree.map(lambda *parts: np.concatenate(parts), *pool.map(run, chunks))
            finally:
                pool.shutdown(cancel_futures=True)


@eqx.filter_jit
def read(results: Result, objective: Objective, watched: tuple[str, ...]) -> Reading:
    def one(result: Result) -> Array:
        value = objective(result)
        if not eqx.is_array_like(value) or jnp.shape(value) != () or not jnp.isrealobj(value):
            raise InputError(f"objective: must return one real number for a run, got {value!r:.60}")
        return jnp.stack([jnp.asarray(value, float), *(getattr(result.summary, name) for name in watched)])

    summary = results.summary
    return Reading(
        jax.vmap(one)(results), summary.status == OK, summary.failure == Failure.NONE, summary.end_time
    )


@eqx.filter_jit
def _differentiate(
    blueprint: Blueprint,
    space: Space,
    numbers: Float[ArrayLike, "runs size"],
    members: dict[str, Any],
    objective: Objective,
    watched: tuple[str, ...],
    samples: int,
    reverse: bool,
) -> tuple[Reading, Float[Array, "runs figures size"]]:
    """Each run has numbers of its own, so one pass gives a row or a column of every run's Jacobian."""

    def figures(numbers: Array) -> tuple[Array, Reading]:
        values = space.values(numbers) | members
        results = simulate_together(lambda row: blueprint.with_values(row).build(), values, samples=samples)
        reading = read(results, objective, watched)
        return reading.figures, reading

    if reverse:
        found, pull, reading = jax.vjp(figures, numbers, has_aux=True)
        rows = jnp.eye(found.shape[1])
        return reading, jax.vmap(lambda row: pull(jnp.broadcast_to(row, found.shape))[0], out_axes=1)(rows)
    shift = jnp.zeros(len(space.names))
    slopes, reading = jax.jacfwd(lambda shift: figures(numbers + shift), has_aux=True)(shift)
    return reading, slopes


@eqx.filter_jit
def _schedules(blueprint: Blueprint, values: dict[str, Any]) -> Float[Array, "runs times"]:
    """For each run, the fewest steps that it can take, and then the times that make its clock."""

    def times(row: dict[str, Array]) -> Array:
        schedule = make_dynamics(blueprint.with_values(row).build()).schedule
        return jnp.stack([schedule.duration / longest_step(schedule), *jax.tree.leaves(schedule)])

    return jax.vmap(times)(values)
