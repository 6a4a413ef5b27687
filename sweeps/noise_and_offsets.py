"""Can the learner's estimate of its error be trusted? Plants, crossed with noise and input offsets.

python sweeps/noise_and_offsets.py --out estimate.png
"""

import argparse
import warnings

import numpy as np
from matplotlib.figure import Figure

import sqjax

PLANTS = ("paper", "f16", "power-system", "chemical-reactor", "cart-pendulum", "diesel-engine")
NOISES = (1e-4, 1e-3, 1e-2)  # as a share of how far the safe set reaches along each state's axis
OFFSETS = (0.0, 0.05)  # on each input, as a share of the input that would cross the set in a second
SAMPLE_TIME, DURATION = 0.002, 60.0


def study(name, seeds):
    """The sweep of one bundled plant under the default learner, from halfway along its own start."""
    example = sqjax.example(name)
    safe_set, B = example.safe_set, example.plant.B
    if safe_set.kind == "box":
        reach = safe_set.upper
    else:
        reach = np.full(example.n, safe_set.radius) if safe_set.S is None else np.diag(safe_set.S) ** -0.5
    push = (B / np.linalg.norm(B / reach[:, None], axis=0)).sum(axis=1)
    changes = {
        "plant.x0": example.plant.x0 / 2,
        "learner": None,
        "exploration": None,
        "safety": None,
        "noise.std": reach * NOISES[0],
        "plant.offset": 0 * push,
        "simulation": {"sample_time": SAMPLE_TIME, "duration": DURATION},
    }
    axes = {
        "noise.std": [reach * share for share in NOISES],
        "plant.offset": [push * share for share in OFFSETS],
        "simulation.seed": {"range": seeds},
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sqjax.SqjaxWarning)  # the table counts them
        return sqjax.sweep(example.replace(changes), axes=axes, progress=False)


def figures(sweeps):
    """The shares of runs that the table's columns name."""
    error = np.concatenate([one.gain_error.values.ravel() for one in sweeps])
    warned = np.concatenate([(one.not_learnt | (one.status != "ok")).values.ravel() for one in sweeps])
    return (
        warned.mean(),
        (error <= 0.05).mean(),
        np.sum(~warned & (error > 0.1)) / max(np.sum(~warned), 1),
        np.sum(warned & (error <= 0.01)) / max(np.sum(error <= 0.01), 1),
    )


def draw(results):
    figure = Figure(figsize=(6.4, 4.8), layout="constrained")
    ax = figure.subplots()
    for (name, one), marker in zip(results.items(), "osD^vP", strict=False):
        ax.loglog(
            one.gain_error.values.ravel(),
            one.gain_error_estimate.values.ravel(),
            marker,
            ms=4,
            alpha=0.6,
            label=name,
        )
    ax.axline((1e-2, 1e-2), (1, 1), color="grey", linewidth=1, label="estimate = error")
    ax.axhline(0.05, color="black", linestyle="--", linewidth=1, label="warned above")
    ax.set(xlabel="true gain error", ylabel="the learner's own estimate")
    ax.legend(fontsize="small")
    return figure


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plants", nargs="+", default=PLANTS, choices=PLANTS)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--out", default="estimate.png")
    options = parser.parse_args(arguments)

    print("| Plant | Runs | Warned | Within 5% | Not warned, but over 10% wrong | Within 1%, but warned |")
    print("|---|---|---|---|---|---|")

    def show(name, sweeps):
        shares = " | ".join(f"{share:.0%}" for share in figures(sweeps))
        print(f"| {name} | {sum(one.status.size for one in sweeps)} | {shares} |", flush=True)

    results = {}
    for name in options.plants:
        results[name] = study(name, options.seeds)
        show(name, [results[name]])
    show("all", list(results.values()))
    draw(results).savefig(options.out, dpi=130)
    return results


if __name__ == "__main__":
    main()
