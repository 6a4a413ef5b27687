import runpy
from pathlib import Path

STUDY = Path(__file__).parents[2] / "sweeps" / "compare_learners.py"


def test_the_study_tabulates_and_draws(tmp_path, capsys):
    picture = tmp_path / "learners.png"
    runpy.run_path(str(STUDY))["main"](["--plants", "paper", "--learners", "identify", "--out", str(picture)])
    row = capsys.readouterr().out.splitlines()[-1]
    _, learner, status, error, settled, cost, margin = (cell.strip() for cell in row.strip("|").split("|"))
    assert (learner, status) == ("`identify`", "ok") and settled.endswith(" s")
    # The start has a margin of 1/9, and nothing beats the optimum.
    assert float(error) < 1e-3 and 0 < float(margin) <= 0.11 and 1 <= float(cost) <= 1.05
    assert picture.read_bytes().startswith(b"\x89PNG")
