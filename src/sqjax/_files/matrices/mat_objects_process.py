"""The program that mat_objects.py starts: SOURCE.mat ANSWER.npz MEMORY NAME... It imports no sqjax."""

import contextlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

DEEPEST = 12  # objects can refer to each other in a ring
SECONDS_IN = {"weeks": 604800, "days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}
SECONDS_IN |= {"milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}


def limit_memory(extra: int) -> None:
    """Only Linux both tells the size of a process and enforces a limit on it."""
    with contextlib.suppress(ImportError, OSError, ValueError):
        import resource

        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + extra, used + extra))


def member(owner: Any, name: str) -> Any:
    """A property of an object, or a field of a struct."""
    return owner.properties[name] if hasattr(owner, "properties") else owner[name].item()


def model_fields(model: Any) -> dict[str, Any]:
    data = member(model, "Data_")
    fields = {name.upper(): member(data, name) for name in "abcde"} | {"Ts": member(data, "Ts")}
    if "Delay" in data.properties:
        delays = member(data, "Delay")
        fields["Delay"] = np.concatenate([np.ravel(member(delays, kind)) for kind in delays.dtype.names])
    arrays = {name: value.toarray() if hasattr(value, "toarray") else value for name, value in fields.items()}
    if not all(np.asarray(array).dtype.kind in "iufc" for array in arrays.values()):
        raise TypeError("a field holds no numbers")
    return arrays


def properties(value: Any) -> dict[str, Any]:
    return own if isinstance(own := getattr(value, "properties", None), dict) else {}


def series_fields(name: str, series: Any) -> Iterator[tuple[str, Any]]:
    """Evenly spaced times are kept as a start, an increment and a length."""
    own = series.properties
    clock = properties(own.get("TimeInfo"))
    times = [np.ravel(place.get(key, ())) for place in (own, clock) for key in ("Time_", "Time")]
    if (time := next((time for time in times if time.size), None)) is None:
        start, step, length = (clock[key].item() for key in ("Start_", "Increment_", "Length"))
        time = start + step * np.arange(int(length))
    data = own["Data_"] if "Data_" in own else own["Data"]
    yield f"{name}.Time", time * SECONDS_IN[text_of(clock.get("Units")) or "seconds"]
    yield from text_field(f"{name}.TimeInfo.Units", "seconds")
    yield f"{name}.Data", numbers_of(data)
    yield from text_field(f"{name}.Name", text_of(own.get("Name")).replace("unnamed", ""))
    unit = properties(own.get("DataInfo")).get("Units")
    # Simulink keeps a unit as an object.
    yield from text_field(f"{name}.Units", text_of(properties(unit).get("Name", unit)))


def logged_fields(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """The timeseries and the plain signals in whatever Simulink has wrapped them."""
    parts: dict[str, Any] = {}
    if getattr(value, "classname", "") == "timeseries" and properties(value):
        yield from series_fields(name, value)
    elif properties(value):
        parts = {f"{name}.{key}": part for key, part in value.properties.items() if key != "Metadata"}
        # In MATLAB, the Data of a simulation's output and the storage of a Dataset are not part of a path.
        parts = {re.sub(r"\.(Data|Storage_|Elements)$", "", key): part for key, part in parts.items()}
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.names:
        for at, element in enumerate(value.ravel("F"), 1):
            index = f"({at})" * (value.size > 1)
            parts |= {f"{name}{index}.{field}": element[field] for field in value.dtype.names}
    elif value.dtype == object:
        form = "{}({})" if hasattr(value, "classname") else "{}{{{}}}"
        parts = {form.format(name, at): part for at, part in enumerate(value.ravel("F"), 1)}
    elif value.dtype.kind in "UT":
        yield from text_field(name, text_of(value))
    elif value.dtype.kind in "biuf" and value.size > 1:
        yield name, numbers_of(value)
    for key, part in parts.items() if depth < DEEPEST else ():
        yield from logged_fields(key, part, depth + 1)


def numbers_of(value: Any) -> np.ndarray:
    """A signal that is a matrix has its samples along the third axis."""
    array = np.asarray(value).astype(float, casting="same_kind")
    return array.reshape(-1, array.shape[-1], order="F").T if array.ndim > 2 else array


def text_of(value: Any) -> str:
    return str(value.item()) if getattr(value, "size", 0) == 1 and value.dtype.kind in "UT" else ""


def text_field(name: str, text: str) -> Iterator[tuple[str, Any]]:
    yield f"{name}={' '.join(text.split())[:200]}", np.zeros(0)


def main(source: str, answer: str, memory: str, *names: str) -> None:
    from matio import load_from_mat

    limit_memory(int(memory))
    roots = sorted({re.split(r"[.({]", name)[0] for name in names})
    variables: dict[str, Any] = load_from_mat(source, variable_names=roots, raw_data=True)
    arrays: dict[str, Any] = {}
    for name in names:
        root, *path = re.findall(r"[({]?\w+", name)
        # An array of models, or another layout, stays closed.
        with contextlib.suppress(LookupError, AttributeError, TypeError, ValueError):
            found: Any = variables[root]
            for step in path:
                at = int(step[1:]) - 1 if step[0] in "({" else None
                found = member(found, step) if at is None else found.ravel("F")[at : at + 1]
                found = found.item() if step[0] == "{" else found
            if found.classname == "ss":
                arrays |= {f"{name}.{field}": value for field, value in model_fields(found).items()}
            else:
                arrays |= dict(logged_fields(name, found))
    np.savez(answer, **arrays)


if __name__ == "__main__":
    main(*sys.argv[1:])
