"""Random and Sobol samples of one key, or of several keys jointly."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from sqjax._axes.starts import CubeMap, box_map, ellipsoid_map, polytope_map
from sqjax._errors import InputError
from sqjax._scenario import Scenario
from sqjax._scenario.geometry import own_ellipsoid, own_faces

DISTRIBUTIONS = ("uniform", "loguniform", "normal", "safe_set")

_BATCH = 4096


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


def in_safe_set(scenario: Scenario, scale: Any) -> CubeMap:
    if isinstance(scale, bool) or not isinstance(scale, int | float) or not 0 < scale <= 1:
        raise InputError(f"safe_set is the scale of the set to draw from, above 0 and up to 1; got {scale!r}")
    if scenario.safe_set is None:
        raise InputError(
            "starts are drawn from the safe set, and there is no [safe_set]; "
            "add one, or give uniform = [lowest x0, highest x0]"
        )
    numbers = {key.removeprefix("safe_set."): value for key, value in scenario.numbers().items()}
    if (S := own_ellipsoid(scenario)) is not None:
        whole = ellipsoid_map(S)
    elif "lower" in numbers:
        whole = box_map(numbers["lower"], numbers["upper"])
    else:
        whole = polytope_map(own_faces(scenario)[0])
    return CubeMap(whole.width, lambda cube: scale * whole.apply(cube))
