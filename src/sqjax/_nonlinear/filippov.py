"""Filippov's solution of a rate that jumps where some g(t, x) changes sign, as dry friction does at rest.

Off its surface g = 0, a sign keeps its side for a whole step, so that the rate is smooth. On it the state
sticks: the rate is the mix f + Σ jumpⱼ σⱼ of those on either side, with the σ in [-1, 1] for which dg/dt = 0.
A σ that would pass ±1 stays there, and the state breaks away.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._numerics.algebra import divide, dot, greatest, highest, resolution, solve
from sqjax._xla.branching import repeat

SignedRate = Callable[[Array, Array, Array | None], tuple[Array, Array]]
"""From t, x and the signs, to the rate and each g."""

# A step may pass a surface by this many times its tolerance. What is then left is of second order in that.
_OVERSHOOT = 10
# And by what g moves in so many roundings of the time.
_ROUNDINGS = 32


class Contacts(NamedTuple):
    """Constant within a step."""

    sides: Float[Array, " k"]  # -1 or 1, or 0 on the surface
    allowance: Float[Array, " k"]  # how far g may stray from there


class _Motion(NamedTuple):
    rate: Float[Array, " n"]
    signs: Float[Array, " k"]
    sides: Float[Array, " k"]  # with those that break away
    speed: Float[Array, " k"]  # dg/dt
    top_speed: Float[Array, " k"]  # for any σ
    is_held: Bool[Array, " k"]  # on its surface, with σ inside its range
    jumps: Float[Array, "n k"]  # for a surface that several signs share, in the column of the first
    normals: Float[Array, "k n"]
    impulse: Callable[[Array], Array]  # the multiples of the jumps that take a g back to 0 where it is held


def sliding_rate(rate: SignedRate, t: Array, x: Array, contacts: Contacts) -> Float[Array, " n"]:
    return _motion(rate, t, x, contacts.sides).rate


def relaxed_rate(rate: SignedRate, t: Array, x: Array, time: Array) -> Float[Array, " n"]:
    """A continuous rate, for fixed steps. Near a surface that can hold the state, dg/dt = -g / `time`."""
    g = rate(t, x, None)[1]
    is_near = jnp.abs(g) <= time * _motion(rate, t, x, jnp.zeros_like(g)).top_speed
    return _motion(rate, t, x, jnp.where(is_near, 0, jnp.sign(g)), pull=g / time).rate


def overshoots(g: Float[Array, " k"], contacts: Contacts) -> Float[Array, " 2*k"]:
    """How far each g is above and below where its side allows, in allowances."""
    share = divide(g, contacts.allowance)
    return jnp.concatenate(
        [jnp.where(contacts.sides > 0, 0, share), jnp.where(contacts.sides < 0, 0, -share)]
    )


def change_sides(
    rate: SignedRate,
    t: Array,
    x: Array,
    contacts: Contacts,
    *,
    tolerance: Float[Array, " n"],
    last_step: Array,
    duration: Array,
) -> tuple[Float[Array, " n"], Contacts]:
    """After a step: stick, pass or break away, and undo what the old side did since the surface was reached.

    That correction is tiny, but its derivative is the jump that a sensitivity makes at the surface.
    """
    g = rate(t, x, contacts.sides)[1]
    is_near = (contacts.sides * g <= 0) & (jnp.abs(g) <= 2 * contacts.allowance)
    sides = jnp.where(is_near, 0, jnp.sign(g))
    old, new = _motion(rate, t, x, contacts.sides), _motion(rate, t, x, sides)

    has_crossed, ago = is_near & (contacts.sides != 0), divide(g, old.speed)
    ago = jnp.where(has_crossed & (ago > 0), jnp.minimum(ago, 2 * last_step), 0)
    ago = jnp.where(has_crossed, ago, greatest(ago, 0))
    shift = dot(new.jumps, jnp.where(new.is_held, 0, (new.signs - old.signs) * ago))
    shift += dot(new.jumps, new.impulse(g + dot(new.normals, shift)))

    allowance = _OVERSHOOT * dot(jnp.abs(new.normals), tolerance)
    allowance += _ROUNDINGS * jnp.finfo(x.dtype).eps * duration * new.top_speed
    return x + shift, jax.lax.stop_gradient(Contacts(new.sides, allowance))


def _motion(rate: SignedRate, t: Array, x: Array, sides: Array, pull: Array | float = 0.0) -> _Motion:
    by_time, normals = jax.jacfwd(lambda t, x: rate(t, x, sides)[1], (0, 1))(t, x)
    shares = _shared_surfaces(jax.lax.stop_gradient(normals), sides == 0)
    # The rate is only ever read with each sign at ±1, so it need not be linear in them.
    upper = sides + jnp.sum(shares, axis=1)
    rates = jax.vmap(lambda signs: rate(t, x, signs)[0])(jnp.vstack([upper, upper - 2 * shares.T]))
    jumps = jnp.where(jnp.diag(shares) > 0, (rates[0] - rates[1:]).T / 2, 0)
    mean = rates[0] - jnp.sum(jumps, axis=1)
    drift, braking = by_time + dot(normals, mean) + pull, -jnp.sum(normals[:, :, None] * jumps, axis=1)
    top_speed = jnp.abs(drift) + jnp.sum(jnp.abs(braking), axis=1)

    # A surface that the rates on its two sides do not press towards is only passed.
    grip = jax.lax.stop_gradient(jnp.diag(braking))
    grips = grip > resolution(x) * top_speed + jnp.finfo(x.dtype).tiny ** 0.5
    per_grip = divide(1, jnp.where(grips, grip, 0))
    W = jnp.where(grips[:, None], braking * per_grip[:, None], jnp.eye(len(sides), dtype=x.dtype))
    load = jnp.where(grips, drift * per_grip, 2 * jnp.sign(drift) * jnp.diag(shares))
    # W is singular if some surfaces imply another, as v1 = 0 and v2 = 0 do v1 = v2. Any σ then gives the one
    # rate, so W is regularised, and σ refined once.
    slack = float(jnp.finfo(x.dtype).eps) ** 0.5 * (len(sides) > 1)
    W += slack * jnp.eye(len(sides), dtype=x.dtype)
    bounds = _bounds_reached(*jax.lax.stop_gradient((W, load)))
    is_held = grips & (bounds == 0)
    sigma = _solve_free(W, load, is_held, bounds)
    if slack:
        sigma = _solve_free(W, load + slack * sigma, is_held, bounds)

    def impulse(g: Array) -> Array:
        return _solve_free(W, g * per_grip, is_held, jnp.zeros_like(g))

    signs, speed = sides + dot(shares, sigma), drift - dot(braking, sigma)
    return _Motion(
        mean + dot(jumps, sigma),
        signs,
        sides + dot(shares, bounds),
        speed,
        top_speed,
        is_held,
        jumps,
        normals,
        impulse,
    )


def _shared_surfaces(normals: Float[Array, "k n"], is_on: Bool[Array, " k"]) -> Float[Array, "k k"]:
    """The map from σ to the signs. Those of v1 - v2 and of v2 - v1 are one surface, and get the first's σ."""
    unit = divide(normals, highest(jnp.abs(normals).T)[:, None])
    size = resolution(unit) * (jnp.abs(unit) + jnp.abs(unit[:, None]))
    along, against = (jnp.all(jnp.abs(unit - way * unit[:, None]) <= size, axis=2) for way in (1, -1))
    is_same, order = (along | against) & is_on & is_on[:, None], jnp.arange(len(unit))
    is_first = is_same & (order == jnp.argmax(is_same, axis=1)[:, None])
    return jnp.where(is_first, jnp.where(along, 1, -1), 0).astype(unit.dtype)


