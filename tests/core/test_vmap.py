"""`jax.vmap(simulate)` gives each run's own result, whether the runs share a clock or not."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqjax

pytestmark = pytest.mark.usefixtures("float64")


def end(gain, x0, duration=1.0):
    """dx/dt = (1 - gain) x."""
    loop = sqjax.ClosedLoop(
        plant=sqjax.LinearPlant(np.ones((1, 1)), np.ones((1, 1)), x0[None]),
        cost=sqjax.Cost(1.0, 1.0),
        learner=sqjax.FixedGain(gain[None, None]),
        simulation=sqjax.Simulation(duration),
    )
    summary = sqjax.simulate(loop).summary
    return summary.x[0], summary.status, summary.steps


def test_a_stiff_or_diverging_run_does_not_spoil_a_large_batch():
    gains = np.linspace(0.5, 4, 300)
    gains[[7, 150, 299]] = 1e7, -1e3, 1e6
    x, status, steps = jax.jit(jax.vmap(end, (0, None)))(gains, jnp.ones(()))
    assert np.flatnonzero(status).tolist() == [150] and sqjax.STATUS_NAMES[status[150]] == "diverged"
    fine = np.arange(300) != 150
    np.testing.assert_allclose(x[fine], np.exp(1 - gains[fine]), rtol=1e-6, atol=1e-9)
    assert steps.max() < 1000


def test_runs_of_different_durations_keep_their_own():
    durations = np.linspace(0.1, 3, 140)
    x, *_ = jax.jit(jax.vmap(end, (None, None, 0)))(jnp.array(2.0), jnp.ones(()), durations)
    np.testing.assert_allclose(x, np.exp(-durations), rtol=1e-6)


@pytest.mark.parametrize("rows", [0, 1, 3])
def test_nested_batches(rows):
    gains, starts = np.linspace(0.5, 4, rows), np.array([1.0, -2.0])
    x, *_ = jax.jit(jax.vmap(jax.vmap(end, (None, 0)), (0, None)))(gains, starts)
    np.testing.assert_allclose(x, np.exp(1 - gains)[:, None] * starts, rtol=1e-6, strict=True)


def test_a_delay_equation_on_one_clock_is_as_on_its_own():
    loop = sqjax.closed_loop(sqjax.example("paper").replace({"simulation.duration": 1}))

    def run(gain):
        result = sqjax.simulate(eqx.tree_at(lambda loop: loop.safety.gain, loop, gain), samples=3)
        return result.summary.cost, result.summary.gain, result.series.x

    gains, batch = np.linspace(0.05, 0.5, 40), jax.jit(jax.vmap(run))
    for together, apart in zip(batch(gains), batch(gains[::8]), strict=True):
        np.testing.assert_allclose(together[::8], apart, rtol=1e-5, atol=1e-7)


class Counting(sqjax.AbstractLearner):
    """At every `wait`-th window its gain goes up by one."""

    wait: float
    period = 0.1
    learns = False

    def init(self, known):
        return sqjax.LearnerState(memory=(jnp.zeros(()), jnp.full((1, 1), 2.0)))

    def gain(self, known, state):
        return state.memory[1]

    def update(self, known, state, now, elapsed):
        windows, gain = state.memory[0] + 1, state.memory[1]
        due = windows % self.wait == 0
        return state._replace(memory=(windows, sqjax.when_due(due, lambda: gain + 1, gain)))


def test_a_learner_s_rare_update_is_right_in_a_sweep():
    scenario = {"plant": {"A": [[1.0]], "B": [[1.0]]}, "simulation": {"duration": 2.05}}
    waits = np.arange(1.0, 25)
    results = sqjax.sweep(scenario, axes={"learner.wait": waits}, learner=Counting(1.0), progress=False)
    np.testing.assert_array_equal(results.gain.values.ravel(), 2 + 20 // waits)


def test_work_that_no_run_is_due_for_is_skipped():
    calls = []

    def update(x):
        return sqjax.when_due(x > 0, lambda: jax.debug.callback(lambda: calls.append(1)) or -x, x)

    for values, expected in (([-1.0, -2.0], 0), ([-1.0, 2.0], 1)):
        np.testing.assert_array_equal(jax.vmap(update)(jnp.array(values)), [-1, -2])
        jax.effects_barrier()
        assert len(calls) == expected


@pytest.mark.parametrize(
    ("condition", "new", "cause"),
    [
        (np.ones(2, bool), 1.0, r"one boolean, got bool\[2\]"),
        (0.5, 1.0, r"one boolean, got float64\[\]"),
        (True, np.ones(3), r"gives float64\[3\], but `otherwise` is float64\[\]"),
        (True, (1.0, 1.0), "but `otherwise` is"),
    ],
)
def test_when_due_refuses_what_does_not_fit(condition, new, cause):
    with pytest.raises(sqjax.InputError, match=cause):
        sqjax.when_due(condition, lambda: new, 0.0)
