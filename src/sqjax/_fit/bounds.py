"""Bounds that hold all the fitted numbers at once. Each is the widest of four estimates of its error.

For N numbers, κ is the 1 − risk / 2N quantile (Bonferroni), of the normal or of Student's distribution.

1. κ √diag H⁻¹, from the information H, which is right if the model and its white noise are.
2. κ √Σ δ², with δ = H^-½ (I − H^-½ Hᵦ H^-½)^-½ H^-½ gᵦ from the gradient gᵦ and the information Hᵦ of each
   block of the log. This sandwich estimate needs neither white nor even residuals, and corrects each block
   for its leverage (Bell and McCaffrey, Survey Methodology 28, 2002).
3. |H̃⁻¹g̃| + κ √diag H̃⁻¹: the step to a richer model's estimate, plus its own bound. Under feedback, coloured
   noise biases the fit, which no scatter shows. So this model whitens the innovations by an autoregression.
   It also lets the input act early or late, if the log shows that it does, and is not held to the prior.
4. |θ′ − θ| + √((κ² − 2ΔV) diag H′⁻¹), for the fit θ′ with the most process noise whose loss ΔV is allowed. In
   a short log the plant's own numbers can absorb all of that noise, and H is then far too large.

The constants are judgements, between width and coverage. The tests count the coverage on seeded logs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from sqjax._fit.estimate import PlantEstimate
from sqjax._fit.likelihood import (
    cost_of,
    descend,
    gradient_and_information,
    inverse,
    inverse_root,
    score_terms,
)

# The chance that any bound fails, by each estimate. The promise is 5%, and the rest allows for short logs.
_RISK = 0.01
_BLOCKS, _LEAST_BLOCK_ROWS = 24, 10  # more blocks give a surer scatter, and longer ones are more independent
_MOST_LAGS = 64  # over all the sensors
_WIDTH_OF_LOG_NOISE = 1.0  # a prior that keeps H invertible where a noise is not determined
# The input's timing is taken to be off past this many standard deviations.
SIGNIFICANT = 4.0
# Of the number's size. The hold and the Runge-Kutta steps are no more exact than this.
_LEAST_BOUND = 1e-5
# Innovations with less than this share of their expected variance are those of a sensor that has no noise.
_EXACT = 0.05
# A process noise is raised until the log-likelihood has fallen by this much, if its logarithm is less sure
# than this and the log is no longer than this. The levels are logarithms below the search's first guess.
_ALLOWED_LOSS, _UNSURE_NOISE, _SHORT_LOG = 3.0, 0.3, 5000
_UNRECOVERABLE_LOSS = 20.0  # a loss, besides one for each fitted number, that no refit makes up
_NOISE_LEVELS = np.array([0.5, 1.2, 1.9, 2.6, 3.4, 4.4, 5.6])
_ROWS_AT_ONCE = 20_000  # it bounds the memory


class FitBounds(NamedTuple):
    """Of the plant's numbers, and then of the dead times."""

    error: Float[np.ndarray, " rig"]
    shift: Float[np.ndarray, " rig"]  # to the richer model's estimate
    shift_error: Float[np.ndarray, " rig"]
    lateness: Float[np.ndarray, " m"]  # by which each input acts later than fitted, in standard deviations


def find_bounds(found: PlantEstimate) -> FitBounds:
    values, box, at = found.values, found.box, found.predictor.slices
    precision = np.where(np.isfinite(box.width), box.width, _WIDTH_OF_LOG_NOISE) ** -2.0
    is_fitted = np.ones(len(values), bool)
    is_fitted[at.delay] = box.is_free[at.delay]
    whitener = _autoregression(found.innovations.z, np.isfinite(found.predictor.samples.y))
    gradients, informations, white_g, white_H = sums = _accumulate(found, whitener)
    if not all(np.isfinite(part).all() for part in sums):  # as where a root's argument reaches 0
        error = np.where(is_fitted, np.inf, 0.0)[at.rig]
        return FitBounds(error, np.zeros(len(error)), error, np.zeros(len(values[at.delay])))
    blocks, quantile = len(gradients), 1 - _RISK / (2 * is_fitted[at.rig].sum())
    normal = stats.norm.ppf(quantile) if blocks == _BLOCKS else stats.t.ppf(quantile, 5 * blocks)

    plain, scatter = _block_covariances(gradients, informations, precision, is_fitted)
    white_H = white_H + np.diag(precision)
    covariance = inverse(white_H)
    lateness = (-covariance @ white_g / np.sqrt(np.diag(covariance)))[at.delay]
    is_richer = is_fitted.copy()
    is_richer[at.delay] |= np.abs(lateness) > SIGNIFICANT
    covariance = inverse(white_H, is_richer)
    shift, shift_error = (-covariance @ white_g)[at.rig], normal * np.sqrt(np.diag(covariance)[at.rig])
    estimates = [
        normal * np.sqrt(plain[at.rig]),
        stats.t.ppf(quantile, blocks - 1) * np.sqrt(scatter[at.rig]),
        np.abs(shift) + shift_error,
        _LEAST_BOUND * np.abs(values[at.rig]),
    ]
    if len(found.predictor.samples.t) <= _SHORT_LOG:
        for noise in np.arange(len(plain))[at.process][plain[at.process] > _UNSURE_NOISE**2]:
            estimates.append(_with_more_noise(found, int(noise), precision, is_fitted, float(normal)))
    error = np.nan_to_num(np.max(estimates, axis=0), nan=np.inf, posinf=np.inf)
    return FitBounds(error, shift, shift_error, lateness)


