"""Descent by an optax optimiser, from the given values and in the parameters' own units.

Each of its steps d is moved to where the limits' tangent planes allow it, c + ∇cᵀd ≤ −clearance, one plane
at a time (Kaczmarz's method), and then into the bounds. After a run that fails, the step is halved.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError
from sqjax._tune.evaluation import TrialRunner
from sqjax._tune.goal import STOPPED
from sqjax._tune.log import Log

# Judgements, on which the limits do not rest: the winner is run again and checked with no tolerance.
_CLEARANCE, _PASSES, _MOST_CORRECTION = 1e-3, 16, 2.0


def check_optimiser(optimiser: Any) -> None:
    if not all(callable(getattr(optimiser, name, None)) for name in ("init", "update")):
        raise InputError(f"optimiser: expected one of optax, such as optax.adam(0.01), got {optimiser!r:.60}")


def follow(
    runner: TrialRunner, optimiser: Any, guess: Float[np.ndarray, " size"], log: Log, *, steps: int
) -> None:
    """The optimiser sees a dict of arrays by key."""
    space, goal = runner.problem.space, runner.problem.table.goal
    numbers, last_good = space.numbers(guess), None
    state, update = optimiser.init(jax.device_put(space.values(numbers))), jax.jit(optimiser.update)
    log.announce("compiling")
    for turn in range(steps + 1):
        points = space.nearest(space.values(numbers))[None]
        trials = runner.with_slopes(points)
        score = goal.score(trials)
        if turn:
            log.record_step(points, score)
        else:
            log.record_screen(points, score)
            log.announce("descending", steps=steps)
        assert trials.slopes is not None
        figures, slopes = trials.figures[0], trials.slopes[0] / space.rates(points[0])
        if score.violation[0] >= STOPPED or not np.isfinite(slopes).all():
            if last_good is None:
                return
            numbers = (numbers + last_good) / 2
            continue
        gradient = space.slopes(goal.weights(figures[:, 0]) @ slopes[:, 0])
        try:
            updates, state = update(gradient, state, space.values(numbers))
        except TypeError as error:
            raise InputError(
                f"optimiser: it must need only the gradient and the parameters; {error}"
            ) from error
        excess, rate = goal.excess(figures)
        normals = (rate[..., None] * slopes[:, 1:]).reshape(-1, len(numbers))
        step = _within(space.gather(updates, np.zeros_like(numbers)), normals, -excess.ravel() - _CLEARANCE)
        numbers, last_good = np.clip(numbers + step, space.low, space.high), numbers


def _within(
    wanted: Float[np.ndarray, " size"],
    normals: Float[np.ndarray, "cuts size"],
    room: Float[np.ndarray, " cuts"],
) -> Float[np.ndarray, " size"]:
    """Near `wanted`, and towards normals @ step <= room."""
    lengths = np.linalg.norm(normals, axis=1)
    normals, room = (
        normals[lengths > 0] / lengths[lengths > 0, None],
        room[lengths > 0] / lengths[lengths > 0],
    )
    correction = np.zeros_like(wanted)
    for _ in range(_PASSES * bool(len(room))):
        beyond = normals @ (wanted + correction) - room
        correction -= max(beyond.max(), 0) * normals[beyond.argmax()]
    size, most = np.linalg.norm(correction), _MOST_CORRECTION * np.linalg.norm(wanted)
    return wanted + (correction if size <= most else correction * most / size)
