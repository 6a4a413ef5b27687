"""A large loop that is split into kernels gives the same values. An error here may abort the process."""

import gc
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from drawn_programs import TYPES, draw_program
from jax import lax

import sqjax
from sqjax._xla import kernels
from sqjax._xla.tracing import quick_tracing

pytestmark = pytest.mark.usefixtures("float64")

KERNEL = r'call\(.*to_apply=%kernel.*xla_cpu_small_call="true"'
ONE_ARGUMENT = {
    *("acos", "asin", "atan", "cbrt", "cos", "cosh", "cumsum", "erf_inv", "exp", "exp2", "expm1", "log"),
    *("log1p", "logistic", "round", "rsqrt", "sign", "sin", "sinh", "sqrt", "tan", "tanh"),
}


@pytest.fixture
def every_loop_is_large(monkeypatch):
    monkeypatch.setattr(kernels, "_LARGE", 0)
    monkeypatch.setattr(kernels, "_LARGE_PART", 6)
    with kernels.at_any_width():
        yield


def assert_agrees(function, *arguments, rtol=0):
    """In a loop of two turns, which keeps the function's results."""

    def loop(turns, *given):
        start = [jnp.zeros(like.shape, like.dtype) for like in jax.eval_shape(function, *given)]

        def step(carry):
            moved = [jnp.roll(one, carry[0], 0) for one in given]
            return carry[0] + 1, list(function(*moved))

        return lax.while_loop(lambda carry: carry[0] < turns, step, (0, start))[1]

    split = jax.jit(lambda *given: kernels.in_kernels(lambda: loop(*given))).lower(2, *arguments).compile()
    assert re.search(KERNEL, split.as_text())
    for found, expected in zip(split(2, *arguments), jax.jit(loop)(2, *arguments), strict=True):
        np.testing.assert_allclose(found, expected, rtol=rtol, strict=True)


@pytest.mark.usefixtures("every_loop_is_large")
class TestEveryLoopSplit:
    @pytest.mark.parametrize("seed", range(6))
    def test_drawn_programs(self, seed):
        rng = np.random.default_rng(seed)
        arguments = [rng.integers(0, 3, (3, 3)).astype(kind) for kind in rng.choice(TYPES, 3)]
        assert_agrees(draw_program(rng), *arguments)

    def test_each_function_that_a_kernel_may_hold(self):
        of_one = [getattr(lax, name) for name in sorted(kernels._FOR_A_KERNEL & ONE_ARGUMENT)]
        assert len(of_one) == len(ONE_ARGUMENT)

        def program(a):
            key = jax.random.fold_in(jax.random.key(0), jnp.argmin(a))
            others = jnp.log2(a), lax.atan2(a, 1 - a), a**a, a % 0.3, a.prod(0), a @ a
            return [*(one(a) for one in of_one), *others, jax.random.normal(jax.random.split(key)[1], (5,))]

        assert_agrees(program, np.random.default_rng(0).uniform(0.1, 0.9, (40, 40)), rtol=1e-12)

    def test_what_needs_the_runtime_stays_between_kernels(self):
        def program(a):
            solved = lax.cond(a[0, 0] > 0, lambda: jnp.linalg.solve(a + 3 * jnp.eye(3), a), lambda: a)
            top = lax.top_k(2 * solved, 2)[0]
            return [top + 1, jnp.fft.fft(a).real * 2, a.at[jnp.argsort(a[0])].set(solved) - 1]

        assert_agrees(program, np.random.default_rng(0).uniform(size=(3, 3)), rtol=1e-12)

    def test_a_kernel_may_read_nothing_or_give_a_constant_or_an_empty_array(self):
        def program(a):
            unread = jnp.concatenate([jnp.ones(3), jnp.sort(a)])[:3]
            return [jnp.sort(unread), jnp.sort(a)[:0] + 1, jnp.arange(3.0), lax.stop_gradient(a), a]

        assert_agrees(program, np.arange(3.0))

    def test_an_inner_loop_may_end_apart_for_each_member(self):
        def halve(a):
            return lax.while_loop(lambda a: a > 1, lambda a: (a + 0 * jnp.sin(a) + 0 * jnp.cos(a)) / 2, a)

        assert_agrees(lambda a: [jax.vmap(halve)(a)], np.arange(8.0))


@pytest.mark.parametrize(("example", "is_split"), [("cart-pendulum", True), ("paper", False)])
def test_a_batch_is_split_only_under_a_large_learner(example, is_split):
    loop = sqjax.closed_loop(sqjax.example(example))

    def cost(x0):
        return sqjax.simulate(eqx.tree_at(lambda loop: loop.plant.x0, loop, x0)).summary.cost

    starts = np.outer(np.linspace(0.5, 1, 64), loop.plant.x0)
    assert ("func private @kernel" in jax.jit(jax.vmap(cost)).lower(starts).as_text()) == is_split


@pytest.mark.parametrize("was_on", [True, False])
def test_the_collector_is_left_as_it_was(was_on):
    (gc.enable if was_on else gc.disable)()
    try:
        with pytest.raises(ZeroDivisionError), quick_tracing():
            assert not gc.isenabled()
            _ = 1 / 0
        assert gc.isenabled() == was_on
    finally:
        gc.enable()
