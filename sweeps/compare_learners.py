"""Compare the learners, at their default settings, on the bundled plants.

    python sweeps/compare_learners.py --out learners.png

It draws the gain's error, the cost and the margin over time, and prints a Markdown table.
`sqjax init --list` gives the source of each plant.
"""

import argparse
import warnings

from matplotlib.figure import Figure

import sqjax

PLANTS = ["paper", "f16", "chemical-reactor", "cart-pendulum"]
LEARNERS = ["identify", "value-iteration", "paper", "lqr"]
STYLES = {
    "identify": {"color": "#0072B2", "linewidth": 1.8},
    "value-iteration": {"color": "#E69F00", "linestyle": "--"},
    "paper": {"color": "#CC79A7", "linestyle": "-.", "linewidth": 1.0},
    "lqr": {"color": "black", "linestyle": ":", "linewidth": 1.0},
}


def simulate(plant: str, learner: str) -> sqjax.Run:
    """Keep the example's plant, cost, set and prior, and leave all else at its default."""
    changes = {"learner": {"kind": learner}, "exploration": None, "safety": None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sqjax.SqjaxWarning)  # The table has the status and the error.
        return sqjax.run(sqjax.example(plant).replace(changes))


def table(runs: dict[tuple[str, str], sqjax.Run]) -> str:
    lines = ["| Plant | Learner | Status | Gain error | Within 1% from | Cost / optimum | Least margin |"]
    lines.append("|---" * 7 + "|")
    for (plant, learner), run in runs.items():
        summary, series = run.summary, run.series
        far = series.t[~(series.gain_error <= 0.01)]
        settled = "never" if series.t[-1] in far else f"{series.t[series.t > far.max(initial=-1)][0]:.2g} s"
        cells = [plant, f"`{learner}`", summary.status, f"{summary.gain_error:.1e}", settled]
        cells += [f"{summary.cost / summary.optimal_cost:,.2f}", f"{summary.min_margin:.2f}"]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def draw(runs: dict[tuple[str, str], sqjax.Run], plants: list[str]) -> Figure:
    figure = Figure(figsize=(1 + 2.4 * len(plants), 6.6), layout="constrained")
    axes = figure.subplots(3, len(plants), sharex="col", sharey="row", squeeze=False)
    for (plant, learner), run in runs.items():
        error, cost, margin = axes[:, plants.index(plant)]
        series, style = run.series, STYLES[learner]
        if learner != "lqr":  # Its error is round-off.
            error.loglog(series.t[1:], series.gain_error[1:], **style)
        cost.loglog(series.t[1:], series.cost[1:] / run.summary.optimal_cost, **style)
        margin.semilogx(series.t[1:], series.margin[1:], label=learner, **style)
        error.set_title(plant, fontsize="medium")
        margin.set(xlabel="time (s)", ylim=(0, 1.03))
    for ax, label in zip(axes[:, 0], ["gain error", "cost so far / optimum", "safety margin"], strict=True):
        ax.set_ylabel(label)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92")
    figure.legend(*axes[2, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Compare the learners on the bundled plants.")
    parser.add_argument("--plants", nargs="+", default=PLANTS)
    parser.add_argument("--learners", nargs="+", default=LEARNERS, choices=LEARNERS)
    parser.add_argument("--out", default="learners.png")
    options = parser.parse_args(arguments)
    runs = {(plant, kind): simulate(plant, kind) for plant in options.plants for kind in options.learners}
    draw(runs, options.plants).savefig(options.out, dpi=110)
    print(table(runs))


if __name__ == "__main__":
    main()
