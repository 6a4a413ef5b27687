"""No slope of a closed loop passes through JAX's own rule for a maximum, which XLA can turn into 0 / 0."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import ad

import sqjax
from sqjax._build.blueprint import make_blueprint
from sqjax._numerics.algebra import greatest
from sqjax._runtime.identity import _call_each_method

BOXED = {
    "plant": {"A": [[-1, 0.5], [0, -1]], "B": [1, 1], "x0": [0.1, 0.2], "input_limit": 4},
    "prior": {"A": [[-1, 0.5], [0, -1]], "A_error": 0.1},
    "reference": {"output": [[1, 0]], "values": [0.2]},
    "safe_set": {"kind": "polytope", "F": [[1, 0], [-1, 0], [0, 1], [0, -1]], "g": [1, 1, 3, 3]},
    "simulation": {"duration": 3},
}
ARM = {
    "plant": {
        "equations": ["x2", "u1 + g*sin(x1)"],
        "parameters": {"g": 1.0},
        "x0": [0.1, 0],
        "input_limit": 9,
    },
    "prior": {"parameters": {"g": [0.8, 1.2]}},
    "safety": {"kind": "none"},
}


def test_the_slope_is_that_of_the_greatest_entry_and_the_mean_at_a_tie():
    values = jnp.array([[1.0, 3.0, 2.0], [-4.0, -jnp.inf, -4.0]])
    np.testing.assert_array_equal(
        jax.grad(lambda x: greatest(x, 1).sum())(values), [[0, 1, 0], [0.5, 0, 0.5]]
    )
    assert np.isnan(greatest(jnp.array([1.0, jnp.nan]), 0))


def marks_left(function, point, monkeypatch):
    """Whether the compiled slope would hold JAX's rule, which here leaves a cube root as its mark."""

    def marked(primitive):
        def rule(primals, tangents, **parameters):
            return primitive.bind(*primals, **parameters), jnp.cbrt(jnp.sum(tangents[0], parameters["axes"]))

        return rule

    for primitive in (jax.lax.reduce_max_p, jax.lax.reduce_min_p):
        monkeypatch.setitem(ad.primitive_jvps, primitive, marked(primitive))
    jax.clear_caches()
    try:
        return "cbrt" in jax.jit(lambda point: jax.jvp(function, (point,), (point,))).lower(point).as_text()
    finally:
        jax.clear_caches()


def test_the_mark_is_found(monkeypatch):
    assert marks_left(jnp.max, jnp.ones(3), monkeypatch)
    assert not marks_left(lambda x: jnp.where(jnp.max(x) > 1, x, 0), jnp.ones(3), monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"safety.kind": "predictive", "simulation.sample_time": 0.05, "noise.std": 0.01},
        {"safety.kind": "kkt", "learner.kind": "value-iteration", "prior": None},
        ARM | {"learner.kind": "paper", "reference": None},
    ],
    ids=["predictive", "kkt", "ranges"],
)
def test_no_method_of_a_loop_uses_it(changes, monkeypatch):
    with jax.enable_x64(True):
        blueprint = make_blueprint(sqjax.load_scenario(BOXED).replace(changes))
        stated = {key: jnp.asarray(value) for key, value in blueprint.numbers.items()}
        stated = {key: value for key, value in stated.items() if not key.startswith(("simulation.", "guard"))}

        def methods(values):
            return eqx.filter(_call_each_method(blueprint.with_values(values), 2), eqx.is_inexact_array)

        assert not marks_left(methods, stated, monkeypatch)
