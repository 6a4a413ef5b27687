"""Which variables look like the weights of a cost, by their names, sizes and signs."""

import re

import numpy as np

from sqjax._files.variables import Matrix, Unreadable, Variables

# How weights are commonly named: Qx, Q_lqr, q1, Wx, state_weight; Ru, R2, rho, Wu; N, Nxu, S.
_WEIGHT_NAMES = {
    "M": re.compile(r"Q\w*|q(\d*|x+|_\w+)|[Ww]_?(x+|1)|R(xx|1)|\w+_Q|(?i:\w*(weight|cost|penalty)\w*)"),
    "R": re.compile(
        r"R(?![a-z]{3})\w*|r(\d*|u+|_\w+)|Q(u+|2)|[Ww]_?(u+|2)|\w+_R|(?i:rho\w*|r\w*lqr|\w*(weight|cost|penalty)\w*)"
    ),
    "N": re.compile(r"[NS](_?xu)?|[QRW](_?xu|12)"),
}


def likely_weights(variables: Variables, role: str, shape: tuple[int, int]) -> list[str]:
    """The candidates for M, R or the cross term N. A size of 0 in `shape` is unknown."""
    return [
        name
        for name, value in variables.items()
        if _WEIGHT_NAMES[role].fullmatch(name.rpartition(".")[2]) and _could_weigh(value, shape, role)
    ]


def _could_weigh(value: Matrix | Unreadable, shape: tuple[int, int], role: str) -> bool:
    """Whether it has a weight's size and signs. A weight may also be given by its diagonal."""
    if isinstance(value, Unreadable) or not value.any():
        return False
    matrix = np.atleast_2d(value)
    if role == "N":
        return matrix.shape == shape or (value.ndim == 1 and shape == (value.size, 1))
    if matrix.shape == shape or (role == "R" and not shape[0] and matrix.shape[0] == matrix.shape[1]):
        with np.errstate(all="ignore"):
            return bool(np.allclose(matrix, matrix.T) and (np.diag(matrix) >= 0).all())
    fits = matrix.size == shape[0] or (role == "R" and matrix.size == 1)
    return fits and 1 in matrix.shape and bool((matrix >= 0).all())
