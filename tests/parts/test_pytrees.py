"""A network's weights as parameters, and learners of one's own on an axis."""

import runpy
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import sqjax

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore::sqjax._errors.SqjaxWarning"),
]


class Linear(sqjax.AbstractLearner):
    """u = network(x), through layers that multiply to one gain."""

    network: eqx.nn.MLP

    def act(self, known, state, t, x):
        return self.network(x)


def identity(x):
    return x


def linear(width=3):
    network = eqx.nn.MLP(
        1, 1, width, 1, identity, use_bias=False, use_final_bias=False, key=jax.random.key(0)
    )
    weights = [jnp.linspace(0.5, 1.5, width)[:, None], -jnp.ones((1, width)) * 4 / width]
    return Linear(eqx.tree_at(lambda it: [layer.weight for layer in it.layers], network, weights))


def scalar(learner):
    """dx/dt = x + u from 1, whose optimal gain is 1 + sqrt(2)."""
    return sqjax.ClosedLoop(sqjax.LinearPlant(1, 1, 1), sqjax.Cost(), learner, sqjax.Simulation(8.0))


def exact_cost(k):
    return (1 + k**2) * jnp.expm1(16 * (1 - k)) / (4 * (1 - k))


def gain_of(network):
    return -network(jnp.ones(1))[0]


def exact_gradient(network):
    return eqx.filter_grad(lambda network: exact_cost(gain_of(network)))(network)


def test_the_sensitivity_to_a_subtree_is_a_pytree():
    learner = linear()
    slopes = sqjax.sensitivity(scalar(learner), ["learner.network", "learner.network.layers.0.weight[1,0]"])
    found, expected = slopes.pop("learner.network"), exact_gradient(learner.network)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    np.testing.assert_allclose(ravel_pytree(found)[0], ravel_pytree(expected)[0], rtol=1e-5)
    assert list(slopes.values()) == [pytest.approx(float(expected.layers[0].weight[1, 0]), rel=1e-5)]


@pytest.mark.slow
def test_reverse_mode_goes_through_an_implicit_solver_of_diffrax():
    def cost(network):
        return sqjax.simulate(scalar(Linear(network)), solver=diffrax.Kvaerno3()).summary.cost

    network = linear(width=7).network
    found, expected = eqx.filter_grad(cost)(network), exact_gradient(network)
    np.testing.assert_allclose(ravel_pytree(found)[0], ravel_pytree(expected)[0], rtol=1e-4)


def test_an_ensemble_of_networks_is_one_filter_vmap():
    def scaled(factor):
        return eqx.tree_at(lambda it: it.network.layers[0].weight, linear(), replace_fn=lambda w: factor * w)

    factors = jnp.array([0.5, 1.0, 2.0])
    summary = eqx.filter_vmap(lambda learner: sqjax.simulate(scalar(learner)).summary)(
        eqx.filter_vmap(scaled)(factors)
    )
    np.testing.assert_allclose(summary.cost, exact_cost(4 * factors), rtol=1e-6)


def test_an_optax_optimiser_tunes_a_subtree_and_keeps_the_limits():
    options = {"parameters": ["learner.network"], "steps": 60, "progress": False}
    tuned = sqjax.tune(scalar(linear()), optimiser=optax.sgd(0.5), **options)
    assert gain_of(tuned.values["learner.network"]) == pytest.approx(1 + np.sqrt(2), rel=1e-3)
    assert float(gain_of(tuned.loop.learner.network)) == pytest.approx(tuned.run.summary.gain[0, 0])
    assert "a pytree of 6 numbers" in repr(tuned) and tuned.plot().axes

    # The peak input is the gain, so this limit binds.
    limited = sqjax.tune(scalar(linear()), optimiser=optax.adam(0.03), limits={"peak_input": 2.0}, **options)
    assert limited.met and limited.run.summary.peak_input == pytest.approx(2, rel=5e-3)
    with pytest.raises(sqjax.InputError, match="optimiser: expected one of optax"):
        sqjax.tune(scalar(linear()), optimiser=optax.adam, **options)


@pytest.mark.slow
def test_a_wide_network_is_tuned_over_a_batch_in_reverse_mode():
    options = {"batch": {"plant.x0": [0.5, 1.0]}, "steps": 150, "progress": False}
    tuned = sqjax.tune(
        scalar(linear(width=70)), parameters={"learner": [-3, 3]}, optimiser=optax.sgd(0.03), **options
    )
    assert float(gain_of(tuned.values["learner"].network)) == pytest.approx(1 + np.sqrt(2), rel=1e-2)


class Proportional(sqjax.AbstractLearner):
    k: float

    def gain(self, known, state):
        return self.k * jnp.ones((1, 1))


def test_own_learners_lie_on_an_axis_beside_ours(tmp_path):
    learners = [Proportional(2.0), Proportional(3.0), linear(), sqjax.FixedGain([[5.0]]), "lqr"]
    options = {"out": tmp_path / "store.zarr", "progress": False}
    results = sqjax.sweep(scalar(linear()), axes={"learner": learners}, **options)
    assert list(results.learner.values) == ["Proportional", "Proportional 2", "Linear", "fixed", "lqr"]
    np.testing.assert_allclose(results.cost, exact_cost(np.array([2, 3, 4, 5, 1 + np.sqrt(2)])), rtol=1e-6)
    assert sqjax.sweep(scalar(linear()), axes={"learner": learners}, **options).resumed == 5
    with pytest.raises(sqjax.InputError, match="another scenario"):
        sqjax.sweep(scalar(linear()), axes={"learner": [Proportional(2.5), *learners[1:]]}, **options)

    # A key that only one of them has leaves the other as it is.
    axes = {"learner": [learners[0], learners[-1]], "learner.k": [6.0, 7.0]}
    results = sqjax.sweep(scalar(linear()), axes=axes, progress=False)
    np.testing.assert_allclose(results.cost, exact_cost(np.array([[6, 7], [1 + np.sqrt(2)] * 2])), rtol=1e-6)


@pytest.mark.slow
def test_the_example_trains_a_network_under_the_safeguard():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/train_network.py"))
    network, starts, mean_cost = example["first_network"](), example["some_starts"](), example["mean_cost"]
    _, history = example["train"](network, starts, steps=60)
    assert history[-1, 0] < 0.25 * history[0, 0] and history[:, 1].min() > 0

    numbers, unravel = ravel_pytree(eqx.filter(network, eqx.is_array))
    direction, step = np.random.default_rng(0).normal(size=len(numbers)), 1e-4
    above, below = (
        mean_cost(eqx.combine(unravel(numbers + side * step * direction), network), starts)[0][0]
        for side in (1, -1)
    )
    slope = ravel_pytree(mean_cost(network, starts)[1])[0] @ direction
    assert float(slope) == pytest.approx(float(above - below) / (2 * step), rel=1e-2)
