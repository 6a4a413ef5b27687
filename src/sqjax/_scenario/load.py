"""Loading a user's scenario, or a bundled example."""

import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sqjax._errors import InputError, did_you_mean
from sqjax._scenario.reading import read_as
from sqjax._scenario.scenario import Scenario

_FOLDER = Path(__file__).parent.parent / "_examples"

read_scenario = functools.partial(read_as, Scenario)


def load_scenario(
    source: str | os.PathLike[str] | Mapping[str, Any] | Scenario | Any,
    *,
    set: Mapping[str, Any] | Sequence[str] = (),
) -> Scenario:
    """Read and check a scenario.

    Args:
        source: A TOML file, a mapping with the same tables, a scenario, or a continuous-time `StateSpace`
            of python-control or SciPy. In a mapping, `plant` or `plant.system` may be a `StateSpace` or
            python-control's `NonlinearIOSystem`, and `plant.function` a JAX function or an Equinox module.
        set: Changes, as `{"safety.gain": 0.1}` or as the command line's `["safety.gain=0.1"]`.

    Raises:
        InputError: The input is bad. The message names the key and the cause.
    """
    return read_scenario(source, set)


def example(name: str) -> Scenario:
    """A bundled scenario, such as "paper". `sqjax init --list` names them all, with their sources."""
    return load_scenario(example_path(name))


def example_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def example_path(name: str) -> Path:
    if name not in example_names():
        raise InputError(f"no example is named {name!r}; {did_you_mean(name, example_names())}")
    return _FOLDER / f"{name}.toml"


def describe_example(name: str) -> tuple[str, str]:
    """What the example is, and where its plant was published: the first two lines of its file."""
    about, source = example_path(name).read_text(encoding="utf-8").splitlines()[:2]
    return about.removeprefix("# "), source.removeprefix("# Source: ")
