"""Print Markdown tables of how often sqjax's verdicts and its learners hold on drawn problems."""

import argparse
import functools
import itertools

import numpy as np
from scipy.stats import binomtest

from benchmarks.campaigns import fitting, hardware, invariance, learning, methods, proofs
from benchmarks.campaigns.problems import Structure

# Each structure, and the problems that it gets under each condition at the full size.
LEARNING = {
    Structure(1, 1): 10000,
    Structure(3, 1): 5000,
    Structure(5, 2): 500,
    Structure(8, 3): 200,
    Structure(3, 1, sensors=2): 500,
    Structure(3, 2, "safeguard"): 500,
    Structure(2, 1, "kkt"): 500,
    Structure(2, 1, "predictive"): 200,
}
HARDWARE = (Structure(3, 1, "safeguard"), Structure(3, 1, "safeguard", 2), Structure(2, 1, "predictive"))
INVARIANCE, PROOFS, METHODS, ACTUATORS, ACTUATOR_PROOFS, LOGS = 200, 1400, 200, 1000, 300, 50


def rate(count: int, out_of: int) -> str:
    """In per cent, with its 95% Clopper-Pearson interval."""
    if not out_of:
        return "no runs"
    low, high = binomtest(count, out_of).proportion_ci()
    return f"{100 * count / out_of:.4g} ({100 * low:.3g} to {100 * high:.3g})"


def learning_rows(size: float, seed: int):
    for structure, runs in LEARNING.items():
        for (noise, offset), found in learning.campaign(structure, _share(runs, size), seed).items():
            about = {"plant": structure, "noise": noise, "offset": offset, "problems": len(found.cost)}
            rates = {name: rate(*counts) for name, counts in found.rates().items()}
            yield about | {"median cost / `lqr`": f"{np.median(found.cost):.2f}"} | rates


def invariance_rows(size: float, seed: int):
    for structure in LEARNING:
        kept = invariance.campaign(structure, _share(INVARIANCE, size), seed)
        yield {"plant": structure} | {name: rate(*counts) for name, counts in kept.items()}


def proof_rows(size: float, seed: int):
    for name, (count, out_of) in proofs.campaign(_share(PROOFS, size), seed).items():
        yield {"runs that are": name, "count": count, "out of": out_of, "rate": rate(count, out_of)}


def learner_rows(size: float, seed: int):
    runs, linear = _share(METHODS, size), Structure(3, 1)
    studies = {
        "`actor-critic`, converse HJB": methods.on_converse_problems,
        "`actor-critic`, linear": functools.partial(methods.on_linear_plants, "actor-critic", linear),
        "`policy-iteration`, linear": functools.partial(methods.on_linear_plants, "policy-iteration", linear),
    }
    for (name, study), noise in itertools.product(studies.items(), methods.NOISES):
        cost, rates = study(noise, runs, seed)
        about = {"learner and plants": name, "noise": _noise(noise), "median cost": f"{cost:.2f}"}
        yield about | {name: rate(*counts) for name, counts in rates.items()}


def obstacle_rows(size: float, seed: int):
    for name, noise in itertools.product(methods.OBSTACLES, methods.NOISES):
        rates = methods.among_obstacles(name, noise, _share(METHODS, size), seed)
        yield {"constraint": name, "noise": _noise(noise)} | {
            key: rate(*counts) for key, counts in rates.items()
        }


def hardware_rows(size: float, seed: int):
    for structure in HARDWARE:
        for told, (is_ok, cost) in hardware.campaign(structure, _share(ACTUATORS, size), seed).items():
            yield {"plant": structure, "told": told, "limits kept": rate(int(is_ok.sum()), len(is_ok))} | {
                f"{name} cost / fixed LQG": f"{np.quantile(cost, share, method='higher'):.2f}"
                for name, share in (("median", 0.5), ("95th percentile", 0.95))
            }


def actuator_proof_rows(size: float, seed: int):
    for name, (count, out_of) in hardware.proof_campaign(_share(ACTUATOR_PROOFS, size), seed).items():
        yield {"runs that are": name, "count": count, "out of": out_of, "rate": rate(count, out_of)}


def fitting_rows(size: float, seed: int):
    for kind in fitting.KINDS:
        found = fitting.campaign(kind, runs := _share(LOGS, size), seed)
        yield {
            "log": kind,
            "bounds hold": rate(int(found.holds.sum()), runs),
            "dead time reported": f"{100 * found.has_delay.mean():.0f}",
            "warned": f"{100 * found.is_warned.mean():.0f}",
            "median widest bound": f"{float(f'{100 * np.median(found.width):.2g}'):g}",
        }


def _noise(noise: float | None) -> str:
    return "continuous" if noise is None else f"{noise:g}"


def _share(runs: int, size: float) -> int:
    return max(round(runs * size), 1)


CAMPAIGNS = {
    "learning": learning_rows,
    "invariance": invariance_rows,
    "proofs": proof_rows,
    "learners": learner_rows,
    "obstacles": obstacle_rows,
    "hardware": hardware_rows,
    "hardware-proofs": actuator_proof_rows,
    "fitting": fitting_rows,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.campaigns", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CAMPAIGNS, default=list(CAMPAIGNS))
    parser.add_argument("--size", type=float, default=1.0, help="the share of the full number of runs")
    parser.add_argument("--seed", type=int, default=2026)
    options = parser.parse_args()
    for name in options.only:
        print(f"\n### {name}\n\nRates are in per cent, with 95% intervals.\n")
        for number, row in enumerate(CAMPAIGNS[name](options.size, options.seed)):
            if number == 0:
                print(f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
            print(f"| {' | '.join(map(str, row.values()))} |", flush=True)


if __name__ == "__main__":
    main()
