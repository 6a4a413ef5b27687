import csv
import dataclasses
import json
import pickle

import jax
import numpy as np
import pandas
import pytest
from held_gain import DURATION, SAMPLES, SCENARIO, UNSAFE, X0, A, B, K, exact_states
from scipy.io import loadmat
from scipy.linalg import solve_continuous_lyapunov

import sqjax
from sqjax._errors import InputError, SqjaxWarning

pytestmark = pytest.mark.filterwarnings("ignore:the safe set is not certified")

TIMES = np.linspace(0, DURATION, SAMPLES)


@pytest.fixture(scope="module")
def result():
    return sqjax.run(SCENARIO, samples=SAMPLES)


def renamed(result, states, inputs=("torque",)):
    scenario = result.scenario.replace({"plant.state_names": states, "plant.input_names": inputs})
    return dataclasses.replace(result, scenario=scenario)


def test_run_is_the_matrix_exponential_in_float64_with_no_setup():
    with jax.enable_x64(False):
        result = sqjax.run(SCENARIO, samples=SAMPLES)
        assert not jax.config.jax_enable_x64
    value = solve_continuous_lyapunov((A - B @ K).T, -(np.eye(2) + 0.1 * K.T @ K))
    [end] = exact_states([DURATION])
    assert result.summary.status == result.summary["status"] == "ok"
    assert result.summary.cost == pytest.approx((X0 @ value @ X0 - end @ value @ end) / 2, rel=1e-5)
    assert result.series.x.dtype == np.float64
    np.testing.assert_allclose(result.series.x, exact_states(TIMES), atol=1e-5)
    assert ["nothing guards the set" in message for message in result.warnings] == [True]


def test_an_unsafe_run_says_so():
    with pytest.warns(SqjaxWarning):
        result = sqjax.run(UNSAFE, samples=SAMPLES)
    [crossing] = exact_states([result.summary.violation_time], UNSAFE.learner.gain)
    assert np.linalg.norm(crossing) == pytest.approx(1.5, rel=1e-4)
    assert result.summary.status == "unsafe" and "reached the boundary" in result.warnings[-1]
    assert "violation_time" in repr(result) and "Warning" in result._repr_html_()


@pytest.mark.parametrize("samples", [-1, 1, 2.5, "10", True, 10**12])
def test_a_bad_number_of_samples_is_refused(samples):
    with pytest.raises(InputError, match="samples"):
        sqjax.run(SCENARIO, samples=samples)


def test_a_mistyped_name_gets_a_suggestion(result):
    with pytest.raises(AttributeError, match="did you mean peak_input"):
        _ = result.summary.peak_inptu


def test_a_run_crosses_between_processes(result):
    assert pickle.loads(pickle.dumps(result)).summary.cost == result.summary.cost


def test_xarray_and_pandas_carry_the_names(result):
    rate = exact_states(TIMES)[:, 1]
    data, table = result.to_xarray(), result.to_pandas()
    np.testing.assert_allclose(data.x.sel(state="rate"), rate, atol=1e-5)
    assert data.final_gain.sel(input="torque", state="rate") == 9
    assert data.status == "ok" and data.final_cost == result.summary.cost
    np.testing.assert_allclose(table.index, TIMES)
    np.testing.assert_allclose(table["x[rate]"], rate, atol=1e-5)
    assert (table["gain[torque,angle]"] == 4).all()


def test_csv_loses_no_digit(result, tmp_path):
    result = renamed(result, ["θ", 'a "b", c'])
    result.to_csv(tmp_path / "run.csv")
    table = pandas.read_csv(tmp_path / "run.csv", index_col="t")
    assert (table.pop("format_version") == 1).all()
    pandas.testing.assert_frame_equal(table, result.to_pandas(), check_exact=True)


@pytest.mark.parametrize("delimiter", [",", ";"])
def test_no_heading_is_a_formula_in_a_spreadsheet(result, tmp_path, delimiter):
    renamed(result, ["=1+1", "a;=2+2;b"], ["@SUM(1);-3"]).to_csv(tmp_path / "run.csv")
    with (tmp_path / "run.csv").open() as file:
        headings = next(csv.reader(file, delimiter=delimiter))
    assert any("=1+1" in heading for heading in headings)
    assert not [heading for heading in headings if heading.lstrip(' "').startswith(tuple("=+-@"))]


def test_mat_holds_the_run(result, tmp_path):
    renamed(result, ["θ", "rate"]).to_mat(tmp_path / "run.mat")
    content = loadmat(tmp_path / "run.mat", simplify_cells=True)
    assert content["format_version"] == 1 and list(content["state_names"]) == ["θ", "rate"]
    assert content["summary"]["status"] == "ok" and content["summary"]["cost"] == result.summary.cost
    np.testing.assert_array_equal(content["series"]["x"], result.series.x)


def test_python_control_gets_the_closed_loop(result):
    import control

    system = renamed(result, ["arm.angle", "rate"]).to_control()
    response = control.initial_response(system, TIMES, X0)
    np.testing.assert_allclose(response.outputs.T, result.series.x, atol=1e-5)
    assert system.state_labels == ["arm_angle", "rate"] and system.input_labels == ["torque"]


def test_a_notebook_shows_names_as_text(result):
    page = renamed(result, ["<b>a</b>", "rate"], ["<i>"])._repr_html_()
    assert "&lt;b&gt;a" in page and "<b>a" not in page and "<i>" not in page


def test_a_stored_run_comes_back_whole(result, tmp_path):
    result.save(tmp_path)
    again = sqjax.load_run(tmp_path)
    assert again.scenario == result.scenario == sqjax.load_scenario(tmp_path / "run.toml")
    for record in ("summary", "series", "diagnostics", "settings"):
        np.testing.assert_equal(dict(getattr(again, record)), dict(getattr(result, record)))
    assert json.loads((tmp_path / "run.json").read_text())["cost"] == result.summary.cost


def test_saving_replaces_an_earlier_run_and_nothing_else(result, tmp_path):
    result.save(tmp_path / "ours")
    renamed(result, ["p", "q"]).save(tmp_path / "ours")
    assert sqjax.load_run(tmp_path / "ours").state_names == ("p", "q")

    (tmp_path / "run.csv").write_text("measurements")
    with pytest.raises(InputError, match=r"run\.csv is in the way"):
        result.save(tmp_path)
    assert (tmp_path / "run.csv").read_text() == "measurements"


def test_a_newer_or_damaged_store_is_refused(result, tmp_path):
    result.save(tmp_path)
    archive = tmp_path / "run.npz"
    whole = archive.read_bytes()
    for content in (b"", whole[: len(whole) // 2], whole[:300] + bytes(300) + whole[600:]):
        archive.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            sqjax.load_run(tmp_path)
    np.savez(archive, header=json.dumps({"format": "sqjax-run", "format_version": 2}))
    with pytest.raises(InputError, match="upgrade sqjax"):
        sqjax.load_run(tmp_path)
