"""Programs drawn from many kinds of operation, for testing what rewrites a trace."""

import jax
import jax.numpy as jnp
from jax import lax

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
    "row of many": lambda a, b: lax.dynamic_index_in_dim(jnp.vstack([a, b, a.T, b.T]), 7 * index(b)) + a,
    "row of shared": lambda a, b: lax.dynamic_index_in_dim(jnp.arange(36).reshape(12, 3), 5 * index(b)) + a,
    "set one of many": lambda a, b: lax.dynamic_update_index_in_dim(
        jnp.tile(a, (4, 1)), a[1], 4 * index(b), 0
    )[::4],
    "scatter": lambda a, b: a.at[index(b)].set(a[0]),
    "branch": lambda a, b: lax.cond(b[0, 0] > 0, lambda: a @ a, lambda: a.T),
    "loop": lambda a, b: lax.fori_loop(0, 2, lambda i, c: (c @ b + b[i]).astype(c.dtype), a),
    "while": lambda a, b: lax.while_loop(lambda c: c[0] < index(b), lambda c: (c[0] + 1, c[1].T), (0, a))[1],
    "scan": lambda a, b: lax.scan(lambda c, row: (row, c), a[0], a, reverse=True)[1],
    "compiled": jax.jit(lambda a, b: jnp.maximum(a, b) @ a),
    "random": lambda a, b: draw(a),
    "rule of its own": lambda a, b: jax.nn.relu(a.astype("float32") - 1),
}


def draw_program(rng):
    """A function of three arrays, which gives the result of each of its steps."""
    names = rng.permutation(list(STEPS))[:20]
    sources = [rng.integers(3 + position, size=2) * rng.integers(2, size=2) for position in range(len(names))]

    def program(*given):
        values, results = list(given), []
        for name, (first, second) in zip(names, sources, strict=True):
            results.append(result := STEPS[name](values[first], values[second]))
            values.append(jnp.minimum(result, 3).astype(result.dtype))
        return results

    return program
