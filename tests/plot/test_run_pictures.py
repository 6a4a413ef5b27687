import dataclasses
import json

import numpy as np
import pytest
from held_gain import SAMPLES, SCENARIO, UNSAFE, exact_states
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

import sqjax
from sqjax import plot
from sqjax._cli import main
from sqjax._errors import InputError, SqjaxWarning
from sqjax._scenario import load_scenario
from sqjax.plot._geometry import extent, outline

pytestmark = pytest.mark.filterwarnings("ignore:the safe set is not certified")


@pytest.fixture(scope="module")
def result():
    return sqjax.run(SCENARIO, samples=SAMPLES)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def line(ax, label):
    [found] = [line for line in ax.lines if line.get_label().startswith(label)]
    return found.get_xydata()


def levels(ax, style):
    return sorted(
        {line.get_ydata()[0] for line in ax.lines if line.get_linestyle() == style and len(line.get_ydata())}
    )


def area(corners):
    x, y = corners.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def test_states_are_drawn_by_name_with_their_limits(result, ax):
    assert plot.states(result, ax=ax) is ax
    times, rate = line(ax, "rate").T
    np.testing.assert_allclose(rate, exact_states(times)[:, 1], atol=1e-5)
    assert levels(ax, "--") == pytest.approx([-1.5, 1.5])


def test_inputs_are_drawn_with_their_limit(result, ax):
    plot.inputs(dataclasses.replace(result, scenario=SCENARIO.replace({"plant.input_limit": 20})), ax=ax)
    assert levels(ax, "--") == [-20, 20]
    assert (ax.get_ylabel(), ax.get_title("right")) == ("torque", "peak 13")


def test_the_gain_is_drawn_beside_the_optimum(result, ax):
    plot.gain(result, ax=ax)
    assert (line(ax, "K[rate]")[:, 1] == 9).all()
    assert levels(ax, ":") == pytest.approx([5.144, 8.103], abs=1e-3)


def test_two_runs_on_one_axes_differ_in_colour(result, ax):
    plot.gain_error(result, label="b", ax=plot.gain_error(result, label="a", ax=ax))
    assert len({line.get_color() for line in ax.lines}) == 2


def test_a_crossing_is_marked_on_the_boundary(ax):
    with pytest.warns(SqjaxWarning):
        unsafe = sqjax.run(UNSAFE, samples=SAMPLES)
    plot.phase_plane(unsafe, ax=ax)
    assert np.linalg.norm(line(ax, "unsafe")) == pytest.approx(1.5, abs=1e-3)
    over_time = plot.margin(unsafe, ax=Figure().add_subplot())
    assert line(over_time, "unsafe")[0, 0] == unsafe.summary.violation_time


def test_odd_names_are_drawn_as_they_are(result, ax):
    scenario = SCENARIO.replace({"plant.state_names": [r"$\nonsense$", "_hidden"]})
    plot.states(dataclasses.replace(result, scenario=scenario), ax=ax).figure.draw_without_rendering()
    assert "_hidden" in [text.get_text().strip() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("which", [("angle", "rtae"), (0, 2), (1, 1), (0,)])
def test_a_wrong_pair_of_states_is_refused(result, ax, which):
    with pytest.raises(InputError):
        plot.phase_plane(result, which=which, ax=ax)


def in_three_states(safe_set):
    return load_scenario({"plant": {"A": -np.eye(3), "B": np.eye(3)}, "safe_set": safe_set})


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_the_shadow_of_an_octahedron_is_a_diamond(unit):
    signs = np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, -1).T
    scenario = in_three_states({"kind": "polytope", "F": signs / [2 * unit, 1, 3], "g": 1})
    assert extent(scenario, 0) == pytest.approx((-2 * unit, 2 * unit), rel=1e-9, abs=0)
    assert area(outline(scenario, [0, 2], np.array([9 * unit, 9]))) == pytest.approx(
        12 * unit, rel=1e-9, abs=0
    )


def test_a_free_side_is_cut_off_at_the_reach():
    slab = in_three_states({"kind": "polytope", "F": [[1, 1, 0], [-1, -1, 0]], "g": 1})
    assert extent(slab, 0) == (-np.inf, np.inf)
    assert area(outline(slab, [0, 1], np.array([3.0, 3.0]))) == pytest.approx(36 - 25)


def test_an_outline_goes_round_once():
    for F in np.random.default_rng(0).normal(size=(60, 2, 3)).round(1) * [1, 1, 0] + [0.01, 0, 0]:
        corners = outline(in_three_states({"kind": "polytope", "F": F, "g": 1}), [0, 2], np.array([3.0, 4.0]))
        assert area(corners) == pytest.approx(ConvexHull(corners).volume)


def test_an_ellipsoid_is_projected_and_not_sliced():
    scenario = in_three_states({"kind": "ellipsoid", "S": [[2, 0, 1], [0, 4, 0], [1, 0, 1]]})
    assert np.abs(outline(scenario, [0, 1], np.ones(2))).max(axis=0) == pytest.approx([1, 0.5])


def test_the_command_writes_each_format(result, tmp_path, capsys):
    result.save(tmp_path)
    assert main(["plot", str(tmp_path), "--format", "svg,pdf", "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["files"]) == 10
    assert "angle" in (tmp_path / "phase-plane.svg").read_text()
    assert (tmp_path / "margin.pdf").read_bytes().startswith(b"%PDF")
    assert main(["plot", str(tmp_path), "--out", str(tmp_path / "all.png")]) == 0
    assert (tmp_path / "all.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "arguments", [["--format", "gif"], ["--states", "angle,speed"], ["--x", "safety.gain"]]
)
def test_the_command_refuses_bad_options_and_writes_nothing(result, tmp_path, arguments, capsys):
    result.save(tmp_path)
    assert main(["plot", str(tmp_path), *arguments]) == 2
    assert arguments[0] in capsys.readouterr().err and not list(tmp_path.glob("*.png"))
