import re
from pathlib import Path

import sqjax

ROOT = Path(__file__).parents[2]
MANUAL = "\n".join(page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])


def test_the_api_page_has_every_public_name():
    documented = re.findall(r"^::: sqjax\.(\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M)
    inner = [f"{module}.{name}" for module in ("plot", "tools") for name in getattr(sqjax, module).__all__]
    public = {*sqjax.__all__, *inner} - {"plot", "tools"}
    assert set(documented) == public


def test_the_readme_links_to_every_page_and_to_nothing_absent():
    links = set(re.findall(r"\]\((?!http)([^)#]+)", (ROOT / "README.md").read_text(encoding="utf-8")))
    assert [link for link in links if not (ROOT / link).exists()] == []
    assert {f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md")} - links == {"docs/index.md"}


def test_every_script_and_test_that_the_manual_names_exists():
    named = set(re.findall(r"\b(?:benchmarks|examples|sweeps|tests)/[\w/-]+\.(?:py|toml)", MANUAL))
    assert "sweeps/predictive_starts.py" in named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_manual_describes_every_workload_and_names_no_other(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks.workloads import WORKLOADS

    method = (ROOT / "docs/performance.md").read_text(encoding="utf-8").partition("| What runs |")[2]
    assert set(re.findall(r"^\| `(\S+)` \|", method, re.M)) == set(WORKLOADS)
    assert set(re.findall(r"python -m benchmarks ([a-z][a-z-]*)", MANUAL)) <= set(WORKLOADS)