def _with_more_noise(
    found: PlantEstimate, noise: int, precision: np.ndarray, is_fitted: np.ndarray, normal: float
) -> np.ndarray:
    """The levels are tried from the top, as the likelihood may have a second peak beyond a dip."""
    predictor, box, at = found.predictor._replace(varies_delay=True), found.box, found.predictor.slices.rig
    start, levels = found.values.copy(), box.centre[noise] - _NOISE_LEVELS
    for level in levels[levels > found.values[noise]]:
        start[noise] = level
        if cost_of(predictor, box, start) - found.cost > _UNRECOVERABLE_LOSS + len(start):
            continue
        trial = descend(predictor, box.fixing(noise, start), start, steps=3)
        if (loss := max(trial.cost - found.cost, 0.0)) < _ALLOWED_LOSS:
            H = gradient_and_information(predictor, box._replace(width=precision**-0.5), trial.values)[1]
            spread = np.sqrt(max(normal**2 - 2 * loss, 1) * np.diag(inverse(H, is_fitted))[at])
            return np.abs(trial.values - found.values)[at] + spread
    return np.zeros(at.stop)


def _lagged(padded: np.ndarray, lags: int) -> np.ndarray:
    """For each row after the first `lags`, the rows before it, the latest first, side by side."""
    shifted = [padded[lags - lag : len(padded) - lag] for lag in range(lags + 1)]
    return np.concatenate(shifted, axis=1)[:, padded.shape[1] :]


def _autoregression(z: Float[np.ndarray, "rows p"], seen: np.ndarray) -> Float[np.ndarray, "_ p"]:
    """The weights of the earlier innovations in each one, at the order of Hannan and Quinn's rule."""
    (rows, p), counts = z.shape, np.maximum(seen.sum(axis=0), 3)
    z = z * (np.sum(z**2, axis=0) > _EXACT * counts)
    most = min(max(_MOST_LAGS // p, 2), 32, rows // (10 * p))
    padded = np.pad(z, ((most, 0), (0, 0)))
    gram, cross = np.zeros((p, most * p, most * p)), np.zeros((most * p, p))
    for first in range(0, rows, _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        past = _lagged(padded[first : part.stop + most], most)
        gram += past.T @ past if seen[part].all() else [past[used].T @ past[used] for used in seen[part].T]
        cross += past.T @ z[part]
    total = np.sum(z**2, axis=0) + 1e-300

    def fit(lags: int) -> tuple[float, np.ndarray]:
        k = lags * p
        weights = np.column_stack([inverse(gram[i, :k, :k]) @ cross[:k, i] for i in range(p)])
        left = np.maximum(1 - np.sum(weights * cross[:k], axis=0) / total, 1e-12)
        return float(np.sum(counts * np.log(left) + 2 * k * np.log(np.log(counts)))), weights

    orders = [lags for lags in (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32) if lags <= most]
    return min(map(fit, orders), key=lambda pair: pair[0])[1]


def _accumulate(found: PlantEstimate, whitener: np.ndarray) -> tuple[np.ndarray, ...]:
    """In one pass: each block's gradient and information, and those of the whitened innovations."""
    samples, size, p = found.predictor.samples, len(found.values), whitener.shape[1]
    lags, total = len(whitener) // p, len(samples.t)
    blocks = int(np.clip(total // _LEAST_BLOCK_ROWS, 2, _BLOCKS))
    gradients, informations = np.zeros((blocks, size)), np.zeros((blocks, size, size))
    # For each sensor, the products of [past innovations, whitened slopes, whitened innovation].
    grams, tail = np.zeros((p, *[lags * p + size + 1] * 2)), np.zeros((lags, p, size + 1))
    for rows, chunk in found.predictor._replace(varies_delay=True).chunks(found.values, slopes=True):
        slopes, residuals = score_terms(chunk)
        block = np.arange(rows.start, rows.stop) * blocks // total
        for number in np.unique(block):
            flat = slopes[block == number].reshape(-1, size)
            gradients[number] += residuals[block == number].ravel() @ flat
            informations[number] += flat.T @ flat
        padded = np.concatenate([tail, np.concatenate([slopes[:, :p], chunk.z[..., None]], axis=2)])
        past, tail = _lagged(padded, lags), padded[len(padded) - lags :]
        white = padded[lags:] - whitener.T @ past
        for sensor, seen in enumerate(np.isfinite(samples.y[rows]).T):
            columns = np.hstack([past[seen, :, -1], white[seen, sensor]])
            grams[sensor] += columns.T @ columns
    k, white_g, white_H = lags * p, np.zeros(size), np.zeros((size, size))
    for sensor, count in enumerate(np.isfinite(samples.y).sum(axis=0)):
        gram = grams[sensor]
        # The autoregression's weights are estimated too, which costs information.
        rest = gram[k:, k:] - gram[k:, :k] @ inverse(gram[:k, :k]) @ gram[:k, k:]
        variance = max(rest[-1, -1], _EXACT * count) / max(count - k - size / p, 1)
        white_g, white_H = white_g + rest[:-1, -1] / variance, white_H + rest[:-1, :-1] / variance
    return gradients, informations, white_g, white_H


def _block_covariances(
    gradients: np.ndarray, informations: np.ndarray, precision: np.ndarray, is_fitted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variances by estimates 1 and 2."""
    root = inverse_root(informations.sum(axis=0) + np.diag(precision), is_fitted)
    centred = gradients - informations @ (root @ root.T @ gradients.sum(axis=0))
    moves = []
    for gradient, information in zip(centred, informations, strict=True):
        leverage, axes = np.linalg.eigh(np.clip(np.nan_to_num(root.T @ information @ root), -1, 1))
        moves.append(root @ axes @ (axes.T @ root.T @ gradient / np.sqrt(np.clip(1 - leverage, 1e-3, 1))))
    return np.sum(root**2, axis=1), np.sum(np.square(moves), axis=0)
