"""The one call to the semidefinite solver."""

import warnings
from typing import Any

# Clarabel gives up on a few badly scaled problems, and seldom on the same ones under all three settings.
# One thread gives the same answer on every run.
SETTINGS: tuple[dict[str, Any], ...] = (
    {"max_threads": 1},
    {"max_threads": 1, "static_regularization_constant": 1e-6},
    {"max_threads": 1, "equilibrate_enable": False, "chordal_decomposition_enable": False},
)


def solve(objective: Any, constraints: list[Any]) -> bool:
    """Whether Clarabel left values in the variables. They are a proposal, for the caller to verify."""
    import cvxpy as cp

    problem = cp.Problem(objective, constraints)
    for settings in SETTINGS:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # "may be inaccurate" is for the verification to decide
                problem.solve(cp.CLARABEL, warm_start=False, accept_unknown=True, **settings)
        except cp.SolverError:
            continue
        except ValueError:  # the data overflowed
            return False
        return all(variable.value is not None for variable in problem.variables())
    return False
