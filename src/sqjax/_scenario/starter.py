"""The text of a first scenario, from a plant's files or from a bundled example."""

import itertools
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sqjax._scenario.intake import Intake
from sqjax._scenario.keys import parse_key
from sqjax._scenario.linear import input_range
from sqjax._scenario.load import example_path, load_scenario
from sqjax._scenario.overrides import apply_overrides, is_entry, parse_overrides
from sqjax._scenario.scenario import Scenario
from sqjax._scenario.toml import format_pair, format_toml

_FILE_KEYS = ("plant.A", "plant.B", "plant.x0", "cost.M", "cost.R")


def from_example(name: str, overrides: Sequence[str]) -> tuple[Scenario, str]:
    path = example_path(name)
    scenario, text = load_scenario(path, set=overrides), path.read_text(encoding="utf-8")
    if not overrides:
        return scenario, text
    heading = [line[2:] for line in itertools.takewhile(lambda line: line.startswith("#"), text.splitlines())]
    changed = ", ".join(_printable(key) for key, _ in parse_overrides(overrides))
    return scenario, _write(
        scenario, [*heading, f"Changed from that example: {changed}."], scenario.to_dict()
    )


def from_files(files: Mapping[str, Path], overrides: Sequence[str], folder: Path) -> tuple[Scenario, str]:
    """`files` is {"file": ...} or {"A": ..., "B": ...}. The text names them as seen from `folder`."""
    scenario = load_scenario({"plant": dict(files)}, set=overrides)
    changes = parse_overrides(overrides)
    changed = {parse_key(key)[0] for key, _ in changes if key.startswith(("plant", "cost"))}
    names = " and ".join(_printable(path.name) for path in files.values())
    heading = [f"A scenario for the plant in {names} (states: {scenario.n}, inputs: {scenario.m})."]
    document = scenario.to_dict()
    if changed & {"plant", "plant.file", "cost"}:
        return scenario, _write(scenario, heading, document)

    supplied = [key for key in _FILE_KEYS if key not in changed and _is_supplied(scenario, key)]
    for key in supplied:
        table, name = key.split(".")
        del document[table][name]
    references: dict[str, Any] = {key: _relative(path, folder) for key, path in files.items()}
    if "file" in files:
        heading.append(f"The file gives {', '.join(supplied) or 'nothing that is not set below'}.")
        if picked := _picked(changes):
            references["variables"] = picked
    document["plant"] = references | document["plant"]
    return scenario, _write(scenario, heading, document)