def _bounds_reached(W: Float[Array, "k k"], load: Float[Array, " k"]) -> Float[Array, " k"]:
    """For σ in [-1, 1], where load - Wσ is 0 or else pushes σ against its bound: that bound, or 0.

    Principal pivoting, which mends the first entry that is wrong at each turn.
    """
    if len(load) == 1:
        return jnp.where(jnp.abs(load) > 1, jnp.sign(load), 0)

    def pivot(both: tuple[Array, Array]) -> tuple[Array, Array]:
        bounds = both[0]
        sigma = _solve_free(W, load, bounds == 0, bounds)
        is_wrong = jnp.where(
            bounds == 0, jnp.abs(sigma) > 1, bounds * (load - dot(W, sigma)) < -resolution(W)
        )
        is_next = is_wrong & (jnp.arange(len(load)) == jnp.argmax(is_wrong))
        return jnp.where(is_next, jnp.where(bounds == 0, jnp.sign(sigma), 0), bounds), jnp.any(is_wrong)

    start = jnp.zeros_like(load), jnp.array(True)
    return repeat(pivot, start, unsettled=lambda both: both[1], most=4 * len(load) ** 2)[0]


def _solve_free(W: Float[Array, "k k"], load: Array, is_free: Array, rest: Array) -> Float[Array, " k"]:
    """Wσ = load in the free rows, and σ = `rest` in the others."""
    if len(load) == 1:
        return jnp.where(is_free, load / W[0], rest)
    rows = jnp.where(is_free[:, None], W, jnp.eye(len(load), dtype=W.dtype))
    return solve(rows, jnp.where(is_free, load, rest)[:, None])[:, 0]
