"""The look that the pictures share. It is set on each axes, never in Matplotlib's global settings."""

import io
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from sqjax._errors import InputError, did_you_mean
from sqjax._files.writing import write_atomically

# Okabe and Ito's palette for colour-blind readers. Trouble has a colour of its own, and always a shape too.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#000000")
TROUBLE = "#D55E00"
GREY = "#555555"
COLOUR_MAP = "viridis"
LIMIT: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 1.0}
CROSS: dict[str, Any] = {"color": TROUBLE, "marker": "X", "linestyle": "", "markersize": 8, "zorder": 5}
FORMATS = ("png", "pdf", "svg")
MOST_IN_LEGEND = 12


def prepare(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def line_style(index: int, **changes: Any) -> dict[str, Any]:
    lap, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": ("-", "-.")[lap % 2], "linewidth": 1.3, **changes}


def next_style(ax: Axes) -> dict[str, Any]:
    """A style for one more curve, so that runs drawn on the same axes differ."""
    return line_style(sum(line.get_color() in COLOURS and len(line.get_xydata()) > 2 for line in ax.lines))  # pyright: ignore[reportArgumentType]


def literal(name: object) -> str:
    """Matplotlib takes a dollar for mathematics, and hides a label that starts with an underscore."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def add_legend(ax: Axes, *, title: str | None = None, below: bool = False) -> None:
    """One entry for each label, outside the axes, where it hides no data."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if not entries:
        return
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}
    if below:
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.0), "borderaxespad": 4.2, "ncols": 3}
    place |= {"frameon": False, "fontsize": "small", "title_fontsize": "small"}
    ax.legend(entries.values(), entries, title=title, **place)


def add_colour_bar(ax: Axes, artist: ScalarMappable, label: str) -> None:
    ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0.0, 0.035, 1.0)), label=literal(label))


def positions(
    argument: str, chosen: Sequence[int | str] | int | str | None, names: Sequence[str]
) -> list[int]:
    """The indices of states or inputs that are given by name or by index. None means all."""
    if chosen is None:
        return list(range(len(names)))
    found = []
    for item in [chosen] if isinstance(chosen, int | str) else chosen:
        if item in names:
            found.append(names.index(item))
        elif isinstance(item, Integral) and 0 <= int(item) < len(names):
            found.append(int(item))
        else:
            raise InputError(f"{argument}: there is no {item!r}; {did_you_mean(item, names)}")
    return found


def save_figure(figure: Figure, path: Path) -> None:
    import matplotlib

    content = io.BytesIO()
    # Publishers refuse the Type 3 fonts that Matplotlib embeds by default.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(content, format=path.suffix[1:].lower(), dpi=150, bbox_inches="tight")
    write_atomically(path, content.getvalue())
