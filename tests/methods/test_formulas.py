"""Sets from formulas: reading them, guarding them and drawing them."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from method_cases import DISCS, summary

import sqjax

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

# A point that is steered directly, and a disc that drifts across its way.
POINT = sqjax.load_scenario(
    {
        "plant": {"A": np.zeros((2, 2)), "B": np.eye(2), "x0": [-2, 2], "parameters": {"r": 0.5}},
        "safe_set": {"kind": "constraints", "h": ["(x1 + 1 - 0.1*t)^2 + (x2 - 0.9)^2 - r^2"]},
        "learner": {"kind": "lqr"},
        "simulation": {"duration": 8},
    }
)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant.x0": [-1, 0.5, 0, 0]}, r"plant.x0: .* safe_set.h\[1\] is -0.25"),
        ({"plant.x0": [-1.25, 2, 0, 0]}, r"plant.x0: .*not strictly inside"),
        ({"safe_set.h": ["sqrt(px)"]}, r"plant.x0: .* safe_set.h\[0\] is nan"),
        ({"safe_set.h": ["1 - px", "1 - pz"]}, r"safe_set.h\[1\]: .*unknown name pz"),
        ({"safe_set.h": ["__import__('os').getcwd()"]}, r"safe_set.h\[0\]: "),
        ({"safe_set.h": ["px < 1"]}, r"safe_set.h\[0\]: .*no comparison"),
        ({"safe_set.h": ["1 - u1"]}, r"safe_set.h\[0\]: u1 is an input"),
        ({"safe_set.h": []}, "safe_set.h: expected a list of formulas"),
        ({"safe_set.h": None}, "safe_set.h: missing"),
        ({"plant.parameters.sped": 1}, "plant.parameters.sped: unknown parameter; did you mean speed"),
        ({"plant.state_names": ["px", "py", "t", "vy"]}, "plant.state_names: .* t is the time"),
        ({"safety.kind": "kkt"}, 'safety.kind: "kkt" guards no "constraints"'),
        ({"safety.kind": "predictive"}, 'safety.kind: "predictive" needs a safe_set of kind'),
    ],
)
def test_bad_input_is_refused_by_its_key(changes, message):
    with pytest.raises(sqjax.InputError, match=message):
        DISCS.replace(changes)


def test_a_set_may_not_use_what_the_prior_leaves_open():
    plant = {"equations": ["u1 - a*x1"], "parameters": {"a": 1}}
    tables = {"plant": plant, "prior": {"parameters": {"a": [0, 2]}}}
    with pytest.raises(sqjax.InputError, match=r"safe_set.h\[0\]: a has a range"):
        sqjax.load_scenario(tables | {"safe_set": {"kind": "constraints", "h": "3*a - x1"}})


def test_with_no_filter_the_crossing_is_that_of_the_closed_form():
    t = np.linspace(0, 1, 10**6)
    h = (1 - 2 * np.exp(-t) - 0.1 * t) ** 2 + (2 * np.exp(-t) - 0.9) ** 2 - 0.25
    found = summary(POINT, {"safety.kind": "none"})
    assert found.status == "unsafe" and found.violation_time == pytest.approx(t[np.argmax(h < 0)], abs=1e-5)
    assert found.min_margin == pytest.approx(h.min(), abs=1e-6)


def test_the_safeguard_takes_formulas_as_it_takes_a_function(float64):
    def cost(h, r):
        plant = sqjax.LinearPlant(np.zeros((2, 2)), np.eye(2), [-2, 2], parameters={"r": r})
        parts = {"safe_set": sqjax.Constraints(h), "safety": sqjax.Safeguard()}
        loop = sqjax.ClosedLoop(plant, sqjax.Cost(), sqjax.LQR(), sqjax.Simulation(8.0), **parts)
        return sqjax.simulate(loop).summary.cost

    found = summary(POINT)
    assert found.status == "ok" and found.min_margin > 0
    of_function = cost(lambda t, x: (x[0] + 1 - 0.1 * t) ** 2 + (x[1] - 0.9) ** 2 - 0.25, 0.0)
    of_formulas = jax.jit(lambda r: cost(POINT.safe_set.h, r))(0.5)
    assert [of_function, of_formulas] == pytest.approx([found.cost] * 2, rel=1e-5)


def test_check_names_the_constraints_that_the_safeguard_cannot_hold():
    changes = {"safety.kind": "safeguard", "safe_set.h": ["9 - vx^2", "9 - py^2", "100 - t"]}
    report = sqjax.check(DISCS.replace(changes))
    assert (report.certified, report.guard) == (False, "constraints") and '"cbf"' in report.advice[0]
    assert "directly on safe_set.h[1], so" in report.problems[0]
    assert "directly" not in sqjax.check(POINT).problems[0]


def test_a_sweep_draws_starts_inside_and_refuses_a_member_outside():
    unguarded = POINT.replace({"safety.kind": "none"})
    axes = {"plant.x0": {"sample": 8, "uniform": [[-1.5, 0.4], [-0.5, 1.4]]}}
    starts = sqjax.sweep(unguarded, axes=axes, progress=False)["plant.x0.values"].values
    assert len(starts) == 8 and (np.linalg.norm(starts - [-1, 0.9], axis=1) > 0.5).all()
    for axes, message in [
        ({"plant.parameters.r": [0.5, 2]}, r"safe_set.h\[0\] is -1.79"),
        ({"plant.x0": {"sample": 8}}, "give uniform"),
        ({"plant.x0": {"sample": 8, "uniform": [[-1.1, 0.8], [-0.9, 1]]}}, "narrow their range"),
    ]:
        with pytest.raises(sqjax.InputError, match=message):
            sqjax.sweep(unguarded, axes=axes, progress=False)


def test_the_phase_plane_of_a_stored_run_shades_the_disc_where_it_was(tmp_path):
    sqjax.run(POINT, samples=401).save(tmp_path / "run")
    run = sqjax.load_run(tmp_path / "run")
    assert run.scenario == POINT
    ax = sqjax.plot.phase_plane(run, ax=Figure().add_subplot())
    t = run.series.t[np.argmin(run.series.margin)]
    shade, first, last = (one.get_paths()[0].vertices for one in ax.collections)
    for outline, when in ((shade, t), (first, 0), (last, 8)):
        np.testing.assert_allclose(np.linalg.norm(outline - [0.1 * when - 1, 0.9], axis=1), 0.5, atol=1e-3)
