"""Changes to a scenario: `--set key=value`, and `Scenario.replace`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from sqjax._errors import InputError, did_you_mean
from sqjax._files.text import without_typography
from sqjax._scenario.tables import NUMERIC_KEYS, TABLES
from sqjax._scenario.toml import parse_toml

# Below these tables, the rest of a dotted key is one name: sweep.safety.gain is the axis "safety.gain".
_KEYED_BY_KEYS = ("sweep", "tune.parameters")


def parse_overrides(overrides: Mapping[str, Any] | Sequence[str]) -> list[tuple[str, Any]]:
    if isinstance(overrides, Mapping):
        return [(str(key).strip(), value) for key, value in overrides.items()]
    pairs = []
    for text in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, value = str(text).partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {text}: expected key=value, such as safety.gain=0.1")
        pairs.append((key.strip(), _parse_value(key.strip(), value.strip())))
    return pairs


def _parse_value(key: str, text: str) -> Any:
    """A TOML value, or else a number such as .5, or else the text itself. Nothing at all removes the key."""
    if not text:
        return None
    try:
        (value,) = parse_toml(f"value = {text}").values()
        return value
    except ValueError:
        pass
    try:
        return float(without_typography(text))
    except ValueError:
        pass
    if key.endswith("_names"):
        return [name.strip() for name in text.strip("[]").split(",")]
    if re.fullmatch(r"[-+]?\d+,\d+", text):
        raise InputError(
            f"{key}: write {text} as {text.replace(',', '.')} for a number, or [{text}] for a list"
        )
    if key not in NUMERIC_KEYS and re.fullmatch(r"\[[A-Za-z][\w\s,-]*\]", text):
        return [word.strip() for word in text[1:-1].split(",")]
    return text


def is_entry(key: str) -> bool:
    return "[" in key and not key.startswith(("sweep.", "tune."))


def apply_overrides(document: dict[str, Any], overrides: Sequence[tuple[str, Any]]) -> None:
    """Change whole keys in place."""
    # Old keys are dropped first, so that a new key which its kind does not take is still refused.
    for key, value in overrides:
        path, _, name = key.rpartition(".")
        table = document.get(path)
        if name == "kind" and path in TABLES and isinstance(table, dict) and isinstance(value, str):
            kind, known = TABLES[path].KINDS.get(value), TABLES[path].model_fields
            if kind is not None and value != table.get("kind"):
                document[path] = {
                    k: v
                    for k, v in table.items()
                    if k in (*kind.keys, *TABLES[path].SHARED) or k not in known
                }
        if key in ("plant.file", "plant.system") and isinstance(table, dict):
            document[path] = {k: v for k, v in table.items() if k not in ("A", "B")}
        if key in ("plant.equations", "plant.function") and isinstance(table, dict) and value is not None:
            document[path] = {k: v for k, v in table.items() if k not in ("A", "B", "equations", "function")}
        if key in ("cost.M", "cost.Q") and isinstance(table, dict):
            document[path] = {k: v for k, v in table.items() if k not in ("M", "Q")}
    for key, value in overrides:
        _assign(document, key, value)


def _assign(document: dict[str, Any], key: str, value: Any) -> None:
    *path, name = key.split(".")
    for prefix in _KEYED_BY_KEYS:
        if key.startswith(f"{prefix}."):
            path, name = prefix.split("."), key.removeprefix(f"{prefix}.").strip("\"'")
    known = TABLES.get(".".join(path))
    if known is not None and name not in (*known.model_fields, *known.READ_EARLIER):
        raise InputError(f"{key}: unknown key; {known.suggest(name)}")
    if value is None and (path or [name])[0] not in (*TABLES, "sweep", "tune"):
        raise InputError(f"{key}: unknown key; {did_you_mean(key, [*TABLES, *NUMERIC_KEYS])}")
    table = document
    for part in path:
        if table.get(part) is None and value is None:
            return
        inner = table.get(part)
        if not isinstance(inner, Mapping | None):
            raise InputError(f"{key}: {part} is not a table, so it has no keys")
        table[part] = dict(inner or {})
        table = table[part]
    if value is None:
        table.pop(name, None)
    else:
        table[name] = value
