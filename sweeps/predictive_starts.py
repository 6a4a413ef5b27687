"""How much of the feasible region does the predictive filter keep safe, and how much does it certify?

    python sweeps/predictive_starts.py

The plant is the cart and pendulum of MATLAB's lqr reference page, sampled at 25 Hz, with limits on every
state and on the input. Starts are drawn uniformly from the box. One is feasible if a controller that knows
the plant can keep the limits from it. The filter knows only a prior, and learns the rest.
"""

import argparse
import warnings

import clarabel
import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, expm, solve_discrete_are

import sqjax

A = np.array([[0, 1, 0, 0], [0, -0.1, 3, 0], [0, 0, 0, 1], [0, -0.5, 30, 0]])
B = np.array([[0], [2.0], [0], [5]])
M, R = np.diag([1.0, 0, 1, 0]), 1.0
LIMITS, INPUT_LIMIT = np.array([0.5, 2, 0.2, 2]), 5.0
SAMPLE_TIME = 0.04
# The optimum's horizon, in samples. At 4 s it is several time constants of the regulator's slowest mode.
HORIZON = 100

SCENARIO = {
    "plant": {"A": A, "B": B, "x0": [0.1, 0, 0.03, 0], "input_limit": INPUT_LIMIT},
    "prior": {
        "A": [[0, 1, 0, 0], [0, -0.1, 2.7, 0], [0, 0, 0, 1], [0, -0.5, 27, 0]],
        "A_error": [[0, 0, 0, 0], [0, 0, 0.5, 0], [0, 0, 0, 0], [0, 0, 5, 0]],
    },
    "cost": {"M": M, "R": R},
    "safe_set": {"kind": "box", "lower": -LIMITS, "upper": LIMITS},
    "safety": {"kind": "predictive"},
    "simulation": {"duration": 10, "sample_time": SAMPLE_TIME},
}


def constrained_optimum(x0: np.ndarray) -> float:
    """The least cost of held inputs that keep the limits at each sample and halfway between, or NaN.

    A quadratic programme in z = (x, u) at each sample, with the discrete LQR's cost to go at the end.
    """
    # The zero-order hold and the exact cost of one sample, from one matrix exponential.
    rates = np.block([[A, B], [np.zeros((1, 5))]])
    blocks = expm(SAMPLE_TIME * np.block([[-rates.T, block_diag(M, R)], [0 * rates, rates]]))
    hold = blocks[5:, 5:]
    Q = hold.T @ blocks[:5, 5:]
    Q = (Q + Q.T) / 2
    P = solve_discrete_are(hold[:4, :4], hold[:4, 4:], Q[:4, :4], Q[4:, 4:], s=Q[:4, 4:])

    each, previous = sparse.eye(HORIZON + 1), sparse.eye(HORIZON + 1, k=-1)
    dynamics = sparse.kron(each, np.eye(4, 5)) - sparse.kron(previous, hold[:4])
    limited = sparse.kron(each, np.vstack([np.eye(5), expm(rates * SAMPLE_TIME / 2)[:4]]))
    limits = np.tile(np.r_[LIMITS, INPUT_LIMIT, LIMITS], 2 * (HORIZON + 1))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        sparse.triu(sparse.block_diag([Q] * HORIZON + [sparse.coo_array(block_diag(P, R))])).tocsc(),
        np.zeros(5 * (HORIZON + 1)),
        sparse.vstack([dynamics, limited, -limited]).tocsc(),
        np.r_[x0, np.zeros(4 * HORIZON), limits],
        [clarabel.ZeroConeT(4 * (HORIZON + 1)), clarabel.NonnegativeConeT(len(limits))],
        settings,
    ).solve()
    return solution.obj_val if str(solution.status) == "Solved" else np.nan


def study(count: int) -> dict[str, str]:
    """The cells of the table, by their headings."""
    drawn = np.random.default_rng(0).uniform(-1, 1, (count, 4)) * LIMITS
    optimum = np.array([constrained_optimum(x0) for x0 in drawn])
    starts, optimum = drawn[np.isfinite(optimum)], optimum[np.isfinite(optimum)]
    scenario = sqjax.load_scenario(SCENARIO)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sqjax.SqjaxWarning)  # The table counts the runs that they speak of.
        runs = sqjax.sweep(scenario, axes={"plant.x0": starts}, progress=False)
        certified = np.array([sqjax.check(scenario.replace({"plant.x0": x0})).certified for x0 in starts])
    is_ok = runs.status.values == "ok"
    return {
        "Starts": f"{count}",
        "Feasible": f"{len(starts)}",
        "Kept safe": f"{is_ok.sum()} ({is_ok.mean():.0%})",
        "Certified": f"{certified.sum()} ({certified.mean():.0%})",
        "Certified, but not kept safe": f"{np.sum(certified & ~is_ok)}",
        "Median cost / constrained optimum": f"{np.median((runs.cost.values / optimum)[is_ok]):.2f}",
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--starts", type=int, default=400, help="how many to draw from the box")
    cells = study(parser.parse_args(arguments).starts)
    print(f"| {' | '.join(cells)} |\n{'|---' * len(cells)}|\n| {' | '.join(cells.values())} |")


if __name__ == "__main__":
    main()
