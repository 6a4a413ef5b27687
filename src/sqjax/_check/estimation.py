"""What estimating the state from `[sensors]` does to the verdict."""

import numpy as np
from jaxtyping import Float

from sqjax._check.invariance import Objection
from sqjax._errors import entry_name
from sqjax._scenario import Scenario
from sqjax._scenario.linear import prior_bounds
from sqjax._scenario.schema import sensor_matrix

# A mix of entries is unidentifiable if it moves the response by less than this share of what each does alone,
# a few times √eps. An entry is named if it has this share of such a mix: a judgement, to keep the list short.
_UNSEEN, _INVOLVED = 1e-7, 0.05
_SWEEPS = 8  # of Sinkhorn's scaling, which need only bring the rows and columns to about one size


def has_hidden_states(scenario: Scenario) -> bool:
    """Whether sensors.C loses rank, whatever the units of the states and the sensors."""
    if (C := sensor_matrix(scenario)) is None:
        return False
    for _ in range(_SWEEPS):
        C = C / _column_sizes(C.T)[:, None]
        C = C / _column_sizes(C)
    return bool(np.linalg.matrix_rank(C) < scenario.n)


def judge_estimation(scenario: Scenario) -> Objection | None:
    """A barrier's proof needs the true state."""
    if not has_hidden_states(scenario):
        return None
    return Objection(
        "The guard acts on an estimate of the state, since sensors.C does not give all of it. The proof is "
        "for the true state, and the estimate can be far off while the model is rough, most of all at the "
        "start.",
        "Measure the whole state, or sweep simulation.seed and plant.x0 to measure a violation rate.",
    )


def unidentifiable_entries(scenario: Scenario) -> list[str]:
    """The prior's uncertain entries of which some mix leaves C (sI - A)^-1 B unchanged, to first order."""
    prior, n, C = prior_bounds(scenario), scenario.n, sensor_matrix(scenario)
    if C is None or prior.A is None or prior.A_error is None or prior.B_error is None:
        return []
    error = np.hstack([prior.A_error, prior.B_error])
    rows, columns = np.nonzero(error)
    if not rows.size or not has_hidden_states(scenario):
        return []
    # A point of the prior that is not special, as its centre may be.
    model = np.hstack([prior.A, prior.B]) + error * np.random.default_rng(0).uniform(-0.5, 0.5, error.shape)
    rates = np.abs(np.linalg.eigvals(model[:, :n]))
    rates = rates[rates > 1e-9 * rates.max()] if rates.any() else np.full(1, 1 / scenario.simulation.duration)
    slopes = []
    for s in np.exp(1j) * np.geomspace(rates.min() / 3, rates.max() * 3, 2 * n + 2):
        resolvent = np.linalg.inv(s * np.eye(n) - model[:, :n])
        seen, driven = C @ resolvent, np.vstack([resolvent @ model[:, n:], np.eye(scenario.m)])
        slope = seen[:, None, rows] * driven[columns].T[None] * error[rows, columns]
        slope = slope.reshape(-1, len(rows))
        slopes.append(slope / _column_sizes(slope.T)[:, None])
    jacobian = np.vstack([part for slope in slopes for part in (slope.real, slope.imag)])
    if prior.directions is not None:
        # Ranges move the entries together, so only those directions need telling apart.
        moves = prior.directions[:, rows, columns] / error[rows, columns]
        _, sizes, basis = np.linalg.svd(moves, full_matrices=False)
        basis = basis[sizes > _INVOLVED * sizes[0]]
        if np.all(
            np.linalg.svd(jacobian @ basis.T, compute_uv=False) > _UNSEEN * np.linalg.norm(jacobian, 2)
        ):
            return []
    _, strengths, mixes = np.linalg.svd(jacobian / _column_sizes(jacobian))
    unseen = mixes[np.count_nonzero(strengths > _UNSEEN) :]
    involved = np.linalg.norm(unseen, axis=0) > _INVOLVED
    return [
        entry_name("prior.A" if column < n else "prior.B", (row, column if column < n else column - n))
        for row, column in zip(rows[involved].tolist(), columns[involved].tolist(), strict=True)
    ]


def _column_sizes(matrix: np.ndarray) -> Float[np.ndarray, " columns"]:
    sizes = np.linalg.norm(matrix, axis=0)
    return np.where(sizes > 0, sizes, 1.0)
