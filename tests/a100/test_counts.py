"""What XLA compiles for an A100. `make test-a100` runs these, in an environment with NVIDIA's compiler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import sqjax
from benchmarks import a100
from sqjax._xla.hints import MAIN_LOOP

# The most launches and waits in one step.
LIMITS = {"paper": (150, 4), "sampled lqr": (30, 1), "default learner": (600, 10)}
# No iteration of ours is longer, and a loop over the runs, or over groups of sixteen, would be.
LONGEST_LOOP = 64


@pytest.mark.parametrize("call", [a100.vmapped, a100.swept])
@pytest.mark.parametrize("name", LIMITS)
def test_a_step_keeps_to_its_launches_and_waits(name, call):
    program = call(a100.SCENARIOS[name]())
    launches, waits = program.step(dearest=True)
    assert 0 < launches <= LIMITS[name][0]
    assert 0 < waits <= LIMITS[name][1]
    assert program.longest_known_loop <= LONGEST_LOOP


def test_the_predictive_filter_takes_all_runs_at_once():
    assert 0 < a100.vmapped(a100.SCENARIOS["predictive filter"]()).longest_known_loop <= LONGEST_LOOP


def test_a_gradient_in_few_numbers_waits_no_more_than_its_run():
    assert a100.gradient(a100.SCENARIOS["sampled lqr"]()).step(dearest=True).waits == 1


def test_a_gradient_in_many_numbers_takes_all_runs_at_once(monkeypatch):
    monkeypatch.setattr("sqjax._engine.adjoint.few_numbers.FEW_NUMBERS", 0)
    scenario = sqjax.load_scenario({"plant": {"A": [[1.0]], "B": [[1.0]]}, "learner": {"kind": "lqr"}})
    assert 0 < a100.gradient(scenario).longest_known_loop <= LONGEST_LOOP


def test_the_counter_sees_branches_and_loops():
    def step(x):
        x = lax.cond(x[0] > 0, lambda: lax.fori_loop(0, 100, lambda _, x: jnp.sin(x[::-1]), x), lambda: x)
        return lax.while_loop(lambda x: x[1] < 0, lambda x: x + 1, x)

    def solve(x):
        with jax.named_scope(MAIN_LOOP):
            return lax.while_loop(lambda x: x[2] < 9, step, x)

    program = a100.compile_for_a100(solve, np.ones(64, np.float32))
    least, most = program.step(dearest=False), program.step(dearest=True)
    assert (least.waits, most.waits, program.longest_known_loop) == (3, 4, 100)
    assert least.launches < 10 and 100 < most.launches < 400
