"""The front of cost against peak input for the paper's plant, under the printed algorithm.

    python sweeps/cost_against_peak.py --out front.png

Each point is a tuning of the three gains and the first actor under one limit on the peak input. Behind the
front is a sweep of the safety gain alone, as in the paper's Table I. It also prints a Markdown table.
"""

import argparse
import warnings

import numpy as np
from matplotlib.figure import Figure

import sqjax

BOUNDS = {
    "safety.gain": [1e-5, 1.0],
    "learner.critic_gain": [1.0, 1000.0],
    "learner.actor_gain": [0.01, 10.0],
    "learner.actor0": [-30.0, 0.0],
}


def front(scenario: sqjax.Scenario, peaks: list[float]) -> dict[float, sqjax.Tuning]:
    """Down the limits and up again, each tuning also starting from the last: the cost has several valleys."""
    best = {}
    for peak in [*sorted(peaks, reverse=True), *sorted(peaks)[1:]]:
        tuning = sqjax.tune(scenario, parameters=BOUNDS, limits={"peak_input": peak}, progress=False)
        best[peak] = min(best.get(peak, tuning), tuning, key=lambda each: (not each.met, each.objective))
        scenario = best[peak].scenario
    return dict(sorted(best.items()))


def table(tunings: dict[float, sqjax.Tuning]) -> str:
    lines = [f"| Limit | Peak input | Cost | Least margin | {' | '.join(BOUNDS)} |", "|---" * 8 + "|"]
    for peak, tuning in tunings.items():
        summary = tuning.run.summary
        figures = summary.peak_input, summary.cost, summary.min_margin, *tuning.values.values()
        cells = [", ".join(f"{number:.4g}" for number in np.ravel(figure)) for figure in figures]
        lines.append(f"| {peak:g}{'' if tuning.met else ' (not met)'} | {' | '.join(cells)} |")
    return "\n".join(lines)


def draw(scenario: sqjax.Scenario, tunings: list[sqjax.Tuning]) -> Figure:
    swept = sqjax.sweep(
        scenario, axes={"safety.gain": np.geomspace(*BOUNDS["safety.gain"], 128)}, progress=False
    )
    swept, own = swept.where(swept.status == "ok"), sqjax.run(scenario, samples=0).summary
    peaks, costs = ([tuning.run.summary[name] for tuning in tunings] for name in ("peak_input", "cost"))

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    ax = figure.subplots()
    ax.plot(swept.peak_input, swept.cost, color="0.55", linestyle="--", label="the safety gain alone")
    ax.plot(own.peak_input, own.cost, "s", color="#E69F00", label="the paper's gains")
    ax.plot(peaks, costs, "o-", color="#0072B2", markersize=4, label="gains and first actor tuned")
    ax.set(xscale="log", xlabel="peak input", ylabel="cost")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", default="front.png")
    parser.add_argument("--peaks", type=float, nargs="+", default=[6, 7, 9, 13, 17, 21, 27, 40])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sqjax.SqjaxWarning)  # The table says which limits are not met.
    scenario = sqjax.example("paper")
    tunings = front(scenario, arguments.peaks)
    print(table(tunings), flush=True)
    draw(scenario, [tuning for tuning in tunings.values() if tuning.met]).savefig(arguments.out, dpi=110)


if __name__ == "__main__":
    main()
