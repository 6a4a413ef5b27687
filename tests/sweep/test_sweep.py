import json

import equinox as eqx
import numpy as np
import pytest
import xarray as xr
from held_gain import DURATION, SCENARIO, A, B
from scipy.linalg import expm, solve_continuous_are, solve_continuous_lyapunov
from sweep_case import AXES, STUDY, sweep, undisturbed

import sqjax
from sqjax._cli import main
from sqjax._scenario import example, load_scenario
from sqjax._scenario.guard import choose_guard
from sqjax._sweep import sizes
from sqjax._sweep.job import Job
from sqjax._sweep.options import Options
from sqjax._sweep.plan import make_plan

PAPER = example("paper")


def exact(K, x0, A=A):
    """The last state and the cost."""
    closed = A - B @ K
    P = solve_continuous_lyapunov(closed.T, -np.eye(2) - 0.1 * K.T @ K)
    x = expm(closed * DURATION) @ x0
    return x, (x0 @ P @ x0 - x @ P @ x) / 2


def plan(axes, scenario=PAPER, **options):
    return make_plan(scenario.replace({"sweep": axes}), Options(**options), block_size=None, in_memory=False)


def test_every_cell_holds_its_own_run():
    results = undisturbed()
    assert results.gain.dims == ("learner.gain[0,1]", "plant.x0", "input", "state")
    assert results.state.values.tolist() == ["angle", "rate"]
    for i, damping in enumerate(results["learner.gain[0,1]"].values):
        for j, x0 in enumerate(results["plant.x0.values"].values):
            x, cost = exact(np.array([[4, damping]]), x0)
            np.testing.assert_allclose(results.x[i, j], x, atol=1e-6)
            assert float(results.cost[i, j]) == pytest.approx(cost, rel=1e-6)
    assert set(results.status.values.ravel()) == {"ok", "unsafe"}
    assert ((results.status == "unsafe") == (results.min_margin <= 0)).all()


def test_blocks_of_any_shape_give_the_same_grid(tmp_path):
    uneven = sweep(out=tmp_path / "runs.zarr", block_size=70)
    xr.testing.assert_allclose(uneven.drop_vars("steps"), undisturbed().drop_vars("steps"), atol=1e-5)


def test_runs_that_were_not_ok_are_summarised():
    unsafe = int((undisturbed().status == "unsafe").sum())
    with (
        pytest.warns(match="not certified"),
        pytest.warns(match=f"{unsafe} of 96 runs were not ok: {unsafe} unsafe"),
    ):
        sqjax.sweep(STUDY, block_size=16, progress=False)


def test_the_command(tmp_path, capsys):
    STUDY.save(file := tmp_path / "study.toml")
    command = ["sweep", str(file), "--out", str(tmp_path / "runs.zarr"), "--block-size", "16"]
    assert main([*command, "--json"]) == 0
    output = capsys.readouterr()
    report = json.loads(output.out)
    assert (report["runs"], report["resumed"]) == (96, 0)
    assert report["seconds"] > 0 <= report["compile_seconds"]
    assert "96/96" in output.err
    rate = sqjax.violation_rate(undisturbed())
    assert report["status"]["unsafe"] == report["violation_rate"]["violations"] == int(rate.violations)
    assert report["violation_rate"]["upper"] == float(rate.upper)

    assert main(command) == 0
    assert "96 found done" in capsys.readouterr().out
    assert main([*command, "--set", "cost.R=2"]) == 2
    assert "another scenario" in capsys.readouterr().err


def test_choices_with_trajectories_in_float32(tmp_path):
    learners = [{"kind": "fixed", "gain": [[4, 9]]}, {"kind": "fixed", "gain": [[5, 7]]}]
    axes = {"learner": learners, "plant.A[1,0]": {"sobol": 12, "uniform": [1, 2]}}
    sweep(SCENARIO, axes=axes, samples=5, dtype="float32", out=tmp_path / "runs.zarr")
    results = xr.open_zarr(tmp_path / "runs.zarr").load()
    assert results.cost.dtype == np.float32
    assert results.time.values.tolist() == [0, 1, 2, 3, 4]
    run = results.sel(learner="fixed, gain=[[5, 7]]").isel({"plant.A[1,0]": 7})
    closed = np.array([[0, 1], [float(run["plant.A[1,0]"]), 2.8]]) - B @ [[5, 7]]
    np.testing.assert_allclose(run["series.x"], [expm(closed * t) @ [1, 1] for t in range(5)], atol=1e-3)


class Detuned(sqjax.AbstractLearner):
    """Its scalar field has the name of a matrix among the scenario's keys."""

    gain_: np.ndarray
    actor0: float = eqx.field(default=1.0)

    def init(self, known):
        return sqjax.LearnerState()

    def gain(self, known, state):
        return self.actor0 * self.gain_


