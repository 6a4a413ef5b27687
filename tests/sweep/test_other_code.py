"""Nothing that other code computed is passed off as this code's: in a process, in a store, or on a worker."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import own_learner
import pytest
import xarray as xr
from own_learner import GAINS, SCENARIO, Scaled, exact_cost
from sweep_case import AXES, STUDY, sweep, undisturbed

import sqjax
from sqjax._build.blueprint import make_blueprint
from sqjax._loop import knowledge
from sqjax._runtime import gradients
from sqjax._runtime.identity import digest_of, outline
from sqjax._sweep import variables, workers
from sqjax._sweep.job import Job
from sqjax._tune.evaluation import TrialRunner
from sqjax._tune.problem import Batch, make_problem


def own_sweep(**options):
    return sweep(SCENARIO, axes={"learner.k": GAINS}, learner=Scaled(1.0), **{"samples": 3, **options})


@pytest.fixture
def out(tmp_path):
    return tmp_path / "runs.zarr"


def edit_attributes(out, **changes):
    """None removes one."""
    merged = json.loads((out / ".zattrs").read_text()) | changes
    attributes = {name: value for name, value in merged.items() if value is not None}
    (out / ".zattrs").write_text(json.dumps(attributes))
    files = json.loads((out / ".zmetadata").read_text())
    kept = {name: content for name, content in files["metadata"].items() if (out / name).exists()}
    (out / ".zmetadata").write_text(json.dumps(files | {"metadata": kept | {".zattrs": attributes}}))


def to_format_1(out):
    for folder in [*out.glob("diagnostics.*"), out / "saturated_time"]:
        shutil.rmtree(folder)
    unknown = dict.fromkeys(("own_numbers", "computation", "traced_by", "code"))
    edit_attributes(out, format_version=1, fingerprint="of another schema", **unknown)


def assert_refused(out, message, resume):
    def contents():
        return {path: path.read_bytes() for path in out.parent.rglob("*") if path.is_file()}

    before = contents()
    with pytest.raises(sqjax.InputError, match=message):
        resume(out=out)
    assert contents() == before


def test_a_changed_global_reaches_a_sweep(monkeypatch):
    for factor in (1.0, 2.0):
        monkeypatch.setattr(own_learner, "FACTOR", factor)
        np.testing.assert_allclose(own_sweep().cost, exact_cost(factor * GAINS), rtol=1e-6)


def test_a_changed_global_reaches_a_gradient(monkeypatch):
    def gain_for_slope(blueprint, *_):
        """In place of the solver, whose derivative is slow to compile."""
        gain = blueprint.own_modules()["learner"].gain(None, None)
        return gain, gain[None], jax.tree.map(lambda like: np.zeros((1, *like.shape), like.dtype), summary)

    summary = outline(make_blueprint(SCENARIO, learner=Scaled(3.0)), 0).result.summary
    monkeypatch.setattr(gradients, "_jacobians", gain_for_slope)
    for factor in (1.0, 2.0):
        monkeypatch.setattr(own_learner, "FACTOR", factor)
        assert sqjax.sensitivity(SCENARIO, "learner.k", learner=Scaled(3.0))["learner.k"] == 3 * factor


def test_a_changed_global_reaches_an_objective(monkeypatch):
    def objective(result):
        return own_learner.FACTOR * result.summary.cost

    scenario = STUDY.replace({"tune": {"parameters": {"learner.gain[0,1]": [4, 12]}}})
    found = []
    for factor in (1.0, 2.0):
        monkeypatch.setattr(own_learner, "FACTOR", factor)
        runner = TrialRunner(make_problem(scenario, objective, 0, {}), Batch({}))
        found.append(runner.screen(np.linspace(0.2, 0.8, 16)[:, None]).figures[..., 0])
    np.testing.assert_array_equal(found[1], 2 * found[0])
    assert (found[0] > 0).all()


def test_a_changed_helper_reaches_a_run_and_nothing_else_compiles_it_again(monkeypatch):
    def cost(k):
        return sqjax.run(SCENARIO, learner=Scaled(k), samples=0).summary.cost

    assert cost(3.0) == pytest.approx(exact_cost(3), rel=1e-6)
    with monkeypatch.context() as patch:
        patch.setattr(jax.stages.Lowered, "compile", lambda *_: pytest.fail("it compiled"))
        assert cost(4.0) == pytest.approx(exact_cost(4), rel=1e-6)
    monkeypatch.setattr(own_learner, "helper", lambda k: k + 2)
    assert cost(3.0) == pytest.approx(exact_cost(5), rel=1e-6)


def test_a_digest_sees_each_constant_and_no_name():
    def weighted(table):
        return digest_of(
            lambda x: jax.lax.cond(x > 0, jax.jit(lambda: x * table), lambda: 0 * table), np.ones(())
        )

    table = np.arange(5000, dtype=np.float32)
    assert weighted(table) == weighted(table.copy()) != weighted(np.where(table == 2500, 0, table))
    x = np.ones(2)
    assert digest_of(jax.jit(lambda x: jax.numpy.sin(x)), x) == digest_of(jax.jit(jax.lax.sin), x)


IN_ANOTHER_PROCESS = """
import sqjax
from own_learner import SCENARIO, Scaled
from sqjax._build.blueprint import make_blueprint
from sqjax._runtime.identity import outline
print(outline(make_blueprint(sqjax.example("paper-from-nothing")), 2).digest)
print(outline(make_blueprint(SCENARIO, learner=Scaled(1.0)), 2).digest)
"""


def test_another_process_finds_the_same_digests():
    command = [sys.executable, "-c", IN_ANOTHER_PROCESS]
    theirs = subprocess.run(
        command, cwd=Path(__file__).parent.parent, capture_output=True, text=True, check=True
    )
    built_in, own = (
        make_blueprint(sqjax.example("paper-from-nothing")),
        make_blueprint(SCENARIO, learner=Scaled(1.0)),
    )
    assert theirs.stdout.split() == [outline(built_in, 2).digest, outline(own, 2).digest]


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize("old", [True, False])
def test_a_store_of_an_edited_learner_is_refused(out, monkeypatch, old, finished):
    own_sweep(out=out)
    if old:
        to_format_1(out)
    if not finished:
        (out / "cost" / "1").unlink()
    with monkeypatch.context() as patch:
        patch.setattr(own_learner, "FACTOR", 2.0)
        assert_refused(out, "other code: your learner", own_sweep)
    results = own_sweep(out=out)
    assert results.resumed == (32 if finished else 16)
    np.testing.assert_allclose(results.cost, exact_cost(GAINS), rtol=1e-6)


def test_a_store_is_not_resumed_with_other_defaults(out, monkeypatch):
    sweep(out=out)
    monkeypatch.setattr(knowledge, "ATOL", 1e-11)
    with pytest.warns(sqjax.SqjaxWarning) as caught:
        assert sqjax.sweep(STUDY, out=out, progress=False).resumed == 96
    assert any("written by other code or defaults" in str(warning.message) for warning in caught)
    (out / "cost" / "5.0").unlink()
    assert_refused(out, "sqjax or its defaults have changed", sweep)


@pytest.mark.parametrize("age", [to_format_1, lambda out: edit_attributes(out, code="another integrator")])
def test_a_store_of_other_code_resumes_only_if_its_runs_come_out_again(out, monkeypatch, age):
    expected, run = undisturbed(), Job.run
    sweep(out=out)
    age(out)
    with monkeypatch.context() as patch:
        patch.setattr(Job, "run", lambda _: pytest.fail("it simulated"))
        assert sweep(out=out).resumed == 96
    (out / "cost" / "5.0").unlink()

    def run_otherwise(job):
        outcome = run(job)
        outcome.arrays["cost"][-1] *= 1.0001
        return outcome

    with monkeypatch.context() as patch:
        patch.setattr(Job, "run", run_otherwise)
        assert_refused(out, "a run whose stored cost is .* now gives", sweep)
    assert_refused(out, "another scenario", lambda out: sweep(STUDY.replace({"cost.R": 0.2}), out=out))
    results = sweep(out=out)
    assert results.resumed == 80
    xr.testing.assert_equal(results, expected[list(results.data_vars)])


def test_a_choice_with_no_finished_run_cannot_vouch_for_an_old_store(out):
    def resume(out):
        return sweep(axes={"safe_set": [{"kind": "ball", "radius": r} for r in (1.5, 2)], **AXES}, out=out)

    resume(out)
    to_format_1(out)
    for chunk in (out / "cost").glob("1.*"):
        chunk.unlink()
    assert_refused(out, "has no finished run", resume)


def test_diagnostics_are_stored_up_to_their_limit(out):
    with pytest.warns(sqjax.SqjaxWarning, match=r"not stored: diagnostics.large \(1,089 numbers"):
        sqjax.sweep(
            SCENARIO, axes={"learner.k": GAINS}, learner=Scaled(1.0), samples=3, out=out, block_size=16
        )
    results = xr.open_zarr(out).load()
    assert "diagnostics.large" not in results and "diagnostics.large" in results.left_out
    np.testing.assert_array_equal(results["diagnostics.doubled"], 2 * GAINS)
    np.testing.assert_array_equal(results["diagnostics.is_high"], GAINS > 3, strict=True)
    np.testing.assert_allclose(results["diagnostics.optimal_gain"], 1 + np.sqrt(2))
    assert results["diagnostics.square"].dims == ("learner.k", "time", "diagnostics.square.entry")
    np.testing.assert_allclose(results["diagnostics.square"], results["series.x"] ** 2)


def test_each_built_in_learner_has_its_own_diagnostics():
    options = variables.Options(samples=10)
    scenarios = [sqjax.example(name) for name in ("paper", "paper-from-nothing")]
    paper, other = (variables.trace(scenario, options).variables for scenario in scenarios)
    stored, left_out = variables.merge([paper, other])
    assert not left_out and set(stored) == {*paper, *other} and set(other) - set(paper)
    assert stored["diagnostics.ideal_critic"].shape == (6,)
    assert "time" not in stored["diagnostics.excitation_by_tenth"].dims


def test_a_worker_with_other_code_is_refused(out, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": None,
        "local_directory": out.parent,
    }
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):

        def assert_worker_refused(message):
            with pytest.raises(sqjax.InputError, match=f"Dask worker at .* {message}"):
                own_sweep(out=out, client=client)
            assert (xr.open_zarr(out).status == "unfinished").all()

        client.run(exec, "import own_learner; own_learner.FACTOR = 2.0")
        assert_worker_refused("another version of your learner")
        client.run(exec, "import own_learner; del own_learner.Scaled")
        assert_worker_refused("cannot import your own code")
        with monkeypatch.context() as patch:
            patch.setattr(workers, "tracing_libraries", lambda: "jax 0.0.1")
            assert_worker_refused("this process has jax 0.0.1")
        client.run(exec, "import sqjax._xla.cache.source as source; source._source_hash = lambda: 'other'")
        assert_worker_refused("has other sqjax code")
        client.run(exec, "import sys; sys.modules.update({n: None for n in sys.modules if 'sqjax' in n})")
        assert_worker_refused("has another sqjax, or none")
