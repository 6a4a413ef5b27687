"""Maximum likelihood by Fisher scoring, damped as by Levenberg and Marquardt, within the prior's bounds.

With z = e / √s, the cost, its gradient and the information are sums over the innovations:

    V = ½ Σ (z² + log s),    g = Σ z e′/√s + ½ (1 − z²) s′/s,    H = Σ e′ e′ᵀ/s + ½ s′ s′ᵀ/s²

Each step is the least of gᵀd + ½ dᵀ(H + λ diag H)d within the bounds, and λ rises until V falls.
A wide Gaussian about the first guess is added, so that a number of which the log says nothing stays there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float
from scipy.optimize import lsq_linear

from sqjax._fit.predictor import Innovations, Predictor

Values = Float[np.ndarray, " values"]

# The search ends when a step gains less than this. A gain of ½ is one standard deviation in one direction.
_ENOUGH = 0.01
# A variance changes in one step by a factor within these, which keeps it positive. They and λ's range are
# judgements that set the number of steps: the least λ keeps H factorable, and past the most no step is left.
_SHRINK, _GROW = 0.02, 1e4
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-11, 1e-5, 1e3


class SearchBox(NamedTuple):
    lower: Values
    upper: Values
    centre: Values
    width: Values  # of the wide Gaussian; infinite for a noise

    @property
    def is_free(self) -> Bool[np.ndarray, " values"]:
        return self.upper > self.lower

    def penalty(self, values: Values) -> float:
        return float(np.sum(((values - self.centre) / self.width) ** 2) / 2)

    def fixing(self, which: slice | int, values: Values) -> "SearchBox":
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[which] = upper[which] = values[which]
        return self._replace(lower=lower, upper=upper)


class Descent(NamedTuple):
    values: Values
    cost: float
    converged: bool


def cost_of(predictor: Predictor, box: SearchBox, values: Values) -> float:
    with np.errstate(all="ignore"):
        total = sum(one.costs.sum() for _, one in predictor.chunks(values, slopes=False))
    return float(total + box.penalty(values)) if np.isfinite(total) else np.inf


def score_terms(chunk: Innovations) -> tuple[np.ndarray, np.ndarray]:
    """J and r for each row, such that g = Jᵀr and H = JᵀJ."""
    assert chunk.e_slopes is not None and chunk.s_slopes is not None
    s = chunk.s[..., None]
    slopes = np.concatenate([chunk.e_slopes / np.sqrt(s), chunk.s_slopes / (np.sqrt(2) * s)], axis=1)
    return slopes, np.concatenate([chunk.z, (1 - chunk.z**2) / np.sqrt(2)], axis=1)


def descend(
    predictor: Predictor,
    box: SearchBox,
    values: Values,
    *,
    steps: int,
    on_step: Callable[[], None] = lambda: None,
) -> Descent:
    predictor = predictor._replace(varies_delay=bool(box.is_free[predictor.slices.delay].any()))
    cost, damping = cost_of(predictor, box, values), _FIRST_DAMPING
    is_noise = np.zeros(len(values), bool)
    is_noise[predictor.slices.process.start :] = True
    for _ in range(steps if np.isfinite(cost) else 0):
        g, H = gradient_and_information(predictor, box, values)
        on_step()
        if not (np.isfinite(H).all() and np.isfinite(g).all()):
            break
        # A noise takes the step of its variance, in which the model is nearly linear.
        down, up = box.lower - values, box.upper - values
        down[is_noise] = (np.maximum(np.exp(2 * down[is_noise]), _SHRINK) - 1) / 2
        up[is_noise] = (np.minimum(np.exp(2 * up[is_noise]), _GROW) - 1) / 2
        while True:
            step = _bounded_step(g, H, damping, down, up)
            promised = -step @ (g + H @ step / 2)
            if promised < _ENOUGH and damping <= _FIRST_DAMPING:
                return Descent(values, cost, True)
            for share in (1.0, 0.3):
                move = share * step
                move[is_noise] = np.log1p(2 * move[is_noise]) / 2
                trial = np.clip(values + move, box.lower, box.upper)
                if (gain := cost - cost_of(predictor, box, trial)) > 0:
                    break
            if gain > 0:
                break
            if (damping := max(damping * 30, _FIRST_DAMPING)) > _MOST_DAMPING:
                return Descent(values, cost, True)  # no step gains, so round-off has been reached
        values, cost = trial, cost - gain
        if gain < _ENOUGH and promised < 100 * _ENOUGH:
            return Descent(values, cost, True)
        damping = max(damping / 30, _LEAST_DAMPING) if share == 1 else damping
    return Descent(values, cost, False)


def gradient_and_information(
    predictor: Predictor, box: SearchBox, values: Values
) -> tuple[Values, Float[np.ndarray, "values values"]]:
    g, H = (values - box.centre) / box.width**2, np.diag(box.width**-2.0)
    with np.errstate(all="ignore"):
        for _, chunk in predictor.chunks(values, slopes=True):
            slopes, residuals = score_terms(chunk)
            flat = slopes.reshape(-1, len(values))
            g, H = g + residuals.ravel() @ flat, H + flat.T @ flat
    return g, H


def inverse_root(matrix: np.ndarray, among: np.ndarray | slice = slice(None)) -> np.ndarray:
    """R with RRᵀ the inverse, in any units. A direction lost to round-off gets a very large variance.

    The numbers that it is not `among` are held, so their rows are 0.
    """
    embedding, matrix = np.eye(len(matrix))[:, among], matrix[among][:, among]
    size = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-100))
    levels, axes = np.linalg.eigh(np.clip(np.nan_to_num(matrix / size / size[:, None]), -1, 1))
    return embedding @ (axes / np.sqrt(np.maximum(levels, 1e-15)) / size[:, None])


def inverse(matrix: np.ndarray, among: np.ndarray | slice = slice(None)) -> np.ndarray:
    root = inverse_root(matrix, among)
    return root @ root.T


def _bounded_step(g: Values, H: np.ndarray, damping: float, down: Values, up: Values) -> Values:
    free = (up > down) & (np.diag(H) > 1e-200)
    size = np.sqrt(np.diag(H)[free])
    factor = scipy.linalg.cholesky(H[np.ix_(free, free)] / np.outer(size, size) + damping * np.eye(len(size)))
    target = -scipy.linalg.solve_triangular(factor, g[free] / size, trans=1)
    step = np.zeros(len(g))
    step[free] = lsq_linear(factor, target, (down[free] * size, up[free] * size), method="bvls").x / size
    return np.clip(step, down, up)
