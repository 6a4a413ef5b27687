"""The default learner on drawn problems: its cost beside that of `lqr`, and its gain beside SciPy's."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm, solve_discrete_are

from benchmarks.campaigns.problems import Problem, Structure, draw, simulate

# The noise, and the bound on each entry of the offset.
CONDITIONS = ((0.001, 0.0), (0.01, 0.0), (0.01, 0.5))


class Outcomes(NamedTuple):
    """An entry for each problem."""

    cost: np.ndarray  # over that of `lqr`; inf for a run that is not ok while that one is
    is_stable: np.ndarray  # whether the plant is, with no control
    gain_error: np.ndarray
    is_warned: np.ndarray  # by the learner's own estimate or the run's status, which need no true plant

    def rates(self) -> dict[str, tuple[int, int]]:
        """(count, out of) for each."""
        held = {
            "stable plants above 10 times": self.cost[self.is_stable] > 10,
            "gain within 10%": self.gain_error <= 0.1,
            "wrong by more, not warned": (self.gain_error > 0.1) & ~self.is_warned,
        }
        return {name: (int(one.sum()), one.size) for name, one in held.items()}


def campaign(structure: Structure, runs: int, seed: int) -> dict[tuple[float, float], Outcomes]:
    """The outcomes of `runs` problems under each of the `CONDITIONS`, less those that `lqr` itself fails."""
    random = np.random.default_rng(seed)
    problems = [draw(structure, random, *condition) for condition in CONDITIONS for _ in range(runs)]
    ours, best = (simulate(structure, problems, learner) for learner in ("identify", "lqr"))
    optimal, is_ok = np.array([held_optimum(problem) for problem in problems]), ours.status.values == "ok"
    found = Outcomes(
        cost=np.where(is_ok, ours.cost.values / best.cost.values, np.inf),
        is_stable=np.array([np.linalg.eigvals(problem["plant.A"]).real.max() < 0 for problem in problems]),
        gain_error=np.linalg.norm(ours.gain.values - optimal, axis=(1, 2))
        / np.linalg.norm(optimal, axis=(1, 2)),
        is_warned=ours.not_learnt.values | ~is_ok,
    )
    part = np.where(best.status.values == "ok", np.arange(len(problems)) // runs, -1)
    return {
        condition: Outcomes(*(column[part == number] for column in found))
        for number, condition in enumerate(CONDITIONS)
    }


def held_optimum(problem: Problem) -> np.ndarray:
    """The optimal gain for a held input, by Van Loan's integral of the cost over a sample."""
    (n, m), h = problem["plant.B"].shape, problem["simulation.sample_time"]
    F = np.block([[problem["plant.A"], problem["plant.B"]], [np.zeros((m, n + m))]])
    both = expm(h * np.block([[-F.T, block_diag(problem["cost.M"], problem["cost.R"])], [0 * F, F]]))
    step = both[n + m :, n + m :]
    W = step.T @ both[: n + m, n + m :]
    W, Phi, Gamma = (W + W.T) / 2, step[:n, :n], step[:n, n:]
    P = solve_discrete_are(Phi, Gamma, W[:n, :n], W[n:, n:], s=W[:n, n:])
    return np.linalg.solve(W[n:, n:] + Gamma.T @ P @ Gamma, Gamma.T @ P @ Phi + W[n:, :n])
