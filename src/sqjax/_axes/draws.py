"""Random and Sobol samples of one key, or of several keys jointly."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError
from sqjax._scenario import Scenario
from sqjax._scenario.formulas import constraints_at, has_constraints
from sqjax._scenario.geometry import own_ellipsoid, own_faces
from sqjax._scenario.linear import operating_point
from sqjax._scenario.rules import centred

# Rejection is exact and a walk is not, so it is used up to 50 draws a point. The pilot then keeps about 40.
_LEAST_ACCEPTANCE, _PILOT_DRAWS = 0.02, 2048
_BATCH = 4096  # a power of two, as a Sobol sequence needs. A walk's draws depend on it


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
    for _ in range(100 + 10 * n * n):  # a judgement, as the steps needed to mix grow with n²
        direction = generator.standard_normal((count, n))
        closeness = (direction @ faces.T) / (1 - points @ faces.T)
        step = generator.uniform(1 / closeness.min(axis=1), 1 / closeness.max(axis=1))
        points += step[:, None] * direction
    return points


def _unbounded() -> InputError:
    return InputError(
        "the safe set is unbounded, so it has no uniform sample; give the range to draw from, as uniform = "
        "[lowest x0, highest x0]"
    )


DISTRIBUTIONS = ("uniform", "loguniform", "normal", "safe_set")


def distribution(name: str, first: np.ndarray, second: np.ndarray) -> CubeMap:
    """`uniform` or `loguniform` between two bounds, or `normal` by its mean and deviation, entry by entry."""
    from scipy.special import ndtri

    if name == "normal" and (second < 0).any():
        raise InputError("normal = [mean, std] needs std >= 0")
    if name != "normal" and (first > second).any():
        raise InputError(f"{name} = [low, high] needs low <= high")
    if name == "loguniform" and (first <= 0).any():
        raise InputError("loguniform = [low, high] needs low > 0")

    def apply(cube: np.ndarray) -> np.ndarray:
        cube = cube.reshape(-1, *first.shape)
        if name == "normal":
            return first + second * ndtri(cube)
        if name == "uniform":
            return first + (second - first) * cube
        return first * (second / first) ** cube

    return CubeMap(first.size, apply)


def draw(
    maps: Mapping[str, CubeMap], count: int, *, sobol: bool, seed: tuple[int, ...]
) -> dict[str, Float[np.ndarray, "count ..."]]:
    """Draw every key from its own sides of one cube, so that a Sobol sample is even in all of them."""
    edges = np.cumsum([0, *(cube_map.width for cube_map in maps.values())])
    width = int(edges[-1])
    generator = np.random.default_rng(seed)
    sequence = None
    if sobol:
        from scipy.stats import qmc

        sequence = qmc.Sobol(width, rng=generator)

    kept: dict[str, list[np.ndarray]] = {key: [] for key in maps}
    found = 0
    while found < count:
        cube = generator.random((_BATCH, width)) if sequence is None else sequence.random(_BATCH)
        cube = np.clip(cube, 1e-12, 1 - 1e-12)  # the normal quantile is infinite at the ends
        values = [
            cube_map.apply(cube[:, start:stop])
            for cube_map, start, stop in zip(maps.values(), edges, edges[1:], strict=False)
        ]
        accepted = ~np.any([np.isnan(value).reshape(_BATCH, -1).any(axis=1) for value in values], axis=0)
        for key, value in zip(maps, values, strict=True):
            kept[key].append(value[accepted])
        found += int(accepted.sum())
    return {key: np.concatenate(parts)[:count] for key, parts in kept.items()}


def within_constraints(scenario: Scenario, starts: CubeMap) -> CubeMap:
    """Starts that are outside the scenario's constraints, if it has any, are drawn again."""
    if not has_constraints(scenario):
        return starts

    def apply(cube: np.ndarray) -> np.ndarray:
        points = starts.apply(cube)
        return np.where(
            (constraints_at(scenario, 0.0, points) > 0).all(axis=1, keepdims=True), points, np.nan
        )

    if (
        np.isfinite(apply(np.random.default_rng(0).random((_PILOT_DRAWS, starts.width)))).mean()
        < _LEAST_ACCEPTANCE
    ):
        raise InputError(
            f"under {_LEAST_ACCEPTANCE:.0%} of these starts are inside the safe set; narrow their range"
        )
    return CubeMap(starts.width, apply)


def in_safe_set(scenario: Scenario, scale: Any) -> CubeMap:
    if isinstance(scale, bool) or not isinstance(scale, int | float) or not 0 < scale <= 1:
        raise InputError(f"safe_set is the scale of the set to draw from, above 0 and up to 1; got {scale!r}")
    if scenario.safe_set is None:
        raise InputError(
            "starts are drawn from the safe set, and there is no [safe_set]; "
            "add one, or give uniform = [lowest x0, highest x0]"
        )
    if has_constraints(scenario):
        raise InputError(
            "constraints tell no bounds to draw starts within; give uniform = [lowest x0, highest x0], and "
            "the draws that fall outside the set are made again"
        )
    numbers = {key.removeprefix("safe_set."): value for key, value in centred(scenario.numbers()).items()}
    if (S := own_ellipsoid(scenario)) is not None:
        whole = ellipsoid_map(S)
    elif "lower" in numbers:
        whole = box_map(numbers["lower"], numbers["upper"])
    else:
        whole = polytope_map(own_faces(scenario)[0])
    return CubeMap(whole.width, lambda cube: operating_point(scenario)[0] + scale * whole.apply(cube))
