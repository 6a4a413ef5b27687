"""The batch interpreter gives the values and the types that `jax.vmap` gives, on drawn programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from sqjax._xla.batch_last import vmap_last
from sqjax._xla.branching import when, when_due

pytestmark = pytest.mark.usefixtures("float64")

WIDTH = 4
TYPES = ["bool", "int8", "uint8", "int32", "int64", "float16", "float32", "float64"]


def index(a):
    return jnp.argmax(a[0])


def draw(a):
    keys = jax.random.split(jax.random.key(index(a)), 3)[::-1]
    return jax.vmap(lambda key: jax.random.randint(key, (3,), 0, 4))(keys.reshape(3, 1)[:, 0])


# Each takes two 3 x 3 arrays of any types, and gives another. All are exact on small whole numbers.
STEPS = {
    "product": lambda a, b: a @ b,
    "product in one type": lambda a, b: a @ b.astype(a.dtype),
    "wide product": lambda a, b: lax.dot(
        a.astype("int8") * 50, b.astype("int8"), preferred_element_type="int32"
    ),
    "batched product": lambda a, b: jnp.einsum("ij,ik->ijk", a, b)[:, 1] * jnp.einsum("ij,ij->i", a, b),
    "double sum": lambda a, b: jnp.tensordot(a, b) * a,
    "mask": lambda a, b: (a > 0) @ (b > 1),
    "add": lambda a, b: a + b[0],
    "python number": lambda a, b: a * 2 + 1,
    "divide": lambda a, b: a.astype("int32") // 2 % 3,
    "choose": lambda a, b: jnp.where(a[0, 0] > b, a, b.T),
    "sums": lambda a, b: a.sum(0) + b.max(1, keepdims=True) + a.any() + a.min(),
    "running sum": lambda a, b: jnp.cumsum(a, 1),
    "rearrange": lambda a, b: jnp.concatenate([a[::-1], b]).reshape(3, 6)[:, ::2],
    "stack": lambda a, b: jnp.stack(jnp.unstack(jnp.split(jnp.hstack([a, b]), 2, 1)[1]), -1),
    "by columns": lambda a, b: lax.reshape(a, (9,), (1, 0)).reshape(3, 3),
    "pad": lambda a, b: jnp.pad(a, 1)[:3, 1:4],
    "sort": lambda a, b: jnp.sort(a, 0) + jnp.argsort(b),
    "index": lambda a, b: a[index(b)] + b,
    "set": lambda a, b: lax.dynamic_update_slice(a, b[:1].astype(a.dtype), (index(b), jnp.int64(0))),
    "scatter": lambda a, b: a.at[index(b)].set(a[0]),
    "branch": lambda a, b: lax.cond(b[0, 0] > 0, lambda: a @ a, lambda: a.T),
    "loop": lambda a, b: lax.fori_loop(0, 2, lambda i, c: (c @ b + b[i]).astype(c.dtype), a),
    "while": lambda a, b: lax.while_loop(lambda c: c[0] < index(b), lambda c: (c[0] + 1, c[1].T), (0, a))[1],
    "scan": lambda a, b: lax.scan(lambda c, row: (row, c), a[0], a, reverse=True)[1],
    "compiled": jax.jit(lambda a, b: jnp.maximum(a, b) @ a),
    "random": lambda a, b: draw(a),
    "rule of its own": lambda a, b: jax.nn.relu(a.astype("float32") - 1),
}


def assert_agrees(function, arguments, varies):
    axes = tuple(-1 if own else None for own in varies)

    def both(*given):
        return vmap_last(function, given, varies, WIDTH), jax.vmap(function, axes, -1)(*given)

    found, expected = jax.jit(both, compiler_options={"xla_backend_optimization_level": 0})(*arguments)
    for one, other in zip(found, expected, strict=True):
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
    names = rng.permutation(list(STEPS))[:20]
    sources = [rng.integers(3 + position, size=2) * rng.integers(2, size=2) for position in range(len(names))]

    def program(*given):
        values, results = list(given), []
        for name, (first, second) in zip(names, sources, strict=True):
            results.append(result := STEPS[name](values[first], values[second]))
            values.append(jnp.minimum(result, 3).astype(result.dtype))
        return results

    assert_agrees(program, arguments, varies)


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
