"""The program that mat_objects.py starts: SOURCE.mat ANSWER.npz MEMORY NAME... It imports no sqjax."""

import contextlib
import sys
from pathlib import Path
from typing import Any

import numpy as np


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


def main(source: str, answer: str, memory: str, *names: str) -> None:
    from matio import load_from_mat

    limit_memory(int(memory))
    roots = sorted({name.partition(".")[0] for name in names})
    variables = load_from_mat(source, variable_names=roots, raw_data=True)
    arrays: dict[str, Any] = {}
    for name in names:
        root, *path = name.split(".")
        # An array of models, or another layout, stays closed.
        with contextlib.suppress(LookupError, AttributeError, TypeError, ValueError):
            model = variables[root]
            for field in path:
                model = member(model, field)
            arrays |= {f"{name}.{field}": value for field, value in model_fields(model).items()}
    np.savez(answer, **arrays)


if __name__ == "__main__":
    main(*sys.argv[1:])
