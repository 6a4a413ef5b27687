"""The one call to the conic solver."""

import warnings
from typing import Any

# Clarabel gives up on a few badly scaled problems, and seldom on the same ones under all three settings.
_SETTINGS: tuple[dict[str, Any], ...] = (
    {},
    {"static_regularization_constant": 1e-6},
    {"equilibrate_enable": False, "chordal_decomposition_enable": False},
)


def solve(objective: Any, constraints: list[Any]) -> bool:
    """Whether Clarabel left values in the variables. They are a proposal, for the caller to verify."""
    import cvxpy as cp

    return status_of(cp.Problem(objective, constraints)) in cp.settings.SOLUTION_PRESENT


def status_of(problem: Any) -> str | None:
    """Solve a CVXPY problem. None if the solver gave up."""
    import cvxpy as cp

    for settings in _SETTINGS:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # "may be inaccurate" is for the verification to decide
                # One thread gives the same answer on every run.
                problem.solve(cp.CLARABEL, warm_start=False, accept_unknown=True, max_threads=1, **settings)
        except cp.SolverError:
            continue
        except ValueError:  # the data overflowed
            return None
        return problem.status
    return None
