"""An accelerator's program, forced on the CPU, gives what the CPU's own gives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import plain_cases
import pytest

import sqjax
from sqjax._build.blueprint import make_blueprint
from sqjax._runtime import batches
from sqjax._xla.options import cpu_options
from sqjax._xla.tracing import accelerator_is_forced, forcing_accelerator

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

SCALAR = {
    "plant": {"A": [[1.0]], "B": [[1.0]], "x0": [1.0]},
    "learner": {"kind": "fixed", "gain": [[2.0]]},
    "simulation": {"duration": 1.0},
}


def assert_close(found, expected, share):
    for name, values in expected.items():
        size = np.nanmax(np.abs(values))
        np.testing.assert_allclose(found[name], values, rtol=0, atol=share * size, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [case for case in plain_cases.CASES if case.endswith(("sweep", "controller"))]
)
def test_sweeps_and_controllers_agree(case, monkeypatch):
    with forcing_accelerator(), monkeypatch.context() as patch:
        # With no branch, a learner's step is one function, whose registers LLVM takes minutes to allocate.
        # No accelerator runs that machine code.
        patch.setattr("sqjax._xla.compilation.cpu_options", lambda _=False: cpu_options(True))
        forced = plain_cases.CASES[case]()
    # On the CPU a sweep's runs share their steps, so the two agree only to the solver's error.
    assert_close(forced, plain_cases.CASES[case](), 1e-5)


@pytest.mark.slow
def test_stiff_runs_and_those_that_leave_their_set_agree(float64):
    loop = sqjax.closed_loop(
        plain_cases.example("paper", {"simulation.duration": 1, "learner.actor0": [[0], [0]]})
    )

    def figures(gains):
        def one(gain):
            result = sqjax.simulate(eqx.tree_at(lambda loop: loop.safety.gain, loop, gain), samples=5)
            names = ("status", "cost", "min_margin", "violation_time", "gain", "steps")
            return {name: getattr(result.summary, name) for name in names} | {"x": result.series.x}

        return jax.jit(jax.vmap(one))(gains)

    gains = jnp.array([0.0, 1e-6, 0.2])
    with forcing_accelerator():
        forced = figures(gains)
    usual = figures(gains)
    assert usual["status"].tolist() == [1, 0, 0]
    np.testing.assert_allclose(forced.pop("steps"), usual.pop("steps"), rtol=0.05)
    assert_close(forced, usual, 1e-6)


@pytest.mark.parametrize("few", [12, 0], ids=["forward", "reverse"])
def test_slopes_are_those_of_the_exact_solution(few, float64, monkeypatch):
    monkeypatch.setattr("sqjax._engine.adjoint.few_numbers.FEW_NUMBERS", few)
    loop, starts = sqjax.closed_loop(SCALAR), np.array([[0.5], [1.0], [-2.0]])

    def cost(x0):
        return sqjax.simulate(eqx.tree_at(lambda loop: loop.plant.x0, loop, x0)).summary.cost

    with forcing_accelerator():
        slopes = jax.jit(jax.vmap(jax.grad(cost)))(starts)
    # x = x0 exp(-t) and u = -2x, so the cost is 5 x0^2 (1 - exp(-2)) / 4.
    np.testing.assert_allclose(slopes, 2.5 * starts * (1 - np.exp(-2)), rtol=1e-6)


def test_the_platform_that_is_compiled_for_chooses_the_program():
    loop = sqjax.closed_loop(SCALAR | {"simulation": {"sample_time": 0.1}})
    batch = jax.vmap(lambda x0: sqjax.simulate(eqx.tree_at(lambda loop: loop.plant.x0, loop, x0)).summary.x)
    traced = jax.jit(batch).trace(np.ones((8, 1), np.float32))
    for platform in ("cpu", "cuda"):
        text = traced.lower(lowering_platforms=(platform,)).as_text(debug_info=True)
        assert ("solver_steps" in text) == (platform == "cuda")
        assert "callback" not in text


def widths_run(monkeypatch, scenario, values, **options):
    widths, run_chunks = [], batches._run_chunks

    def spy(program, batch, chunks, width):
        widths.append(width)
        return run_chunks(program, batch, chunks, width)

    monkeypatch.setattr(batches, "_run_chunks", spy)
    with forcing_accelerator():
        summary = batches.run_batch(make_blueprint(sqjax.load_scenario(scenario)), values, **options).summary
    return widths, summary


@pytest.mark.parametrize(("usual", "width"), [(0, 32), (50, 64)])
def test_a_batch_is_no_wider_than_its_block_needs(monkeypatch, usual, width):
    gains = np.linspace(0.5, 4, 20)
    widths, summary = widths_run(monkeypatch, SCALAR, {"learner.gain[0,0]": gains}, usual_runs=usual)
    assert widths == [width]
    np.testing.assert_allclose(summary.x[:, 0], np.exp(1 - gains), rtol=1e-6)


def test_a_batch_is_cut_to_fit_the_memory(monkeypatch):
    # The saved times, states, inputs, gains and so on take over 80 kB a run, and at most twice that to make.
    monkeypatch.setattr(batches, "usable_bytes", lambda: 4e6)
    gains = np.linspace(0.5, 4, 50)
    (width,), summary = widths_run(monkeypatch, SCALAR, {"learner.gain[0,0]": gains}, samples=1001)
    assert width in (16, 32)
    np.testing.assert_allclose(summary.x[:, 0], np.exp(1 - gains), rtol=1e-6)


@pytest.mark.slow
def test_a_run_that_outgrows_the_short_history_is_redone(monkeypatch):
    scenario = plain_cases.example("paper", {"simulation.duration": 3, "learner.window": 2.5})
    values = {"exploration.frequencies[0,5]": np.array([12.0, 400.0])}
    widths, summary = widths_run(monkeypatch, scenario, values)
    assert (len(widths), summary.status.tolist()) == (2, [0, 0])
    alone = sqjax.run(scenario.replace({"exploration.frequencies[0,5]": 400.0}), samples=0)
    np.testing.assert_allclose(summary.cost[1], alone.summary.cost, rtol=1e-5)


def test_the_environment_forces_it(monkeypatch):
    assert not accelerator_is_forced()
    monkeypatch.setenv("SQJAX_LOWERING", "accelerator")
    assert accelerator_is_forced()
    monkeypatch.setenv("SQJAX_LOWERING", "gpu")
    with pytest.raises(sqjax.InputError, match='SQJAX_LOWERING: expected "accelerator"'):
        sqjax.run(SCALAR)
