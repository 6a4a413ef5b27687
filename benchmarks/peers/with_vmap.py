"""The obvious JAX program: one run written with `diffeqsolve`, then `jax.jit(jax.vmap(run))`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import cart_pole as rig
from benchmarks.peers import paper
from benchmarks.peers.identify import Identify

jax.config.update("jax_enable_x64", True)


def _batched(run, shape):
    compiled = jax.jit(jax.vmap(run, in_axes=(0, None))).lower(np.ones(shape), np.float64(1)).compile()
    return lambda members, rtol: np.asarray(compiled(np.asarray(members), np.float64(rtol)))


def _solve(field, start, end, first_step, y0, rtol, **options):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: field(t, y)),
        diffrax.Tsit5(),
        start,
        end,
        first_step,
        y0,
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol / 100),
        # No gradient is wanted, so the loop needs no checkpoints.
        adjoint=diffrax.ForwardMode(),
        throw=False,
        **options,
    )


def _exploration(frequencies, t, window):
    return paper.AMPLITUDE * jnp.sin(jnp.asarray(frequencies) * t).sum() * (window < paper.EXPLORING_WINDOWS)


def printed(problem, runs):
    """A solve a window, whose dense output is the next window's history."""

    def advance(z, history, window, gain, rtol, max_steps):
        def field(t, z):
            u = paper.printed_input(z, gain, _exploration(paper.PRINTED_FREQUENCIES, t, window))
            if history is None:
                return jnp.stack(paper.printed_field(z, u, z, u, 0.0))
            past = history.evaluate(
                jnp.clip(t - paper.WINDOW, (window - 1) * paper.WINDOW, window * paper.WINDOW)
            )
            exploration = _exploration(paper.PRINTED_FREQUENCIES, t - paper.WINDOW, window - 1)
            return jnp.stack(
                paper.printed_field(z, u, past, paper.printed_input(past, gain, exploration), 1.0)
            )

        solution = _solve(
            field,
            window * paper.WINDOW,
            (window + 1) * paper.WINDOW,
            1e-7 if history is None else paper.WINDOW,
            z,
            rtol,
            saveat=diffrax.SaveAt(t1=True, dense=True),
            max_steps=max_steps,
        )
        return jnp.where(
            solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan
        ), solution.interpolation

    def run(gain, rtol):
        # Only the stiff start needs a long history; carrying one throughout would be many times slower.
        carry = (jnp.array(paper.PRINTED_START), None)
        for window, max_steps in enumerate((256, 256, 16)):
            carry = advance(*carry, jnp.asarray(window), gain, rtol, max_steps)
        windows = jnp.arange(3, round(problem["duration"] / paper.WINDOW))
        (z, _), _ = jax.lax.scan(
            lambda carry, window: (advance(*carry, window, gain, rtol, 16), None), carry, windows
        )
        return jnp.stack([z[10], -z[8], -z[9]])

    return _batched(run, runs)


def published(problem, runs):
    def run(gain, rtol):
        def advance(carry, window):
            x, critic, actor, cost = carry
            start = window * paper.WINDOW

            def control(x, t, window):
                return paper.published_input(
                    x, actor, gain, _exploration(paper.PUBLISHED_FREQUENCIES, t, window)
                )

            def field(t, y):
                return jnp.stack(paper.published_field(y, control(y, t, window)))

            y0 = jnp.concatenate([x, jnp.zeros(2)])
            y = _solve(field, start, start + paper.WINDOW, paper.WINDOW, y0, rtol).ys[0]
            end_u = control(y, start + 2 * paper.WINDOW, window + 2)
            critic, actor = paper.published_update(critic, actor, x, control(x, start, window), y, end_u)
            return (y[:2], jnp.stack(critic), jnp.stack(actor), cost + y[2] + y[3]), None

        first = tuple(map(jnp.asarray, (paper.X0, paper.PUBLISHED_CRITIC0, paper.PUBLISHED_ACTOR0, 0.0)))
        (_, _, actor, cost), _ = jax.lax.scan(
            advance, first, jnp.arange(round(problem["duration"] / paper.WINDOW))
        )
        return jnp.concatenate([cost[None], -actor])

    return _batched(run, runs)


def identify(problem, runs):
    learner = Identify(problem["settings"], jnp)

    def run(gain, rtol):
        def advance(y, window):
            start, end, K = window * learner.window, (window + 1) * learner.window, learner.gain(window)
            return _solve(lambda t, y: learner.field(t, y, K, gain, window), start, end, None, y, rtol).ys[
                0
            ], None

        return learner.answer(
            jax.lax.scan(advance, jnp.asarray(learner.first), jnp.arange(learner.windows))[0]
        )

    return _batched(run, runs)


def cart_pole(problem, runs):
    def run(x0, rtol):
        def advance(y, _):
            force, end = rig.regulator(y[:4], jnp), rig.SAMPLE_TIME
            return _solve(lambda t, y: rig.field(y, force, jnp), 0.0, end, end, y, rtol).ys[0], None

        samples = round(problem["duration"] / rig.SAMPLE_TIME)
        return jax.lax.scan(advance, jnp.append(x0, 0.0), length=samples)[0][4:]

    return _batched(run, (runs, 4))
