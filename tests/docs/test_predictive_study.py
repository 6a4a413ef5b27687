import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

STUDY = Path(__file__).parents[2] / "sweeps" / "predictive_starts.py"


@pytest.fixture(scope="module")
def study():
    return runpy.run_path(str(STUDY))


def test_the_optimum_is_the_regulators_where_no_limit_binds(study):
    x0 = np.array([0.1, 0, 0.01, 0])
    P = solve_continuous_are(study["A"], study["B"], study["M"], study["R"])
    # Holding the input costs a little more than continuous control does.
    assert 1 < study["constrained_optimum"](x0) / (x0 @ P @ x0 / 2) < 1.01


def test_a_start_that_is_leaving_the_box_has_no_optimum(study):
    assert np.isnan(study["constrained_optimum"](0.99 * study["LIMITS"]))


@pytest.mark.slow
def test_the_study_tabulates(study, capsys):
    study["main"](["--starts", "16"])
    cells = capsys.readouterr().out.splitlines()[-1].strip("|").split("|")
    starts, feasible, safe, certified, wrong, cost = (float(cell.split()[0]) for cell in cells)
    assert starts == 16 > feasible >= safe >= certified > 0
    assert wrong == 0 and 1 <= cost < 1.5
