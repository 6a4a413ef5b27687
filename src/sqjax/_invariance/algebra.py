"""Linear algebra in NumPy that the proofs and the check share."""

import numpy as np
from jaxtyping import Float

_RANK_TOLERANCE = 1e-12  # a singular value below this share of the largest is round-off


def unreached(columns: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n rest"]:
    """An orthonormal basis of what is orthogonal to all the columns, whatever their units."""
    columns = columns[:, columns.any(axis=0)]
    if not columns.size:
        return np.eye(len(columns))
    columns = columns / np.abs(columns).max(axis=0)
    basis, singular, _ = np.linalg.svd(columns)
    return basis[:, np.count_nonzero(singular > _RANK_TOLERANCE * singular[0]) :]


def ball_frame(S: Float[np.ndarray, "n n"]) -> tuple[Float[np.ndarray, "n n"], Float[np.ndarray, "n n"]]:
    """T and its inverse, such that x = Tz turns xᵀSx into zᵀz."""
    unit = np.sqrt(np.diag(S))
    root = np.linalg.cholesky(S / np.outer(unit, unit)).T
    return np.linalg.inv(root) / unit[:, None], root * unit


def reciprocal(sizes: Float[np.ndarray, "*shape"], *, of_zero: float = 0.0) -> Float[np.ndarray, "*shape"]:
    return np.divide(1.0, sizes, out=np.full_like(sizes, of_zero), where=sizes > 0)


def discretise(
    A: Float[np.ndarray, "n n"], B: Float[np.ndarray, "n m"], hold: float
) -> Float[np.ndarray, "n n+m"]:
    """[e^(Ah), ∫₀ʰe^(At)dt B] of a zero-order hold, as the top rows of exp([A B; 0 0] h)."""
    from scipy.linalg import expm

    return expm(np.block([[A, B], [np.zeros((B.shape[1], sum(B.shape)))]]) * hold)[: len(A)]
