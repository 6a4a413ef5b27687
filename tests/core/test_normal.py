"""A seed keeps its draws: ours against those of `jax.random`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfinv

from sqjax._xla.normal import _inverse_erf, normal


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-11), (False, 0)])
def test_the_draws_are_those_of_jax(x64, tolerance):
    def theirs(count):
        key = jax.random.wrap_key_data(jnp.array([7, 3], jnp.uint32), impl="threefry2x32")
        return jax.random.normal(jax.random.fold_in(key, count), (5,))

    with jax.enable_x64(x64), jax.threefry_partitionable(True):
        counts = jnp.arange(400_000, dtype=jnp.int32)
        ours = jax.jit(jax.vmap(lambda count: normal(jnp.uint32(7), 3, count, 5)))(counts)
        expected = np.asarray(jax.jit(jax.vmap(theirs))(counts))
    assert np.abs(expected).max() > 4.7, "no draw is in the tail, which has a formula of its own"
    np.testing.assert_allclose(ours, expected, rtol=0, atol=tolerance)


def test_the_inverse_error_function_holds_out_to_the_last_float():
    tail = np.geomspace(2.0**-53, 1, 4000)
    x = np.concatenate([1 - tail, tail - 1])
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(_inverse_erf)(x), erfinv(x), rtol=2e-12)
