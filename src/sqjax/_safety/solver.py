"""The one call to the semidefinite solver."""

import warnings
from typing import Any


def solve(objective: Any, constraints: list[Any]) -> bool:
    """Whether Clarabel left values in the variables. They are a proposal: the caller has to verify them."""
    import cvxpy as cp

    problem = cp.Problem(objective, constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # "may be inaccurate" is for the verification to decide
        try:
            problem.solve(solver=cp.CLARABEL, max_iter=80, accept_unknown=True, max_threads=1)
        except (cp.SolverError, ValueError):  # ValueError: data that overflowed
            return False
    return all(variable.value is not None for variable in problem.variables())
