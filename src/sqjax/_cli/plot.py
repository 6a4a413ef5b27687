"""`sqjax plot`."""

from pathlib import Path

from sqjax._cli.common import JsonOption, print_json, split_list
from sqjax._errors import InputError
from sqjax._run.folder import ARCHIVE
from sqjax._run.result import load_run
from sqjax._run.single import run
from sqjax.plot._bands import is_sweep
from sqjax.plot._gallery import Picture, overview, run_pictures, sweep_pictures
from sqjax.plot._grid import Grid
from sqjax.plot._style import FORMATS, save_figure


def plot(
    source: Path,
    /,
    *,
    out: Path | None = None,
    format: str = "png",
    states: str | None = None,
    values: str | None = None,
    x: str | None = None,
    y: str | None = None,
    json: JsonOption = False,
) -> int:
    """Draw a stored run or a sweep.

    Args:
        source: The folder of `sqjax run --out`, the store of `sqjax sweep`, or a scenario to run first.
        out: A folder for a file a picture, or one .png, .pdf or .svg file for them all. By default, the
            run's own folder, or NAME-plots beside a store or a scenario.
        format: Any of png, pdf and svg, separated by commas.
        states: The names of the states to draw, separated by commas. The first two span the plane.
        values: For a sweep, the summary values to draw, separated by commas.
        x: For a sweep, the axis of the curves, and the horizontal axis of the heat maps.
        y: For a sweep, the vertical axis of the heat maps.
    """
    formats = split_list("--format", format.lower())
    for suffix in formats:
        if suffix not in FORMATS:
            raise InputError(f"--format: {suffix!r} is not one of {', '.join(FORMATS)}")
    if not source.exists():
        raise InputError(f"{source} does not exist")
    pictures = _pictures(source, states=states, values=values, x=x, y=y)
    if out is None:
        beside = source if source.stem else source.resolve()
        out = source if (source / ARCHIVE).exists() else beside.with_name(f"{beside.stem}-plots")

    # Everything is drawn before anything is written, so that a wrong name leaves no files behind.
    if out.suffix[1:].lower() in FORMATS and not out.is_dir():
        figures = {out: overview(list(pictures.values()))}
    else:
        drawn = {name: picture.figure() for name, picture in pictures.items()}
        figures = {out / f"{name}.{suffix}": drawn[name] for name in drawn for suffix in formats}
    for path, figure in figures.items():
        save_figure(figure, path)
    if json:
        print_json({"files": list(figures)})
    else:
        print("\n".join(map(str, figures)))
    return 0


def _pictures(
    source: Path, *, states: str | None, values: str | None, x: str | None, y: str | None
) -> dict[str, Picture]:
    names = None if states is None else split_list("--states", states)
    if is_sweep(source):
        chosen = None if values is None else split_list("--values", values)
        return sweep_pictures(Grid(source), values=chosen, x=x, y=y, states=names)
    for flag, given in (("--values", values), ("--x", x), ("--y", y)):
        if given is not None:
            raise InputError(f"{flag} is for a sweep's store, and {source} is not one")
    is_scenario = source.suffix.lower() == ".toml" and source.is_file()
    return run_pictures(run(source) if is_scenario else load_run(source), states=names)
