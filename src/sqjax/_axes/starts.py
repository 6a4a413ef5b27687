"""Starting states spread uniformly over a safe set, as maps from the unit cube."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError

_LEAST_ACCEPTANCE = 0.02
_PILOT_DRAWS = 2048


class CubeMap(NamedTuple):
    """Turns uniform points of a cube with `width` sides into values. A NaN marks a point to draw again."""

    width: int
    apply: Callable[[Float[np.ndarray, "draws width"]], Float[np.ndarray, "draws ..."]]


def ellipsoid_map(S: Float[np.ndarray, "n n"]) -> CubeMap:
    from scipy.special import ndtri

    n = len(S)
    from_ball = np.linalg.inv(np.linalg.cholesky(S))

    def apply(cube: np.ndarray) -> np.ndarray:
        direction = ndtri(cube[:, 1:])
        radius = cube[:, :1] ** (1 / n)
        return radius * direction / np.linalg.norm(direction, axis=1, keepdims=True) @ from_ball

    return CubeMap(n + 1, apply)


def box_map(lower: Float[np.ndarray, " n"], upper: Float[np.ndarray, " n"]) -> CubeMap:
    if not np.isfinite([lower, upper]).all():
        raise _unbounded()
    return CubeMap(len(lower), lambda cube: lower + cube * (upper - lower))


def polytope_map(faces: Float[np.ndarray, "faces n"]) -> CubeMap:
    """Rejection from a bounding box, or a random walk where the polytope fills too little of that box."""
    n = faces.shape[1]
    units = np.abs(faces).max(axis=0)
    if not units.all() or np.linalg.matrix_rank(faces / units) < n:
        raise _unbounded()
    # In these coordinates a thin or badly scaled polytope is roughly round.
    faces, triangle = np.linalg.qr(faces)
    to_state = np.linalg.inv(triangle).T
    box = box_map(*_bounding_box(faces))

    def reject(cube: np.ndarray) -> np.ndarray:
        points = box.apply(cube)
        inside = (points @ faces.T < 1).all(axis=1, keepdims=True)
        return np.where(inside, points @ to_state, np.nan)

    def walk(cube: np.ndarray) -> np.ndarray:
        generator = np.random.default_rng(int(cube[0, 0] * 2**52))
        return _hit_and_run(faces, len(cube), generator) @ to_state

    pilot = reject(np.random.default_rng(0).random((_PILOT_DRAWS, n)))
    return CubeMap(n, reject) if np.isfinite(pilot[:, 0]).mean() >= _LEAST_ACCEPTANCE else CubeMap(1, walk)


def _bounding_box(faces: Float[np.ndarray, "faces n"]) -> tuple[np.ndarray, np.ndarray]:
    from scipy.optimize import linprog

    def least(direction: np.ndarray) -> float:
        solution = linprog(direction, A_ub=faces, b_ub=np.ones(len(faces)), bounds=(None, None))
        return float(solution.fun) if solution.success else -np.inf

    axes = np.eye(faces.shape[1])
    return np.array([least(axis) for axis in axes]), np.array([-least(-axis) for axis in axes])


def _hit_and_run(
    faces: Float[np.ndarray, "faces n"], count: int, generator: np.random.Generator
) -> Float[np.ndarray, "count n"]:
    """Independent chains from the origin, each step uniform on a random chord."""
    n = faces.shape[1]
    points = np.zeros((count, n))
    for _ in range(100 + 10 * n * n):
        direction = generator.standard_normal((count, n))
        closeness = (direction @ faces.T) / (1 - points @ faces.T)
        step = generator.uniform(1 / closeness.min(axis=1), 1 / closeness.max(axis=1))
        points += step[:, None] * direction
    return points


def _unbounded() -> InputError:
    return InputError(
        "the safe set is unbounded, so it has no uniform sample; "
        "give the range to draw from, as uniform = [lowest x0, highest x0]"
    )