def file_sources(path: Path, overrides: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """The variable of a plant file that serves for each key, and the likely weights that serve for none."""
    changes = [(key, value) for key, value in parse_overrides(overrides) if not is_entry(key)]
    document: dict[str, Any] = {"plant": {"file": path}}
    apply_overrides(document, changes)
    intake = Intake(Path(), ())
    with warnings.catch_warnings(action="ignore"):  # loading the scenario gives them
        intake.resolve(document)
    if intake.found is None:
        return {}, []
    keys = {key.partition(".")[2]: key for key in _FILE_KEYS}
    sources = {keys[role]: _printable(source) for role, source in intake.found.sources.items()}
    return sources, [_printable(name) for name in intake.found.left_out]


def _is_supplied(scenario: Scenario, key: str) -> bool:
    table, name = key.split(".")
    return name in getattr(scenario, table).model_fields_set


def _picked(changes: Sequence[tuple[str, Any]]) -> dict[str, str]:
    picked: dict[str, str] = {}
    for key, value in changes:
        if key == "plant.variables":
            picked = dict(value or {})
        elif key.startswith("plant.variables.") and value is not None:
            picked[key.rpartition(".")[2]] = value
    return picked


def _relative(path: Path, folder: Path) -> str:
    target = path.parent.resolve() / path.name
    try:
        return Path(os.path.relpath(target, folder.resolve())).as_posix()
    except ValueError:  # another drive, on Windows
        return target.as_posix()


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _write(scenario: Scenario, heading: list[str], document: dict[str, Any]) -> str:
    # Written down, these defaults would not follow a safe set that is added later.
    for key in scenario._derived:
        table, name = key.split(".")
        document[table].pop(name, None)
    reach = float(f"{4 * max(abs(scenario.plant.x0).max(), 1):.2g}")
    first, is_limited = [1.0] + [0.0] * (scenario.n - 1), np.isfinite(input_range(scenario)).any()
    suggestions: dict[str, dict[str, Any]] = {
        "plant": {
            "x0": scenario.plant.x0.tolist(),
            **({} if is_limited else {"input_limit": 10.0}),
            "state_names": [f"x{at + 1}" for at in range(scenario.n)],
        },
        "cost": {"M": 1.0, "R": 1.0},
        "safe_set": {} if scenario.safe_set else {"kind": "box", "lower": -reach, "upper": reach},
        "prior": {} if scenario.prior else {"A": "rough-A.csv", "A_error": 0.1},
        "operating_point": {} if scenario.operating_point else {"x": 0.0, "u": 0.0},
        "reference": {} if scenario.reference else {"output": [first], "times": [0.0], "values": [[0.0]]},
        "safety": {"kind": "safeguard"},
        "learner": {"forgetting": 0.1} if scenario.learner.takes("forgetting") else {},
        "exploration": {"amplitude": 1.0, "until": scenario.simulation.duration / 2},
        "simulation": {"sample_time": 0.001},
    }
    advice = "Uncomment the options that you need. `sqjax check` tests the file without simulating."
    return format_commented([*heading, advice], document, suggestions)


_HEADINGS = {
    "plant": "dx/dt = Ax + Bu, or its equations. The learner never sees A.",
    "cost": "Half the integral of x'Mx + u'Ru. A weight is a number, a list for a diagonal, or a matrix.",
    "safe_set": "Where the state must stay. Without this table there is no constraint.",
    "prior": "What you know of A beforehand. A limit on a state that no input drives directly needs it.",
    "operating_point": "Where the linear model is taken. All else stays in the plant's own coordinates.",
    "reference": "Set points: from each time on, output * x should settle at that time's values.",
    "safety": "The filter between the learner and the plant.",
    "learner": "What chooses the gain K of u = -Kx.",
    "exploration": "Sines added to the input, so that there is something to learn from.",
    "simulation": "Times are in seconds.",
}
_NOTES = {
    "plant.file": "relative to this file; a key given here wins over the file",
    "plant.x0": "the first state, strictly inside the safe set",
    "plant.input_limit": "the input saturates here: a number, or one for each input",
    "plant.input_lower": "with input_upper, for limits that are not symmetric",
    "plant.equations": "each state's rate",
    "plant.parameters": "the true values",
    "prior.parameters": "[low, high] for each that the controller is not told",
    "plant.state_names": "for results and plots",
    "cost.M": "larger for a state that should settle sooner",
    "cost.R": "larger for gentler inputs",
    "safe_set.kind": '"ball" (radius), "ellipsoid" (S), "polytope" (F, g), "box" (lower, upper) or '
    '"constraints" (h)',
    "safe_set.lower": "a number, or one for each state; -inf leaves a side free",
    "prior.A": "your rough model: a matrix, or the name of a file",
    "prior.A_error": "how wrong it can be: a bound for all entries, or a matrix of bounds",
    "safety.kind": '"safeguard", "predictive" (best for a box with a prior), "cbf", "kkt" or "none"',
    "safety.horizon": "how far the filter plans; left out, it follows from the prior",
    "safety.barrier": '"reciprocal" or "log"',
    "learner.kind": '"identify", "value-iteration", "policy-iteration", "actor-critic", "paper", '
    '"lqr" (is given A) or "fixed"',
    "learner.forgetting": "in 1/s, for a plant that changes",
    "exploration.amplitude": "left out, it is scaled from B, the cost, x0 and the safe set",
    "exploration.until": "when the sines stop",
    "simulation.sample_time": "sample the state and hold the input; left out, control is continuous",
    "simulation.seed": "for noise and random disturbances",
}


def format_commented(
    heading: Sequence[str], document: Mapping[str, Any], suggestions: Mapping[str, Mapping[str, Any]]
) -> str:
    """TOML for the document, with each suggested key that it lacks as a line to uncomment."""
    lines = [f"# {line}".rstrip() for line in heading]
    lines += ["", format_pair("format_version", document["format_version"])]
    for name, summary in _HEADINGS.items():
        table = document.get(name, {})
        offered = {key: value for key, value in suggestions.get(name, {}).items() if key not in table}
        if not table and not offered:
            continue
        # A table that may be empty keeps its header, so that an uncommented key cannot land in the one above.
        lines += ["", f"# {summary}", f"[{name}]" if name in document else f"# [{name}]"]
        lines += [_line(name, key, value, "") for key, value in table.items()]
        lines += [_line(name, key, value, "# ") for key, value in offered.items()]
    others = {name: table for name, table in document.items() if name not in (*_HEADINGS, "format_version")}
    return "\n".join(lines) + "\n" + (format_toml(others) if others else "")


def _line(table: str, key: str, value: Any, prefix: str) -> str:
    first, *rest = format_pair(key, value).split("\n")
    note = _NOTES.get(f"{table}.{key}")
    return "\n".join(prefix + line for line in (f"{first}  # {note}" if note else first, *rest))
