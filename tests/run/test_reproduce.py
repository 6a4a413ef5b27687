import json

import numpy as np
import pytest
from matplotlib.image import imread

import sqjax
from sqjax._cli import main

# Table I of arXiv:2304.13573.
GAINS = [0.01, 0.1, 0.2, 0.3, 0.5]
COSTS = [43.652, 40.631, 40.021, 39.833, 39.293]
PEAKS = [18.746, 18.45, 18.39, 24, 40]


@pytest.fixture(scope="module")
def reproduction():
    return sqjax.reproduce()


def test_table_1(reproduction):
    table = reproduction.table
    assert [row["safety_gain"] for row in table] == GAINS
    assert [row["cost"] for row in table] == pytest.approx(COSTS, abs=0.002)
    assert [row["peak_input"] for row in table] == pytest.approx(PEAKS, abs=0.01)
    assert all(row["status"] == "ok" and row["min_margin"] > 0 for row in table)
    assert "43.652" in repr(reproduction)


def test_figure_1_shows_what_the_released_experiment_does(reproduction):
    guarded, unguarded = reproduction.runs[0.2], reproduction.runs[0]
    np.testing.assert_allclose(guarded.summary.gain, [[5.116, 8.254]], atol=2e-3)
    assert np.linalg.norm(unguarded.series.x, axis=1).max() == pytest.approx(2.15, abs=0.01)
    assert unguarded.summary.status == "unsafe" and unguarded.scenario.safety.gain == 0


def test_the_command_takes_other_gains_and_draws(tmp_path, capsys):
    assert (
        main(["reproduce", "--safety-gains", "0.8,0.15,0.25,0.4,0.2", "--out", str(tmp_path), "--json"]) == 0
    )
    table = json.loads(capsys.readouterr().out)["table"]
    assert [row["safety_gain"] for row in table] == [0.8, 0.15, 0.25, 0.4, 0.2]
    # At x0 the actor's input is 0, and the log barrier's is 80 k.
    assert table[0]["peak_input"] == pytest.approx(64) and table[0]["paper_cost"] is None
    assert COSTS[2] < table[1]["cost"] < COSTS[1]
    for name in ("figure1", "figure2"):
        assert imread(tmp_path / f"{name}.png").std() > 0.05
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("gains", ["", "0.1,,0.2", "fast", "-0.1", "nan", "inf"])
def test_bad_gains_exit_2(gains, capsys):
    assert main(["reproduce", "--safety-gains", gains]) == 2
    assert "gains" in capsys.readouterr().err
