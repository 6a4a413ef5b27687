"""A safe set as seen along one state, or in the plane of two."""

import numpy as np
from jaxtyping import Float

from sqjax._check.predictive import certified_share, start_test
from sqjax._invariance.faces import farthest
from sqjax._scenario import Scenario
from sqjax._scenario.formulas import has_constraints
from sqjax._scenario.geometry import own_ellipsoid, own_faces
from sqjax._scenario.linear import operating_point

Outline = Float[np.ndarray, "points 2"]

_RAYS = 48  # a judgement: each costs a bisection of proofs, and fewer would show corners
_FINEST = 1e-5  # of the reach: far below a pixel, and far above round-off, which gives an edge any direction


def extent(scenario: Scenario, state: int) -> tuple[float, float]:
    """The least and the greatest value of a state within the safe set. Either may be infinite."""
    safe_set = scenario.safe_set
    if safe_set is None or has_constraints(scenario):
        return -np.inf, np.inf
    if safe_set.lower is not None and safe_set.upper is not None:
        return float(safe_set.lower[state]), float(safe_set.upper[state])
    centre = float(operating_point(scenario)[0][state])
    if (S := own_ellipsoid(scenario)) is not None:
        reach = float(np.sqrt(np.linalg.inv(S)[state, state]))
        return centre - reach, centre + reach
    ends = (farthest(own_faces(scenario)[0], sign * np.eye(scenario.n)[state]) for sign in (-1, 1))
    low, high = (centre + end[0][state] if end and end[1] else None for end in ends)
    return -np.inf if low is None else low, np.inf if high is None else high


def outline(scenario: Scenario, pair: list[int], reach: Float[np.ndarray, " 2"]) -> Outline:
    """The set's shadow on the plane of two states. An unbounded side is cut off `reach` from the centre."""
    centre = operating_point(scenario)[0][pair]
    if (S := own_ellipsoid(scenario)) is not None:
        return centre + ellipse(S, pair)
    if scenario.safe_set is not None and scenario.safe_set.kind == "box":
        bounds = np.array([extent(scenario, state) for state in pair])
        (left, right), (bottom, top) = np.clip(bounds, (centre - reach)[:, None], (centre + reach)[:, None])
        return np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    return centre + _polygon(scenario, pair, reach)


def certified_outline(
    scenario: Scenario, pair: list[int], path: Float[np.ndarray, "times 2"]
) -> Outline | None:
    """The edge of the starts that the predictive filter certifies, along rays from the operating point."""
    centre, is_certified = operating_point(scenario)[0], start_test(scenario)
    if not is_certified(centre):
        return None
    sides = np.abs(np.array([extent(scenario, state) for state in pair]) - centre[pair, None])
    travel = np.abs(path - centre[pair]).max(axis=0)[:, None]
    sides = np.where(np.isfinite(sides), sides, np.where(travel > 0, 4 * travel, 1.0))
    faces, corners = own_faces(scenario)[0], []
    for angle in np.linspace(0, 2 * np.pi, _RAYS, endpoint=False):
        direction, ray = np.array([np.cos(angle), np.sin(angle)]), np.zeros(scenario.n)
        ray[pair] = direction / np.abs(direction).max() * np.where(direction < 0, *sides.T)
        ray /= max(1.0, (faces @ ray).max())
        corners.append((centre + certified_share(is_certified, centre, centre + ray) * ray)[pair])
    return np.array([*corners, corners[0]])


def ellipse(S: Float[np.ndarray, "n n"], pair: list[int]) -> Outline:
    """The shadow of xᵀSx ≤ 1, in deviations from the operating point."""
    angles = np.linspace(0, 2 * np.pi, 361)
    root = np.linalg.cholesky(np.linalg.inv(S)[np.ix_(pair, pair)])
    return np.column_stack([np.cos(angles), np.sin(angles)]) @ root.T


def _polygon(scenario: Scenario, pair: list[int], reach: Float[np.ndarray, " 2"]) -> Outline:
    """Grow a polygon inside the shadow, until no edge can be pushed outward. Works in units of `reach`."""
    plane = np.eye(scenario.n)[pair] / reach[:, None]
    faces = np.vstack([own_faces(scenario)[0], plane, -plane])

    def corner(direction: np.ndarray) -> np.ndarray:
        found = farthest(faces, direction @ plane)
        assert found is not None
        return plane @ found[0]

    corners = [corner(direction) for direction in np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])]
    edge = 0
    while edge < len(corners):
        along = corners[(edge + 1) % len(corners)] - corners[edge]
        length = np.linalg.norm(along)
        outward = np.array([along[1], -along[0]]) / (length or 1.0)
        if length > _FINEST and outward @ ((candidate := corner(outward)) - corners[edge]) > _FINEST:
            corners.insert(edge + 1, candidate)
        else:
            edge += 1
    return np.array(corners) * reach
