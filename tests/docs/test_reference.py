import re
from pathlib import Path

import sqjax

ROOT = Path(__file__).parents[2]


def test_the_api_page_has_every_public_name():
    documented = re.findall(r"^::: sqjax\.(\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M)
    public = {*sqjax.__all__, *(f"plot.{name}" for name in sqjax.plot.__all__)} - {"plot"}
    assert set(documented) == public


def test_the_readme_links_to_every_page_and_to_nothing_absent():
    links = set(re.findall(r"\]\((?!http)([^)#]+)", (ROOT / "README.md").read_text(encoding="utf-8")))
    assert [link for link in links if not (ROOT / link).exists()] == []
    assert {f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md")} - links == {"docs/index.md"}
