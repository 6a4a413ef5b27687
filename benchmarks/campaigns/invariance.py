"""Whether a drawn problem keeps its cost and its verdict in other units, and with its states reordered."""

import numpy as np

from benchmarks.campaigns.problems import Structure, draw, restated, simulate

SAME_COST = 0.05
_VERDICT = ("status", "not_learnt", "misjudged", "costly")


def campaign(structure: Structure, runs: int, seed: int) -> dict[str, tuple[int, int]]:
    """For each change, (how many problems kept both, out of).

    A seed gives its draws to the sensors in their order, so the states are reordered with no noise.
    """
    n, m, random = structure.states, structure.inputs, np.random.default_rng(seed)
    noisy, exact = ([draw(structure, random, noise, 0.3) for _ in range(runs)] for noise in (0.01, 0.0))
    states, inputs = np.diag(np.resize([1e-3, 1e4, 1], n)), np.resize([1e4, 1e-3], m)
    changed = {
        "time in hours": [restated(one, np.eye(n), np.ones(m), 1 / 3600) for one in noisy],
        "units from 1e-3 to 1e4": [restated(one, states, inputs, 1) for one in noisy],
        "states in reverse order": [restated(one, np.eye(n)[::-1], np.ones(m), 1) for one in exact],
    }
    results = simulate(structure, [one for some in (noisy, exact, *changed.values()) for one in some])

    def pairs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = values.reshape(-1, runs)
        return rows[[0, 0, 1]], rows[2:]

    before, after = pairs(results.cost.values)
    verdicts = [*(results[mark].values for mark in _VERDICT), results.unproven_time.values > 0]
    same = np.all([np.equal(*pairs(verdict)) for verdict in verdicts], axis=0)
    same &= np.abs(after / before - 1) <= SAME_COST
    return {name: (int(row.sum()), runs) for name, row in zip(changed, same, strict=True)}
