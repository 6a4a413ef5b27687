"""The measured and predicted signals, and the residuals."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from sqjax._fit.validation import Prediction
from sqjax.plot._style import COLOURS, GREY, LIMIT, literal, prepare

_MOST_POINTS = 20_000  # of a curve; more would not show


def draw_comparison(comparison: Prediction, names: Sequence[str], title: str) -> Figure:
    figure = Figure(figsize=(11, 2.2 * len(names) + 0.9), layout="constrained")
    panels = figure.subplots(len(names), 2, sharex=True, squeeze=False)
    for at, (name, (signal, residual)) in enumerate(zip(names, panels, strict=True)):
        rows = np.flatnonzero(np.isfinite(comparison.measured[:, at]))
        rows = rows[:: len(rows) // _MOST_POINTS + 1]
        t, measured = comparison.t[rows], comparison.measured[rows, at]
        predicted = comparison.predicted[rows, at]
        prepare(signal).plot(t, measured, color=GREY, linewidth=0.8, label="measured")
        signal.plot(t, predicted, color=COLOURS[1], linewidth=1.1, label="predicted")
        signal.set_ylabel(literal(name))
        prepare(residual).plot(t, measured - predicted, color=COLOURS[0], linewidth=0.8)
        residual.axhline(0, **LIMIT)
        residual.set_ylabel("residual")
        residual.set_title(f"mean absolute error {comparison.error[at]:.3g}", loc="right", fontsize="small")
    for ax in panels[-1]:
        ax.set_xlabel("time (s)")
    figure.suptitle(title)
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure
