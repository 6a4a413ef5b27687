"""The network's closed loop in plain diffrax, with its default adjoint and XLA's default flags."""

import diffrax
import jax
import jax.numpy as jnp

from benchmarks import network

jax.config.update("jax_enable_x64", True)


def network_gradient():
    def field(t, y, weights):
        x, u = y[:2], network.policy(weights, y[:2])
        return jnp.append(network.A @ x + network.B @ u, (x @ x + network.R * u @ u) / 2)

    def cost(weights, x0):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            0.0,
            network.DURATION,
            None,
            jnp.append(x0, 0.0),
            weights,
            stepsize_controller=diffrax.PIDController(network.RTOL, network.ATOL),
        ).ys[0, 2]

    return network.time_gradient(cost)
