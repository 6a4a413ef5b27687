"""The site's build fails on a broken link, and these tests on the faults that Zensical lets through."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import griffe
import pytest

ROOT = Path(__file__).parents[2]
PAGES = sorted((ROOT / "docs").rglob("*.md"))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[a](#home)", None),
        ("[a](absent.md)", "page does not exist"),
        ("[a](#absent)", "anchor does not exist"),
        ("::: sqjax.absent", "sqjax.absent"),
    ],
)
def test_a_broken_link_anchor_or_name_fails_the_build(text, complaint, tmp_path):
    shutil.copy(ROOT / "mkdocs.yml", tmp_path)
    shutil.copytree(ROOT / "src", tmp_path / "src", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/index.md").write_text(f"# Home\n\n{text}\n")
    (arguments,) = re.findall(r"bin/zensical (.*)", (ROOT / "Makefile").read_text())
    command = [sys.executable, "-m", "zensical", *arguments.split()]
    built = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (built.returncode == 0) == (complaint is None), built.stderr
    assert complaint is None or complaint in built.stdout + built.stderr


def test_the_navigation_has_every_page_and_no_other():
    listed = re.findall(r": (\S+\.md)$", (ROOT / "mkdocs.yml").read_text(), re.M)
    assert sorted(ROOT / "docs" / name for name in listed) == PAGES


def test_every_linked_file_is_part_of_the_site():
    targets = {
        (page.parent / link).resolve()
        for page in PAGES
        for link in re.findall(r"\]\((?!https?:)([^)#\s]+)", page.read_text(encoding="utf-8"))
    }
    assert targets and targets - {path.resolve() for path in (ROOT / "docs").rglob("*")} == set()


def test_the_docstrings_of_the_api_page_match_their_signatures(caplog):
    package = griffe.load("sqjax", search_paths=[ROOT / "src"])
    for name in re.findall(r"^::: sqjax\.(\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M):
        item = package[name]
        members = [member for key, member in item.members.items() if not key.startswith("_")]
        for documented in (item, *members):
            if documented.docstring:
                documented.docstring.parse("google")
    assert caplog.text == ""

    griffe.Docstring("Run.\n\nArgs:\n    absent: No such.", parent=package["run"].final_target).parse(
        "google"
    )
    assert "absent" in caplog.text
