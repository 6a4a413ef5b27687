import json
from pathlib import Path

import numpy as np
import pytest
from held_gain import DURATION, SCENARIO, A, B
from matplotlib.figure import Figure
from scipy.linalg import expm

import sqjax
from sqjax import plot
from sqjax._cli import main
from sqjax._errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::sqjax._errors.SqjaxWarning")

STIFFNESS, DAMPING = "learner.gain[0,0]", "learner.gain[0,1]"
# The damping is out of order, as a user may write it.
AXES = {STIFFNESS: [2.0, 4.0, 6.0], DAMPING: [9.0, 3.0, 12.0, 7.0], "plant.x0": [[1, 1], [0.2, 0], [-1, 0.5]]}


def is_safe(stiffness, damping, start):
    step, x = expm((A - B @ [[stiffness, damping]]) * DURATION / 2000), np.array(start, float)
    return all(np.linalg.norm(x := step @ x) < 1.5 for _ in range(2000))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("sweep") / "gains.zarr"


@pytest.fixture(scope="module")
def results(store):
    return sqjax.sweep(SCENARIO, axes=AXES, out=store, progress=False)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def labelled(artists, label):
    [found] = [artist for artist in artists if artist.get_label().startswith(label)]
    return found


def test_a_heat_map_hatches_just_the_unsafe_cells(results, ax):
    assert plot.heat_map(results, x=STIFFNESS, y=DAMPING, ax=ax) is ax
    hatched = labelled(ax.patches, "unsafe").get_path()
    cells = [(stiffness, damping) for stiffness in AXES[STIFFNESS] for damping in AXES[DAMPING]]
    unsafe = [not all(is_safe(*cell, start) for start in AXES["plant.x0"]) for cell in cells]
    assert [hatched.contains_point(cell) for cell in cells] == unsafe and 0 < sum(unsafe) < len(cells)
    worst = results.cost.max("plant.x0").sortby(DAMPING).transpose(DAMPING, STIFFNESS)
    np.testing.assert_array_equal(ax.collections[0].get_array(), worst)


def test_curves_follow_the_axis_in_order(results, ax):
    one_start = results.isel({"plant.x0": 1})
    plot.curves(one_start, "peak_input", x=DAMPING, ax=ax)
    damping, peak = labelled(ax.lines, "4").get_data()
    assert list(damping) == [3, 7, 9, 12]
    np.testing.assert_array_equal(peak, one_start.peak_input.sel({STIFFNESS: 4, DAMPING: damping}))


def test_a_run_that_stopped_early_does_not_look_cheap(results, ax):
    line = results.isel({"plant.x0": 1, STIFFNESS: 1}).load().copy(deep=True)
    for name, value in {"status": "unsafe", "end_time": 0.1, "cost": 0.0}.items():
        line[name].loc[{DAMPING: 9}] = value
    plot.curves(line, ax=ax)
    assert np.isnan(ax.lines[0].get_ydata()).tolist() == [False, False, True, False]
    assert 9 in labelled(ax.lines, "unsafe").get_xdata()


def test_the_map_of_starts_tells_safe_from_unsafe(results, ax):
    plot.safe_starts(results.sel({STIFFNESS: 2, DAMPING: 3}), which=("rate", "angle"), ax=ax)
    unsafe = [start[::-1] for start in AXES["plant.x0"] if not is_safe(2, 3, start)]
    assert labelled(ax.collections, "unsafe").get_offsets().tolist() == unsafe
    assert len(ax.collections[0].get_offsets()) == 3 - len(unsafe) and ax.get_xlabel() == "rate"


def test_keys_sampled_together_get_a_dot_a_run(ax):
    draw = {
        "sobol": 16,
        STIFFNESS: {"uniform": [2, 6]},
        DAMPING: {"uniform": [3, 12]},
        "plant.x0": {"safe_set": 1},
    }
    results = sqjax.sweep(SCENARIO, axes={"draw": draw}, progress=False)
    ok = results.isel(draw=(results.status == "ok").values)
    plot.heat_map(results, x=STIFFNESS, y=DAMPING, ax=ax)
    np.testing.assert_array_equal(ax.collections[0].get_offsets().T, [ok[STIFFNESS], ok[DAMPING]])
    np.testing.assert_array_equal(ax.collections[0].get_array(), ok.cost)
    starts = plot.safe_starts(results, ax=Figure().add_subplot())
    np.testing.assert_array_equal(starts.collections[0].get_offsets(), ok["plant.x0"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value": "cots"}, "did you mean cost"),
        ({"x": "safety.gain"}, "does not vary"),
        ({"x": DAMPING, "y": DAMPING}, "differ"),
    ],
)
def test_wrong_names_are_refused(results, ax, options, message):
    with pytest.raises(InputError, match=message):
        plot.heat_map(results, **options, ax=ax)


def test_the_command_draws_beside_the_store(results, store, capsys):
    assert main(["plot", str(store), "--values", "cost", "--json"]) == 0
    files = [Path(file) for file in json.loads(capsys.readouterr().out)["files"]]
    assert [file.name for file in files] == ["curves.png", "heat-map-cost.png", "safe-starts.png"]
    assert all(file.parent == store.with_name("gains-plots") and file.stat().st_size for file in files)
