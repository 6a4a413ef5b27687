"""An operating point from the logs, for equations that have no linear model at the default of 0."""

import numpy as np
import scipy.linalg
from jaxtyping import Float

from sqjax._fit.estimate import PlantEstimate
from sqjax._fit.samples import Samples
from sqjax._fit.unknowns import Unknowns, stated_point
from sqjax._scenario import nonlinear

_NEWTON_STEPS = 12
_NEAR = 3.0  # standard deviations of a state, within which a state of rest counts as logged


def with_first_point(unknowns: Unknowns, samples: Samples) -> Unknowns:
    """The mean of what was logged. A hidden state is tried at the sensors' level, and at some others."""
    C, n = unknowns.C, unknowns.C.shape[1]
    y, hidden = np.nanmean(samples.y, axis=0), scipy.linalg.null_space(C)
    levels = np.abs(y).mean() * np.array([1, 2, 0.5, 10, 0.1, -1])
    spreads = (
        np.ones(n),
        np.linspace(2, 1, n),
        np.linspace(1, 2, n),
    )  # a root may be of two states' difference
    states = [
        np.linalg.pinv(C) @ y + hidden @ hidden.T @ (level * one) for level in levels for one in spreads
    ]
    points = [_keeping_stated(unknowns, x, samples.u.mean(axis=0)) for x in states]
    point = next((one for one in points if not nonlinear.is_singular(unknowns.scenario, one)), points[0])
    nonlinear.check_model(unknowns.scenario, point, needs_truth=False)
    return unknowns._replace(point=np.concatenate(point))


def logged_point(found: PlantEstimate) -> Float[np.ndarray, " point"]:
    """Where the fitted plant rests under the mean input, or the mean state if that is far from the logs."""
    unknowns, states = found.predictor.unknowns, found.innovations.after
    mean, u = _keeping_stated(unknowns, states.mean(axis=0), found.predictor.samples.u.mean(axis=0))
    x = mean
    for _ in range(_NEWTON_STEPS):
        if np.isfinite(tangent := unknowns.linearise(found.values, x, u)).all():
            step = -np.linalg.lstsq(tangent[:, : len(x)], tangent[:, -1])[0]
            x = x + unknowns.defined_part(found.values, x, u, step)
    is_near = (np.abs(x - mean) <= _NEAR * states.std(axis=0)).all()
    return np.concatenate(_keeping_stated(unknowns, x if is_near else mean, u))


def _keeping_stated(unknowns: Unknowns, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    has_x, has_u = stated_point(unknowns.scenario)
    return unknowns.point[: len(x)] if has_x else x, unknowns.point[len(x) :] if has_u else u
