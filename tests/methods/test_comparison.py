"""One sweep over methods, its table and its bands."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import sqjax
from sqjax import plot
from sqjax._axes.axes import parse_axes
from sqjax._axes.variants import make_variants
from sqjax._cli import main
from sqjax._scenario import kinds

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

SCENARIO = {
    "plant": {"A": [[0, 1], [0, 0]], "B": [0, 1], "state_names": ["p_1", "v"]},
    "safe_set": {"kind": "constraints", "h": ["v + 0.5"]},
    "simulation": {"duration": 6},
}
STARTS = np.array([[0.2, 0], [0.5, 0], [0.8, 0], [1.5, 0], [2, 0]])
METHOD = {"learner": [{"kind": "fixed", "gain": [[1, 2]]}, "lqr"], "safety": ["none", sqjax.Safeguard(0.01)]}
FIXED, GUARDED = "fixed + none", "lqr + safeguard"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("sweep") / "methods.zarr"


@pytest.fixture(scope="module")
def results(store):
    return sqjax.sweep(
        SCENARIO, axes={"method": METHOD, "plant.x0": STARTS}, samples=61, out=store, progress=False
    )


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_the_table_has_the_closed_form_of_a_critically_damped_loop(results):
    """x1 = x0 (1 + t) exp(-t), whose least speed is -x0 / e, and whose cost is 7 x0^2 / 8."""
    table = sqjax.compare(results).to_pandas()
    assert (
        list(table.index) == [FIXED, GUARDED] and list(table.unsafe) == [2, 0] and list(table.runs) == [5, 5]
    )
    found = table.loc[FIXED, ["cost_low", "cost", "cost_high"]].astype(float)
    np.testing.assert_allclose(found, np.quantile(7 / 8 * STARTS[:, 0] ** 2, [0.1, 0.5, 0.9]), rtol=1e-3)
    assert table.min_margin[FIXED] == pytest.approx(0.5 - 0.8 / np.e)
    assert len(sqjax.compare(results, by=["method", "plant.x0"], values="cost").rows) == 10


def test_a_run_that_stopped_is_counted_and_has_no_cost(results):
    stopped = results.compute().copy(deep=True)
    stopped["status"][0, 1:], stopped["failure"][0, 1:] = "diverged", "escaped"
    row = sqjax.compare(stopped).rows[0]
    assert (row["unsafe"], row["undecided"]) == (2, 2) and row["cost_high"] == stopped.cost[0, 0]


def test_the_command_writes_markdown_csv_and_latex(results, store, tmp_path, capsys):
    for name in ("t.md", "t.csv", "t.tex"):
        assert main(["compare", str(store), "--values", "min_margin", "--out", str(tmp_path / name)]) == 0
        assert "format_version" in (tmp_path / name).read_text()
    row = ["fixed + none", "5", "2", "0.206 (-0.162 to 0.382)"]
    assert (
        f"| {' | '.join(row)} |" in capsys.readouterr().out
        and " | ".join(row) in (tmp_path / "t.md").read_text()
    )
    assert " & ".join(row) + r" \\" in (tmp_path / "t.tex").read_text()
    first = next(csv.DictReader(io.StringIO((tmp_path / "t.csv").read_text())))
    assert float(first["min_margin"]) == pytest.approx(0.5 - 0.8 / np.e) and first["unproven"] == ""
    assert main(["compare", str(store), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["table"][1]["method"] == GUARDED
    for wrong in (["--by", "learner"], ["--values", "costs"], ["--out", str(tmp_path / "t.txt")]):
        assert main(["compare", str(store), *wrong]) == 2


def test_latex_gets_no_sign_that_it_would_read(results):
    latex = sqjax.compare(results.assign_coords(method=["[a_b] & 5%", "x^2"])).to_latex()
    assert r"{[}a\_b{]} \& 5\%" in latex and r"x\textasciicircum{}2" in latex


def test_a_band_is_the_quantiles_over_the_starts(results, store, ax):
    plot.states(store, which=["p_1"], ax=ax)
    t, median = ax.lines[0].get_data()
    shape = (1 + t) * np.exp(-t)
    np.testing.assert_allclose(median, 0.8 * shape, rtol=1e-5)
    edge = ax.collections[0].get_paths()[0].vertices
    assert {*edge[edge[:, 0] == 0, 1].round(6)} == {0.32, 1.8}
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [f"{FIXED} (2 of 5 not ok)", GUARDED]


@pytest.mark.parametrize("name", ["states", "inputs", "margin", "gain", "gain_error", "cost", "phase_plane"])
def test_each_picture_of_a_run_takes_a_sweep(results, name, ax):
    getattr(plot, name)(results, ax=ax)
    assert GUARDED in [text.get_text() for text in ax.get_legend().get_texts()]
    with pytest.raises(sqjax.InputError, match="samples"):
        getattr(plot, name)(results.drop_dims("time"), ax=ax)


def test_large_series_are_read_at_fewer_times(results, ax, monkeypatch):
    monkeypatch.setattr("sqjax.plot._bands._MOST_BYTES", 1000)
    t = plot.cost(results, ax=ax).lines[0].get_xdata()
    np.testing.assert_array_equal(t, results.time[::3])


def test_the_plot_command_adds_the_pictures_over_time(results, store, tmp_path):
    assert main(["plot", str(store), "--out", str(tmp_path)]) == 0
    assert {"methods.png", "states.png", "phase-plane.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"method": {"learner": ["lqr"], "safety": ["none", "cbf"]}}, "the same number of values"),
        ({"method": {"learner": ["lqr"], "cost.R": [1]}}, r"give cost\.R an axis of its own"),
        ({"method": {"learner": ["lqr", "lqr"]}}, "appears twice"),
        ({"method": {"safety": ["none"]}, "safety": ["cbf"]}, "safety is varied twice"),
    ],
)
def test_a_bad_axis_of_methods_is_refused(axes, message):
    with pytest.raises(sqjax.InputError, match=message):
        sqjax.sweep(SCENARIO, axes=axes, progress=False)


def test_critics_of_different_sizes_share_a_store():
    scenario = SCENARIO | {"safety": {"kind": "none"}, "simulation": {"duration": 1}}
    found = sqjax.sweep(scenario, axes={"learner": ["actor-critic", "paper"]}, progress=False)
    assert np.isfinite(found.critic.values).sum(axis=1).tolist() == [3, 6]


def test_the_study_of_the_paper_s_plant_has_every_learner_and_filter():
    scenario = sqjax.load_scenario(Path(__file__).parents[2] / "sweeps/methods-on-the-paper.toml")
    variants = make_variants(scenario, parse_axes(scenario.sweep, scenario), (), {}).values()
    assert {one.scenario.learner.kind for one in variants} == kinds.LEARNERS.keys() - {"fixed"}
    assert {one.scenario.safety.kind for one in variants} == kinds.FILTERS.keys()
