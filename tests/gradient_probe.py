"""Forward mode, reverse mode and finite differences of the public `simulate`, from one compiled function."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import sqjax

FIGURES = ("cost", "peak_input", "min_margin", "gain_error")
# The last two stand at the ends of their ranges here, where a central difference means nothing.
_SWITCHES = ("simulation.rtol", "simulation.atol", "exploration.tolerance", "exploration.boost")
PAPER_PLANT = {
    "plant": {"A": [[0, 1], [1.6, 2.8]], "B": [0, 1], "x0": [0.6, 0.5]},
    "cost": {"M": [[1, 0.2], [0.2, 1.5]], "R": 0.1},
    "safe_set": {"kind": "ball", "radius": 1.5},
    "safety": {"barrier": "log", "gain": 0.2},
    # No two events coincide, for a finite difference would straddle their change of order.
    "exploration": {"amplitude": 3.0, "frequencies": [3.1, 7.7, 17.3], "until": 0.613},
    "simulation": {"duration": 0.917, "rtol": 1e-11},
}


def quick_jit(function):
    """These runs are short, so it is compiling that takes the time."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def figures(loop):
    summary = sqjax.simulate(loop).summary
    return jnp.stack([getattr(summary, name) for name in FIGURES]), summary.status


def numbers(loop, *, without=()):
    """Every real number of the loop that is a setting, by its path."""
    leaves = {
        _name(path): leaf for path, leaf in jax.tree.leaves_with_path(loop) if eqx.is_inexact_array(leaf)
    }
    return {
        k: np.asarray(v)
        for k, v in leaves.items()
        if k not in (*_SWITCHES, *without) and np.isfinite(v).all()
    }


def with_numbers(loop, values):
    return jax.tree.map_with_path(lambda path, leaf: values.get(_name(path), leaf), loop)


@quick_jit
def both_modes(loop, values, direction, weights):
    """The figures, their derivative along `direction`, and the gradient of their weighted sum."""
    found, push, status = jax.linearize(
        lambda values: figures(with_numbers(loop, values)), values, has_aux=True
    )
    # Finite differences call this for the figures alone, and need not pay for the reverse pass.
    pull, nothing = jax.linear_transpose(push, values), jax.tree.map(jnp.zeros_like, values)
    gradient = jax.lax.cond(jnp.any(weights != 0), lambda: pull(weights)[0], lambda: nothing)
    return found, status, push(direction), gradient


def compare_modes(loop, *, without=(), inert=(), step=1e-5):
    """Move each setting in a random direction. Only those that are `inert` may have no effect."""
    values, generator = numbers(loop, without=without), np.random.default_rng(0)
    still, weights = jax.tree.map(np.zeros_like, values), generator.uniform(0.5, 1.5, len(FIGURES))
    gradient, faults = both_modes(loop, values, still, weights)[3], []
    for name, value in values.items():
        move = generator.uniform(0.5, 1, value.shape) * generator.choice([-1, 1], value.shape)
        move = (move + move.T) / 2 if name.endswith((".M", ".R", ".S")) else move
        move = np.asarray(move * (np.abs(value).max() or 1))
        found, status, forward, _ = both_modes(loop, values, still | {name: move}, 0 * weights)
        assert sqjax.STATUS_NAMES[status] == "ok"
        up, down = (
            both_modes(loop, values | {name: value + h * move}, still, 0 * weights)[0] for h in (step, -step)
        )
        found, forward, central = np.abs(found), np.asarray(forward), np.asarray(up - down) / (2 * step)
        reverse = np.sum(gradient[name] * move)
        if not np.all(np.abs(forward - central) <= 2e-4 * np.abs(central) + 2e-6 * found + 1e-8):
            faults.append(f"{name}: forward mode gives {forward}, central differences {central}")
        if not np.isclose(reverse, weights @ forward, rtol=1e-7, atol=1e-10):
            faults.append(f"{name}: reverse mode gives {reverse}, forward mode {weights @ forward}")
        if name not in inert and not np.abs(forward).max() > 1e-8:
            faults.append(f"{name}: has no effect, so this checks nothing")
    assert not faults, "\n".join(faults)


def gradient_of(loop, figure, *, without=()):
    values = numbers(loop, without=without)
    weights = np.array([name == figure for name in FIGURES], float)
    found, status, forward, gradient = both_modes(loop, values, jax.tree.map(np.ones_like, values), weights)
    return jax.device_get((found, sqjax.STATUS_NAMES[status], forward, gradient))


def _name(path):
    return jax.tree_util.keystr(path, simple=True, separator=".")
