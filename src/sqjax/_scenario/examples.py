"""The scenarios that come with the package."""

from pathlib import Path

from sqjax._errors import InputError, did_you_mean
from sqjax._scenario.load import load_scenario
from sqjax._scenario.scenario import Scenario

_FOLDER = Path(__file__).parent.parent / "_examples"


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
