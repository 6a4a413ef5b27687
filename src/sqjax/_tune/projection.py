"""The step that is nearest to a wanted one, within the bounds and the linearised limits."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# The limits are soft, so that where they cannot all be met the step comes as near as it can.
_STIFFNESS = 1e3
_MOST_CUTS = 48


class Cuts(NamedTuple):
    """Half-spaces of the cube: normals @ point <= offsets."""

    normals: Float[np.ndarray, "cuts size"]
    offsets: Float[np.ndarray, " cuts"]


def project(
    point: Float[np.ndarray, " size"], wanted: Float[np.ndarray, " size"], cuts: list[Cuts], radius: float
) -> Float[np.ndarray, " size"]:
    """A step from `point`, no longer than `radius` along any side of the cube."""
    from scipy.optimize import lsq_linear

    # In units of the radius, the problem is as well scaled for the last step as for the first.
    low, high = np.maximum(-point / radius, -1), np.minimum((1 - point) / radius, 1)
    normals, offsets = map(np.concatenate, zip(*cuts, strict=True))
    room = (offsets - normals @ point) / radius
    reach = np.maximum(normals * low, normals * high).sum(axis=1)
    (near,) = np.nonzero((reach > room) & (abs(normals).sum(axis=1) > 1e-9))
    near = near[np.argsort(room[near] / abs(normals[near]).sum(axis=1))][:_MOST_CUTS]
    if not len(near):
        return radius * np.clip(wanted / radius, low, high)

    weight = _STIFFNESS / np.linalg.norm(normals[near], axis=1).max()
    slacks, size = len(near), len(point)
    matrix = np.block([[np.eye(size), np.zeros((size, slacks))], [weight * normals[near], np.eye(slacks)]])
    target = np.concatenate([wanted / radius, weight * room[near]])
    bounds = np.append(low, np.zeros(slacks)), np.append(high, np.full(slacks, np.inf))
    return radius * lsq_linear(matrix, target, bounds, method="bvls", tol=1e-14).x[:size]
