"""`sqjax tune`."""

import sys
from pathlib import Path

from sqjax._cli.common import PICTURES, JsonOption, SetOption, check_target, print_json
from sqjax._scenario import Scenario, load_scenario
from sqjax._tune.execute import execute
from sqjax._tune.result import save_scenario
from sqjax._xla.devices import on_device
from sqjax.plot._style import save_figure

_NOT_MET, _INTERRUPTED = 1, 130


def tune(
    file: Path,
    /,
    *,
    out: Path,
    plot: Path | None = None,
    device: str | None = None,
    set: SetOption = None,
    json: JsonOption = False,
) -> int:
    """Minimise the cost over `[tune.parameters]`, within `[tune.limits]`. Exits 1 if they cannot be met.

    Ctrl-C ends the search, and the best point so far is verified and written.

    Args:
        file: The scenario.
        out: The scenario to write, with the tuned values.
        plot: Where to draw the search's history, as .png, .pdf or .svg. By default, NAME-history.png beside
            `--out`.
        device: Where to compute, as gpu or gpu:1. By default it is the CPU.
    """
    scenario = load_scenario(file, set=set or ())
    role = "the scenario that is being tuned"
    check_target("--out", out, [".toml"], [file], role)
    plot = plot or out.with_name(f"{out.stem}-history.png")
    check_target("--plot", plot, PICTURES, [file], role)

    def keep(best: Scenario) -> None:
        save_scenario(best, out, "Interrupted, and NOT verified.")
        print(f"\nThe best point so far is in {out}. Verifying it; Ctrl-C again skips that.", file=sys.stderr)

    with on_device(device):
        tuning = execute(scenario, keep=keep)
    tuning.save(out)
    save_figure(tuning.plot(), plot)
    if json:
        names = ("met", "unmet", "values", "objective", "batch", "fresh", "interrupted")
        verdict = {name: getattr(tuning, name) for name in names}
        ending = {"warnings": tuning.run.warnings, "out": out, "plot": plot}
        print_json({**verdict, **tuning.run.summary, **ending})
    else:
        what = "The tuned scenario" if tuning.met else "The closest point found"
        print(f"{tuning}\n\n{what} is in {out}, and the search's history in {plot}.")
    if not tuning.met:
        print(f"error: the limits cannot be met: {', '.join(tuning.unmet)}", file=sys.stderr)
    return _INTERRUPTED if tuning.interrupted else 0 if tuning.met else _NOT_MET
