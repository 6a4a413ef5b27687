"""A scenario written out with comments, for a person to edit."""

from collections.abc import Mapping, Sequence
from typing import Any

from sqjax._scenario.toml import format_pair, format_toml

_HEADINGS = {
    "plant": "dx/dt = Ax + Bu. The learner never sees A.",
    "cost": "Half the integral of x'Mx + u'Ru. A weight is a number, a list for a diagonal, or a matrix.",
    "safe_set": "Where the state must stay. Without this table there is no constraint.",
    "prior": "What you know of A beforehand. A limit on a state that no input drives directly needs it.",
    "safety": "The filter between the learner and the plant.",
    "learner": "What chooses the gain K of u = -Kx.",
    "exploration": "Sines added to the input, so that there is something to learn from.",
    "simulation": "Times are in seconds.",
}
_NOTES = {
    "plant.file": "relative to this file; a key given here wins over the file",
    "plant.x0": "the first state, strictly inside the safe set",
    "plant.input_limit": "the input saturates here: a number, or one for each input",
    "plant.state_names": "for results and plots",
    "cost.M": "larger for a state that should settle sooner",
    "cost.R": "larger for gentler inputs",
    "safe_set.kind": '"ball" (radius), "ellipsoid" (S), "polytope" (F, g), "box" (lower, upper)',
    "safe_set.lower": "a number, or one for each state; -inf leaves a side free",
    "prior.A": "your rough model: a matrix, or the name of a file",
    "prior.A_error": "how wrong it can be: a bound for all entries, or a matrix of bounds",
    "safety.kind": '"safeguard" (the default with a safe set), "kkt" (acts only when needed) or "none"',
    "safety.barrier": '"reciprocal" or "log"',
    "learner.kind": '"identify", "value-iteration", "paper", "lqr" (is given A) or "fixed"',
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
