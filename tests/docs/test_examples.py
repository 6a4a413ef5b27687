"""Every example of the README and the manual runs, in order, in a scratch folder for its page."""

import re
import shlex
import shutil
import sys
import textwrap
import types
from pathlib import Path
from typing import NamedTuple

import jax
import pytest

from sqjax._cli import main

ROOT = Path(__file__).parents[2]
FENCE = re.compile(
    r"^(?P<indent> *)```(?P<language>\w*)(?P<options>.*)\n(?P<body>(?s:.*?))^(?P=indent)```$", re.M
)


class Block(NamedTuple):
    language: str
    title: str | None
    body: str
    line: int


def blocks(text):
    for fence in FENCE.finditer(text):
        title = re.search(r'title="([^"]+)"', fence["options"])
        line = text.count("\n", 0, fence.start("body"))
        yield Block(fence["language"], title and title[1], textwrap.dedent(fence["body"]), line)


def commands(body):
    """Each `$ sqjax ...` line's arguments, and the status that a comment `# exits N` gives it."""
    for line in body.replace("\\\n", " ").splitlines():
        if line.startswith("$ sqjax"):
            expected = re.search(r"#\s*exits (\d)", line)
            yield shlex.split(line, comments=True)[2:], int(expected[1]) if expected else 0


def is_example(block):
    return block.language == "python" or (block.language == "console" and any(commands(block.body)))


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if any(map(is_example, blocks(page.read_text(encoding="utf-8"))))
]


@pytest.fixture
def namespace(tmp_path, monkeypatch):
    """A module for a page's Python, in a scratch folder. What the page sets globally is put back."""
    import matplotlib
    from matplotlib import pyplot

    matplotlib.use("agg")
    shutil.copytree(ROOT / "sweeps", tmp_path / "sweeps")
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    precision = jax.config.jax_enable_x64
    yield vars(module)
    jax.config.update("jax_enable_x64", precision)
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore::sqjax._errors.SqjaxWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, namespace):
    for block in blocks(page.read_text(encoding="utf-8")):
        if block.title:
            Path(block.title).write_text(block.body, encoding="utf-8")
        if block.language == "python":
            exec(compile("\n" * block.line + block.body, str(page), "exec"), namespace)
        elif block.language == "console":
            for arguments, expected in commands(block.body):
                assert main(arguments) == expected, f"{page.name}:{block.line}: sqjax {shlex.join(arguments)}"


def test_examples_are_found():
    text = (
        '```toml title="a.toml"\nA = 1\n```\n\n- item\n\n    ```python\n    x = 1\n    ```\n\n'
        "```console\n$ sqjax run a.toml \\\n  --set 'plant.x0=[1, 2]'  # exits 1\nstatus unsafe\n```\n"
    )
    toml, python, console = blocks(text)
    assert (toml.title, toml.body, python.body) == ("a.toml", "A = 1\n", "x = 1\n")
    assert list(commands(console.body)) == [(["run", "a.toml", "--set", "plant.x0=[1, 2]"], 1)]
    assert {"README", "tutorial"} <= {page.stem for page in PAGES}
