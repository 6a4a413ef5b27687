"""`simulate` as a pure function."""

import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg

import sqjax

A, B, K = np.array([[0, 1], [1.6, 2.8]]), np.array([[0], [1.0]]), np.array([[5.0, 4.0]])
FIXED = {
    "plant": {"A": A, "B": B, "x0": [1, -0.5]},
    "cost": {"R": 0.1},
    "learner": {"kind": "fixed", "gain": K},
    "simulation": {"duration": 3.0},
}


def with_gain(loop, gain):
    return eqx.tree_at(lambda loop: loop.learner.K, loop, gain)


def test_a_fixed_gain_gives_the_matrix_exponential(float64):
    result = sqjax.simulate(sqjax.closed_loop(FIXED), samples=7)
    closed, x0 = A - B @ K, np.array([1, -0.5])
    states = np.array([scipy.linalg.expm(closed * t) @ x0 for t in np.linspace(0, 3, 7)])
    np.testing.assert_allclose(result.series.x, states, atol=2e-7)
    value = scipy.linalg.solve_continuous_lyapunov(closed.T, -(np.eye(2) + 0.1 * K.T @ K))
    assert result.summary.cost == pytest.approx(
        (x0 @ value @ x0 - states[-1] @ value @ states[-1]) / 2, rel=1e-6
    )


def test_vmap_gives_each_run_its_own_status_and_new_numbers_do_not_retrace(float64):
    loop, traces = sqjax.closed_loop(FIXED), []

    @jax.jit
    def summaries(gains):
        traces.append(None)
        return jax.vmap(lambda gain: sqjax.simulate(with_gain(loop, gain)).summary)(gains)

    summary = summaries(np.stack([K, -10 * K, np.nan * K]))
    assert [sqjax.STATUS_NAMES[code] for code in summary.status] == ["ok", "diverged", "diverged"]
    np.testing.assert_allclose(summary.x[0], scipy.linalg.expm(3 * (A - B @ K)) @ [1, -0.5], atol=2e-7)
    assert np.all(summaries(np.stack([K, 2 * K, 3 * K])).status == 0)
    assert len(traces) == 1


def test_a_new_number_compiles_nothing(float64, caplog):
    loop = sqjax.closed_loop(FIXED)
    first = sqjax.simulate(loop, samples=7).summary.cost
    with jax.log_compiles():
        second = sqjax.simulate(with_gain(loop, 2 * K), samples=7).summary.cost
    assert first != second
    assert "per_platform" not in caplog.text
    # The control: a new shape is compiled, and the log shows it.
    with jax.log_compiles():
        sqjax.simulate(loop, samples=2)
    assert "per_platform" in caplog.text


def test_float32_says_how_to_enable_float64():
    loop = sqjax.closed_loop({**FIXED, "simulation": {"rtol": 1e-8}})
    with pytest.raises(sqjax.InputError, match="jax_enable_x64"):
        sqjax.simulate(loop)
    with pytest.warns(sqjax.SqjaxWarning, match="jax_enable_x64"):
        jax.eval_shape(sqjax.simulate, loop)


def test_importing_changes_no_setting():
    program = (
        "import os, jax; before = dict(jax.config.values), dict(os.environ); import sqjax; sqjax.simulate, "
        "sqjax.run, sqjax.sweep; assert all(jax.config.values[k] == v for k, v in before[0].items()); "
        "assert before[1] == dict(os.environ)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
