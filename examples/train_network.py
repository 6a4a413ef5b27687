"""Train a small network by gradient, under the paper's safeguard: python examples/train_network.py

The plant is an inverted pendulum, and the cost is not quadratic. The network starts as noise, and cannot
balance it; the safeguard keeps every run of the training inside the ball all the same.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import sqjax


class NetworkPolicy(sqjax.AbstractLearner):
    network: eqx.nn.MLP

    def act(self, known, state, t, x):
        return 5 * (self.network(x) - self.network(jnp.zeros_like(x)))  # so that the origin stays at rest


def make_loop(network, x0):
    return sqjax.ClosedLoop(
        plant=sqjax.NonlinearPlant(equations=["x2", "2*sin(x1) + u1"], x0=x0),
        cost=sqjax.RunningCost(lambda t, x, u: 2 * (1 - jnp.cos(x[0])) + 0.1 * (x[1] ** 2 + u @ u)),
        learner=NetworkPolicy(network),
        simulation=sqjax.Simulation(4.0, rtol=1e-6),
        safe_set=sqjax.Ellipsoid([[1.0, 0.4], [0.4, 0.5]]),
        safety=sqjax.Safeguard(gain=0.05),
    )


@eqx.filter_jit
@eqx.filter_value_and_grad(has_aux=True)
def mean_cost(network, starts):
    summary = jax.vmap(lambda x0: sqjax.simulate(make_loop(network, x0)).summary)(starts)
    return summary.cost.mean(), summary.min_margin.min()


def train(network, starts, steps):
    """The trained network, and the mean cost and the least margin at each step."""
    optimiser, history = optax.adam(0.03), []
    state = optimiser.init(eqx.filter(network, eqx.is_array))
    for _ in range(steps):
        figures, gradient = mean_cost(network, starts)
        updates, state = optimiser.update(gradient, state)
        network = eqx.apply_updates(network, updates)
        history.append(figures)
    return network, jnp.array(history)


def first_network():
    return eqx.nn.MLP(2, 1, width_size=8, depth=1, activation=jnp.tanh, key=jax.random.key(0))


def some_starts():
    return jnp.array([[0.8, 0.0], [-0.6, 0.9], [0.3, 0.6], [-0.5, -0.4]])


if __name__ == "__main__":
    sqjax.configure()
    jax.config.update("jax_enable_x64", True)
    _, history = train(first_network(), some_starts(), steps=100)
    print(
        f"mean cost from {history[0, 0]:.3f} to {history[-1, 0]:.3f}; least margin {history[:, 1].min():.3f}"
    )
