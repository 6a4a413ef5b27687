"""Reading and writing scenario files."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sqjax._errors import InputError, blaming
from sqjax._files.text import read_text, without_typography

_WIDTH = 100
_SLIPS = (
    (r"[“”‘’]", 'use straight quotes, "like these"'),
    (r"^%|\s%\s", "a comment starts with #"),
    (r"=\s*[-+]?\d+,\d+\s*$", "write a decimal point, not a decimal comma"),
    (r'=\s*\[[^"]*(;|\d\s+[-+.\d])', 'put a MATLAB matrix in quotes: A = "[0 1; 2 3]"'),
    (r"[=,\[\s]-?\.\d|\d\.[\s,\]]|\d\.$", "write a digit on each side of the point: 0.5, 1.0"),
    (r"\b(Inf|NaN|True|False)\b", "write inf, nan, true and false in lower case"),
    (r'"[^"]*\\', "write a path with forward slashes"),
    (r"=\s*[A-Za-z]", "put text in quotes"),
)


def read_toml(path: Path) -> dict[str, Any]:
    with blaming(f"{path}"):
        text, guessed = read_text(path)
        document = parse_toml(text)
        # A wrong guess at the code page is harmless in a comment, but not in a name.
        if guessed and (doubtful := re.search(r"[\w.]*[^\0-\x7f]\w*", repr(document))):
            raise InputError(
                f"it is not UTF-8, so the letters of {doubtful.group()!r} are uncertain; save it as UTF-8"
            )
        return document


def parse_toml(text: str) -> dict[str, Any]:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(without_typography(text))
    except RecursionError:
        raise InputError("not valid TOML: its brackets are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"not valid TOML: {error}{_diagnose(text, str(error))}") from None


def _diagnose(text: str, message: str) -> str:
    """The line that the parser stopped at, and the usual cause."""
    number = re.search(r"at line (\d+)", message)
    lines = text.split("\n") if number else text.rstrip().split("\n")
    line = lines[min(int(number.group(1)), len(lines)) - 1 if number else -1].strip()
    code = without_typography(line).partition("#")[0]
    hint = next((hint for pattern, hint in _SLIPS if re.search(pattern, code[:1000])), None)
    return f": {line[:80]!r}" + (f"; {hint}" if hint else "")


def format_toml(document: Mapping[str, Any]) -> str:
    """TOML with a matrix row on each line."""
    lines = [format_pair(name, value) for name, value in document.items() if not isinstance(value, Mapping)]
    for name, table in document.items():
        if isinstance(table, Mapping):
            lines += _format_table(name, table)
    return "\n".join(lines) + "\n"


def format_pair(name: str, value: Any) -> str:
    line = f"{_format_name(name)} = {_format_value(value)}"
    if len(line) <= _WIDTH or not (isinstance(value, list) and isinstance(value[0], list | str)):
        return line
    return "\n".join([f"{_format_name(name)} = [", *(f"  {_format_value(row)}," for row in value), "]"])


def _format_table(path: str, table: Mapping[str, Any]) -> list[str]:
    # The order of a sweep's axes matters, so its inner tables stay in line.
    inner = {name: value for name, value in table.items() if isinstance(value, Mapping) and path != "sweep"}
    lines = [format_pair(name, value) for name, value in table.items() if name not in inner]
    if lines or (not inner and path != "exploration"):
        lines = ["", f"[{path}]", *lines]
    for name, value in inner.items():
        lines += _format_table(f"{path}.{_format_name(name)}", value)
    return lines


def _format_name(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _format_value(name)


def _format_value(value: Any) -> str:
    import tomli_w

    if isinstance(value, list):
        return f"[{', '.join(map(_format_value, value))}]"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_format_name(k)} = {_format_value(v)}" for k, v in value.items()) + "}"
    try:
        return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip("\n")
    except TypeError:
        raise InputError(f"{value!r} cannot be written to a scenario file") from None