def test_a_learner_of_ones_own(tmp_path):
    optimal = B.T @ solve_continuous_are(A, B, np.eye(2), [[0.1]]) / 0.1
    options = {"axes": {"learner.actor0": {"linspace": [1, 2, 12]}}, "out": tmp_path / "runs.zarr"}
    results = sweep(SCENARIO, learner=Detuned(optimal), **options)
    np.testing.assert_allclose(results.gain_error, np.linspace(0, 1, 12), atol=1e-9)
    assert sweep(SCENARIO, learner=Detuned(optimal.copy()), **options).resumed == 12
    with pytest.raises(sqjax.InputError, match="another scenario"):
        sweep(SCENARIO, learner=Detuned(2 * optimal), **options)
    for key in ("learner.window", "learner.actr0"):
        with pytest.raises(sqjax.InputError, match=r"learner\.gain_, learner\.actor0"):
            sweep(SCENARIO, learner=Detuned(optimal), axes={key: [1]})


def test_a_key_goes_only_to_the_choices_that_take_it():
    axes = {"learner.kind": ["paper", "lqr"], "learner.critic_gain": [1, 2], "safety.barrier": ["log"]}
    made = plan(axes)
    assert [(v.scenario.learner.kind, v.scenario.safety.barrier, v.keys) for v in made.variants.values()] == [
        ("paper", "log", ("learner.critic_gain",)),
        ("lqr", "log", ()),
    ]
    assert "critic" in made.layout.variables


def test_a_block_keeps_to_one_clock_where_it_can():
    made = plan(
        {"safety.gain": {"linspace": [0.1, 1, 4096]}, "learner.window": {"linspace": [0.01, 0.1, 64]}}
    )
    assert made.layout.chunks == (4096, 1)


def test_a_block_fills_the_local_accelerators(monkeypatch):
    monkeypatch.setattr(sizes, "jax_s_default", lambda: "gpu")
    monkeypatch.setattr(sizes, "find_devices", lambda name: range(4))
    assert plan({"safety.gain": {"linspace": [0.1, 1, 2**17]}}).layout.chunks == (4 * 8192,)


def test_each_member_has_the_guard_of_its_own_scenario():
    base = {"plant": {"A": A, "B": B, "x0": [0.1, 0]}, "prior": {"A": A, "A_error": 0.05}}
    scenario = load_scenario(base | {"safe_set": {"kind": "box", "lower": -1, "upper": 1}})
    uppers = np.array([0.5, 1.0, 0.5])
    (group,) = Job(scenario, Options(), {"safe_set.upper[0]": uppers})._groups()
    for upper, S in zip(uppers, group.values["guard.S"], strict=True):
        np.testing.assert_array_equal(S, choose_guard(scenario.replace({"safe_set.upper[0]": upper})).S)
        assert 0.8 * upper < np.sqrt(np.linalg.inv(S)[0, 0]) <= upper


def test_a_member_whose_set_is_not_certified_is_named():
    with pytest.warns(sqjax.SqjaxWarning, match=r"at safety\.gain = 0"):
        plan({"safety.gain": [0.1, 0, 0.2]}).warn_of_uncertified()
    with pytest.warns(sqjax.SqjaxWarning, match=r"at plant\.A\[0,0\] = 1"):
        plan({"plant.A[0,0]": {"linspace": [-1, 1, 50]}}).warn_of_uncertified()


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({}, "nothing to vary"),
        ({"safety.gain": [0.1, 0.2, -1]}, "safety.gain: must be zero or more"),
        ({"safety.gain": [0.1, float("nan")]}, "safety.gain: must be a finite"),
        ({"cost.R": [1, 0]}, "cost.R: must be positive definite"),
        ({"plant.x0[0]": [0, 1], "safe_set.radius": [2, 1.2]}, "plant.x0.*outside"),
        ({"plant.A[2,0]": [1]}, "no such entry"),
        ({"plant.A[0,1]": [1, 0]}, r"at plant.A\[0,1\] = 0.*not stabilisable"),
        ({"cost.M": [1, 0]}, "not detectable"),
        ({"learner.kind": ["paper", "identfy"]}, "did you mean"),
        ({"learner.kind": ["lqr", "identify"], "learner.critic_gain": [1]}, "does not take this key"),
        ({"safety.kind": ["safeguard", "kkt"]}, "needs an estimate of the drift"),
        ({"safety.gain": {"linspace": [0, 1, 10**12]}}, r"1,000,000,000,000 runs would take about [\d,]+ GB"),
        ({"safety.gain": {"linspace": [0, 1, 10**7]}}, "kept in memory"),
        ({"status": {"safety.gain": [1]}}, "use this name already"),
    ],
)
def test_one_bad_member_stops_the_sweep_before_it_starts(axes, message, monkeypatch):
    monkeypatch.setattr(Job, "run", lambda _: pytest.fail("it simulated"))
    with pytest.raises(sqjax.InputError, match=message):
        sweep(PAPER, axes=axes)


@pytest.mark.parametrize("option", [{"samples": 1}, {"dtype": "half"}, {"block_size": 0}, {"client": "tcp"}])
def test_bad_options(option):
    with pytest.raises(sqjax.InputError, match=next(iter(option))):
        sweep(SCENARIO, axes=AXES, **option)
