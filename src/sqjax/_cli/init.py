"""`sqjax init`."""

import os
import shlex
from pathlib import Path

from sqjax._check.predictive import recommendation
from sqjax._cli.common import FlagOption, JsonOption, SetOption, print_json
from sqjax._errors import InputError, did_you_mean
from sqjax._files.writing import write_atomically
from sqjax._scenario.load import describe_example, example_names
from sqjax._scenario.scenario import Scenario
from sqjax._scenario.starter import file_sources, from_example, from_files


def init(
    source: str | None = None,
    b_file: Path | None = None,
    /,
    *,
    out: Path = Path("scenario.toml"),
    set: SetOption = None,
    force: FlagOption = False,
    list: FlagOption = False,
    json: JsonOption = False,
) -> int:
    """Write a commented scenario from a plant file or a bundled example.

    Args:
        source: A plant file (.mat, .npz or .m), a file that holds A alone, or the name of an example.
            Left out, it is the example `paper`.
        b_file: The file that holds B, when the first holds A alone.
        out: The scenario to write.
        force: Replace a scenario that is already there.
        list: Name the bundled examples with their sources, and write nothing.
    """
    if list:
        _list_examples(json)
        return 0
    files = _plant_files(source or "paper", b_file)
    _check_target(out, files, force)
    if files:
        scenario, text = from_files(files, set or (), out.parent)
    else:
        scenario, text = from_example(source or "paper", set or ())
    sources, left_out = file_sources(files["file"], set or ()) if "file" in files else ({}, [])
    write_atomically(out, text.encode())
    if json:
        found = {"variables": sources, "left_out": left_out} if sources else {}
        print_json({"scenario": str(out), "states": scenario.n, "inputs": scenario.m} | found)
    else:
        print(f"Wrote {out} (states: {scenario.n}, inputs: {scenario.m}).")
        if sources:
            _print_sources(sources, left_out, scenario)
        if advice := recommendation(scenario):
            print(advice)
        print(f"Next: sqjax run {shlex.quote(str(out))}")
    return 0


def _print_sources(sources: dict[str, str], left_out: list[str], scenario: Scenario) -> None:
    weights = [name for name in ("M", "R") if name not in scenario.cost.model_fields_set]
    defaults = {f"cost.{name}": "1, the default" for name in weights}
    for key, source in (sources | defaults).items():
        print(f"  {key:<8} = {source}")
    if left_out:
        print(f"  Not used, though named like weights: {', '.join(left_out)}")


def _list_examples(json: bool) -> None:
    examples = {name: describe_example(name) for name in example_names()}
    if json:
        print_json(
            {name: {"description": about, "source": source} for name, (about, source) in examples.items()}
        )
        return
    for name, (about, source) in examples.items():
        print(f"{name}\n    {about}\n    {source}")


def _plant_files(source: str, b_file: Path | None) -> dict[str, Path]:
    """The [plant] keys that name the files, or none if the source is an example."""
    path = Path(source)
    if b_file is not None:
        return {"A": path, "B": b_file}
    if source in example_names():
        return {}
    if path.suffix.lower() == ".toml":
        raise InputError(f"{source} is a scenario, not a plant file; to name the file to write, use --out")
    if not path.suffix and not os.path.exists(path):
        raise InputError(
            f"{source} is neither a file nor an example; {did_you_mean(source, example_names())}"
        )
    return {"file": path}


def _check_target(out: Path, files: dict[str, Path], force: bool) -> None:
    if not os.path.lexists(out):
        return
    if os.path.isdir(out):
        raise InputError(f"--out: {out} is a folder; name a file, such as {out / 'scenario.toml'}")
    if os.path.exists(out) and any(os.path.exists(path) and out.samefile(path) for path in files.values()):
        raise InputError(f"--out: {out} is the plant's own file, and is never replaced")
    if out.suffix.lower() != ".toml":
        raise InputError(f"--out: {out} exists and is not a .toml file, so it is not replaced")
    if not force:
        raise InputError(f"{out} exists; choose another name with --out, or replace it with --force")
