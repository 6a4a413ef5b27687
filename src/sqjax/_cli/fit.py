"""`sqjax fit`."""

import dataclasses
import os
import sys
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from sqjax._cli.common import PICTURES, FlagOption, JsonOption, SetOption, check_target, print_json
from sqjax._errors import InputError
from sqjax._fit import execute
from sqjax.plot._style import save_figure


def fit(
    file: Path,
    /,
    *logs: Path,
    out: Path,
    validate: Path | None = None,
    column: Annotated[list[str] | None, Parameter(json_list=False, show_default=False)] = None,
    time_unit: str | None = None,
    sample_time: float | None = None,
    skip: float = 0.0,
    horizon: int | None = None,
    plot: Path | None = None,
    force: FlagOption = False,
    set: SetOption = None,
    json: JsonOption = False,
) -> int:
    """Fit what the scenario leaves open to logs of a rig. Exits 1 if the fit has no bounds, or cannot be run.

    Args:
        file: The scenario, which gives the structure and needs no true plant.
        logs: CSV, text, .lvm, .mat or .npz files, with a column for the time, each sensor and each input.
        out: The scenario to write, with the fit as its plant and its prior.
        validate: Another log, on which the fit is scored.
        column: Pick a column, as `NAME=HEADING`, `NAME=NUMBER` or `NAME=PATH`, such as `run.Y(2).Data`, for
            a sensor, an input or `time`. May be repeated.
        time_unit: That of the logs' times, such as `ms`, if their heading does not give it.
        sample_time: The seconds between rows. With it, the logs' own times are not read.
        skip: The seconds to leave out at the start of each log.
        horizon: Validate by predicting this many samples ahead, even if the plant is stable.
        plot: Where to draw the signals and residuals, as .png, .pdf or .svg. By default, NAME-fit.png beside
            `--out`.
        force: Replace `--out` if it exists.
    """
    if not logs:
        raise InputError(
            "expected at least one log after the scenario: sqjax fit SCENARIO LOG --out FITTED.toml"
        )
    sources, role = [file, *logs, *([validate] if validate else [])], "one of the files that are read"
    check_target("--out", out, [".toml"], sources, role)
    if os.path.lexists(out) and not force:
        raise InputError(f"--out: {out} exists; choose another name, or replace it with --force")
    plot = plot or out.with_name(f"{out.stem}-fit.png")
    check_target("--plot", plot, PICTURES, sources, role)
    fitting = execute.fit(
        file,
        logs,
        validate=validate,
        columns=dict(map(_pick, column or ())),
        time_unit=time_unit,
        sample_time=sample_time,
        skip=skip,
        horizon=horizon,
        set=set or (),
    )
    if written := fitting.scenario is not None:
        fitting.save(out)
    save_figure(fitting.plot(), plot)
    if json:
        names = [field.name for field in dataclasses.fields(fitting)[1:] if not field.name.startswith("_")]
        names = [name for name in ("ok", *names) if fitting.parameters or "parameter" not in name]
        content = {name: getattr(fitting, name) for name in names}
        print_json(content | {"out": out if written else None, "plot": plot})
    else:
        where = f"The fitted scenario is in {out}, and the" if written else "No scenario was written. The"
        print(f"{fitting}\n\n{where} signals and residuals are in {plot}.")
    if not fitting.ok:
        print("error: the fit is not a prior to rely on; the warnings say why", file=sys.stderr)
    return 0 if fitting.ok else 1


def _pick(text: str) -> tuple[str, str]:
    name, _, heading = text.partition("=")
    if not name.strip() or not heading.strip():
        raise InputError(f"--column: expected NAME=HEADING, NAME=NUMBER or NAME=PATH, got {text!r}")
    return name.strip(), heading.strip()
