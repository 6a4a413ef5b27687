"""The interpreters give the values and the types that `jax.vmap` gives, on drawn programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from drawn_programs import TYPES, draw_program

from sqjax._xla.batch_last import map_program, vmap_last
from sqjax._xla.branching import when, when_due
from sqjax._xla.scalars import in_scalars
from sqjax._xla.tracing import for_accelerator

pytestmark = pytest.mark.usefixtures("float64")

WIDTH = 4


def assert_agrees(function, arguments, varies):
    axes = tuple(-1 if own else None for own in varies)

    def both(*given):
        one_run = [one[..., 0] if own else one for one, own in zip(given, varies, strict=True)]
        trace = jax.make_jaxpr(function)(*one_run)
        with for_accelerator(True):
            scalars = map_program(in_scalars(trace), given, varies, WIDTH)
        return vmap_last(function, given, varies, WIDTH), scalars, jax.vmap(function, axes, -1)(*given)

    found, scalars, expected = jax.jit(both, compiler_options={"xla_backend_optimization_level": 0})(
        *arguments
    )
    for one, other in zip([*found, *scalars], 2 * list(expected), strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


@pytest.mark.parametrize("seed", range(8))
def test_drawn_programs(seed):
    rng = np.random.default_rng(seed)
    varies = [True, False, bool(seed % 2)]
    kinds = [TYPES[seed % len(TYPES)], *rng.choice(TYPES, 2)]
    arguments = [
        rng.integers(0, 3, (3, 3, WIDTH)[: 2 + own]).astype(kind)
        for own, kind in zip(varies, kinds, strict=True)
    ]
    assert_agrees(draw_program(rng), arguments, varies)


@pytest.mark.parametrize("varies", [[True, True], [False, True]])
def test_a_while_loop_that_is_vmapped_within_a_run(varies):
    def doubled(limits, x):
        def until(limit):
            return jax.lax.while_loop(
                lambda both: both[0] < limit, lambda both: (both[0] + 1, 2 * both[1]), (0, x)
            )

        return jax.vmap(until)(limits)

    rng = np.random.default_rng(0)
    assert_agrees(
        doubled, [rng.integers(0, 5, (3, WIDTH)[: 1 + varies[0]]), rng.normal(size=(2, WIDTH))], varies
    )


@pytest.mark.parametrize("kind", ["bool", "int8", "uint8", "int32"])
def test_a_product_keeps_its_type(kind):
    ones = np.full((3, 3, WIDTH), 100).astype(kind)
    assert_agrees(lambda a, b: [a @ b, (a @ b).astype(float)], [ones, ones[..., 0]], [True, False])


def test_a_python_number_stays_weakly_typed():
    assert_agrees(lambda a, b: [a * b], [np.ones(WIDTH, np.int8), 3], [True, False])


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("count", [0, 1, 16, 17, 49, 50])
def test_a_rare_branch_is_right_for_each_run_that_is_due_and_wanted(count, uneven):
    def program(a, shared, due):
        return when_due(
            due, lambda: (jnp.cumsum(a) * shared, jnp.argmax(a), shared), (a, -1, shared), uneven=uneven
        )

    random = np.random.default_rng(count)
    a, due, wanted = random.normal(size=(3, 50)), random.permutation(50) < count, random.random(50) < 0.8
    for mask in (None, wanted):
        sums, places, shared = vmap_last(
            program, [jnp.array(a), 2.0, jnp.array(due)], [True, False, True], 50, mask
        )
        seen = slice(None) if mask is None else mask
        np.testing.assert_allclose(sums[:, seen], np.where(due, 2 * np.cumsum(a, 0), a)[:, seen], atol=1e-5)
        np.testing.assert_array_equal(places[seen], np.where(due, a.argmax(0), -1)[seen])
        assert (shared[seen] == 2).all()


def test_a_run_that_is_not_wanted_opens_no_branch():
    calls = []

    def program(a):
        return when(a > 0, lambda: jax.debug.callback(lambda: calls.append(1)) or -a, a)

    for wanted, expected in (([True, False], 0), ([True, True], 1)):
        vmap_last(program, [jnp.array([-1.0, 1.0])], [True], 2, jnp.array(wanted))
        jax.effects_barrier()
        assert len(calls) == expected
