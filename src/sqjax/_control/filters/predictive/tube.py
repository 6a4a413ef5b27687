"""The tube: bounds on how far any plant of a set can stray from a plan, from now on.

A plan is a path (z, v) of the central plant, and the feedback u = v - K(x - z) at the start of each hold but
the first. After the last hold, (z, v) is a steady state. With T the plant's departure from the central one,
the error e = x - z obeys

    de/dt = Ae + B(u - v) + T (z, v, 1) + T (e, u - v, 0) + w.

T is constant, so the response to the third term is linear in T, and its extent is exact. What the last two
terms add in one hold is bounded entrywise, and carried forward by |O F^k|, where F is the loop's transition
over a hold and O gives the rows that are watched. After the last hold, the same sums run to infinity, and
close by the small-gain theorem in the peak norm (Dahleh and Khammash, Automatica 29, 1993).

The feedback errs too. White noise in it has a Gaussian effect, whose variance is the sum of the squares. The
error of an estimate is not white, and is summed as w is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sqjax._control.filters.predictive.hold import HoldBounds
from sqjax._control.filters.predictive.problem import HOLDS, PlantSet, geometric_sum
from sqjax._numerics.algebra import greatest, highest, root, solve

# The sums run over HOLDS * 2^_SQUARINGS holds, by when the loop must have forgotten all but round-off.
_SQUARINGS = 12
_FORGOTTEN = 1e-12
# Bounds are cut off here, far beyond any limit, so that those of a hopeless loop do not overflow.
_HOPELESS = 1e6


class _Leg(NamedTuple):
    """One hold, as linear maps.

    The rows that are watched are Vu, and Cx at each of the hold's three control points. The causes are bounds
    on their errors, and on T (z, v, 1) + w.
    """

    hold: HoldBounds
    watched: Float[Array, "rows n"]  # of an error in x, under the feedback
    by_input: Float[Array, "rows m"]  # of an error in u
    transition: Float[Array, "n n"]
    pushes: Float[Array, "n count columns"]  # each direction's effect over the hold
    forced: Float[Array, "n causes"]  # bounds the effect of T (e, u - v, 0)
    between: Float[Array, "n causes"]  # bounds the distance of e from its Bézier curve


class _Tube(NamedTuple):
    """What does not depend on the plan."""

    legs: _Leg  # the first hold's and the others', stacked
    kernel: Float[Array, "n rows lags"]  # |O F^k|, after HOLDS zeros
    steady: Float[Array, "holds rows"]  # the effect of the disturbance and the noise, at each hold
    lasting: Float[Array, " rows"]  # and over all time
    settles: Float[Array, "n n"]  # (I - F)^-1
    amplified: Float[Array, "rows causes"]  # what T (e, u - v, 0) adds over all time, itself included
    growth: Float[Array, "faces+m 2*n+m"]
    loop_gain: Float[Array, ""]
    is_stable: Bool[Array, ""]


class Feedback(NamedTuple):
    """A plan: u = `first`, then aims[k] - Kx at the start of hold k, and the last row for ever after."""

    first: Float[Array, " m"]
    aims: Float[Array, "holds m"]
    K: Float[Array, "m n"]
    goal: Float[Array, " n"]  # the centre of the terminal set


class Envelope(NamedTuple):
    """Upper bounds on Cx and u, and on their negatives. The maximum of two envelopes covers both sets."""

    faces: Float[Array, "2 holds 3 faces"]  # at each control point
    inputs: Float[Array, "2 holds m"]
    after: Float[Array, "2 faces+m"]  # the last hold, for ever
    # Under the last feedback, the bounds from any state are `terminal + growth @ d`. The parts of d are the
    # state's distance from the goal, a change of the first input, and any further disturbance.
    terminal: Float[Array, "2 faces+m"]
    growth: Float[Array, "faces+m 2*n+m"]
    loop_gain: Float[Array, ""]  # about that of the loop through T, which must be below one
    is_void: Bool[Array, ""]  # whether the bounds after the last hold prove nothing


def _make_tube(
    plants: PlantSet, holds: HoldBounds, C: Float[Array, "faces n"], K: Float[Array, "m n"]
) -> _Tube:
    (m, n), dtype = K.shape, K.dtype
    eye, (white, misread) = jnp.eye(n, dtype=dtype), plants.allowed_errors(K)
    legs, is_bounded = jax.vmap(_make_leg, (None, 0, None, 0))(plants, holds, C, jnp.stack([0 * K, K]))
    leg = jax.tree.map(lambda both: both[1], legs)

    def respond(power: Array, _: None) -> tuple[Array, Array]:
        return jnp.clip(leg.transition @ power, -_HOPELESS, _HOPELESS), jnp.abs(leg.watched @ power)

    # The responses to an error in x, to one in the input over a hold, and to a reading's noise.
    push, pushed = leg.hold.whole @ plants.centre[:, n:-1], leg.hold.reach @ plants.disturbance
    power, responses = jax.lax.scan(respond, jnp.hstack([eye, push, push @ white]), length=HOLDS)
    causes = jnp.concatenate([pushed, misread])
    each = jnp.vstack([jnp.abs(leg.by_input) @ misread, responses[..., :-n] @ causes])
    variances = jnp.sum(jnp.concatenate([(leg.by_input @ white)[None], responses[..., -n:]]) ** 2, axis=-1)
    # The feedback begins with the second hold. The last row sums them all.
    so_far = jnp.tri(HOLDS + 2, HOLDS + 1, -1, dtype=dtype)
    steady = so_far @ each + root(so_far @ variances)

    def square(_: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, peak, total = sums
        size = jnp.abs(power)
        more = power[:, :n] @ power, jnp.maximum(peak, peak[:, :n] @ size), total + total[:, :n] @ size
        return jax.tree.map(lambda part: jnp.clip(part, -_HOPELESS, _HOPELESS), more)

    power, peak, total = jax.lax.fori_loop(
        0, _SQUARINGS, square, (power, greatest(responses, 0), jnp.sum(responses, axis=0))
    )
    forgets = (jnp.max(jnp.abs(power)) < _FORGOTTEN) & (jnp.max(total) < _HOPELESS)
    loop = leg.forced[:, :-n] @ total[:, :n]
    closure, contracts = geometric_sum(loop)
    amplified = total[:, :n] @ closure @ leg.forced
    peak = jnp.hstack(
        [peak[:, :n], jnp.maximum(peak[:, n:-n], jnp.abs(leg.by_input)), total[:, :n] @ leg.hold.reach]
    )
    later = total - jnp.sum(responses, axis=0)
    return _Tube(
        legs=legs,
        kernel=jnp.pad(jnp.transpose(responses[..., :n]), ((0, 0), (0, 0), (HOLDS, 0))),
        steady=steady[:HOLDS],
        lasting=steady[-1] + later[:, :-n] @ causes + jnp.sum(later[:, -n:], axis=1),
        settles=solve(eye - leg.transition, eye),
        amplified=amplified,
        growth=_for_ever(C, leg, amplified, peak, jnp.eye(n, 2 * n + m, n + m, dtype=dtype)),
        loop_gain=jnp.trace(loop),
        is_stable=jnp.all(is_bounded) & contracts & forgets,
    )


def _make_leg(
    plants: PlantSet, hold: HoldBounds, C: Float[Array, "faces n"], K: Float[Array, "m n"]
) -> tuple[_Leg, Bool[Array, ""]]:
    (m, n), faces = K.shape, len(C)
    AB, (V, D) = plants.centre[:, :-1], plants.rate_bounds()
    state, inputs = jnp.split(jnp.eye(n + m, dtype=K.dtype), [n])
    points = state + jnp.stack([0 * hold.whole, hold.control, hold.whole]) @ AB
    rows = jnp.vstack([V @ inputs, (C @ points).reshape(-1, n + m)])
    closed = jnp.vstack([state[:, :n], -K])

    # Each of these is a bound, as a linear map of the causes.
    causes = np.eye(len(rows) + n, dtype=K.dtype)
    of_u, of_x, rate = causes[: len(V)], causes[len(V) : -n].reshape(3, faces, -1)[:, :n], causes[-n:]
    first, mean = np.vstack([of_x[0], of_u[:m]]), D[:, :-1] @ np.vstack([of_x.mean(axis=0), of_u])
    swing = D[:, :n] @ greatest(jnp.abs(points - jnp.mean(points, axis=0)), 0) @ first
    inverse, contracts = geometric_sum(hold.reach @ D[:, :n])
    between = inverse @ (hold.residual @ jnp.abs(AB) @ first + hold.reach @ (rate + mean + swing))
    leg = _Leg(
        hold=hold,
        watched=rows @ closed,
        by_input=rows[:, n:],
        transition=points[2] @ closed,
        pushes=jnp.einsum("ij,kjl->ikl", hold.whole, plants.directions),
        forced=jnp.abs(hold.whole) @ mean + hold.variation @ swing + hold.reach @ D[:, :n] @ between,
        between=between,
    )
    return leg, contracts & hold.accurate


def _for_ever(
    C: Array, leg: _Leg, amplified: Array, errors: Float[Array, "rows k"], rates: Float[Array, "n k"]
) -> Float[Array, "bounds k"]:
    """Bounds on (Cx, u) at all times, given the causes as they would be without T (e, u - v, 0)."""
    m = leg.by_input.shape[1]
    errors += amplified @ jnp.vstack([errors, rates])
    on_faces = greatest(errors[-3 * len(C) :].reshape(3, len(C), -1), 0)
    return jnp.vstack([on_faces + jnp.abs(C) @ leg.between @ jnp.vstack([errors, rates]), errors[:m]])


def envelope(plants: PlantSet, holds: HoldBounds, C: Float[Array, "faces n"], plan: Feedback) -> Envelope:
    """Where the plants can go under the plan. `holds` is for the first hold and the others, stacked."""
    (m, n), count = plan.K.shape, len(plants.directions)
    tube, (V, D), w = _make_tube(plants, holds, C, plan.K), plants.rate_bounds(), plants.disturbance
    one, states = jnp.ones(1, w.dtype), slice(len(V), len(V) + n)

    def advance(carry: tuple[Array, Array, Array], k: Array) -> tuple[Any, tuple[Array, ...]]:
        z, effects, added = carry
        leg = jax.tree.map(lambda both: both[jnp.minimum(k, 1)], tube.legs)
        hold, v = leg.hold, jnp.where(k == 0, plan.first, plan.aims[k] - plan.K @ z)
        rate = plants.centre @ jnp.concatenate([z, v, one])
        points = jnp.stack([z, z + hold.control @ rate, z + hold.whole @ rate])
        wobble, mean = hold.residual @ jnp.abs(rate), jnp.mean(points, axis=0)

        seen = leg.watched @ effects
        error = plants.extent(seen[:, :count]) + plants.reach(seen[:, count:]) + added[:, k] + tube.steady[k]
        largest = jnp.concatenate([highest(jnp.abs(points)) + wobble, jnp.abs(V @ v), one])
        causes = jnp.concatenate([error, D @ largest + w])
        # The mean of z is in the linear part. What is left of z has no mean, and so has little effect.
        new = leg.forced @ causes + hold.variation @ (D[:, :n] @ highest(jnp.abs(points - mean)))
        new += hold.reach @ (D[:, :n] @ wobble + jnp.where(k == 0, w, 0))
        lagged = jax.lax.dynamic_slice_in_dim(tube.kernel, HOLDS - 1 - k, HOLDS + 1, axis=2)
        added += sum(jnp.minimum(new[i], _HOPELESS) * lagged[i] for i in range(n))
        pushed = jnp.pad(leg.pushes @ jnp.concatenate([mean, v, one]), ((0, 0), (0, n)))
        effects = jnp.clip(leg.transition @ effects + pushed, -_HOPELESS, _HOPELESS)
        end = jnp.clip(points[2], -_HOPELESS, _HOPELESS)
        return (end, effects, added), (points, v, error, wobble + leg.between @ causes)

    start = plants.x, jnp.pad(plants.start_error, ((0, 0), (count, 0))), 0 * tube.kernel[0, :, : HOLDS + 1]
    (z, effects, added), (points, v, errors, between) = jax.lax.scan(advance, start, jnp.arange(HOLDS))
    z_size = jnp.abs(points[:, 0])
    terms = jnp.hstack([z_size, jnp.abs(v)]) @ jnp.abs(plants.centre[:, :-1]).T
    bent = (plants.bend * terms * jnp.minimum(highest(z_size.T), 1)[:, None]) @ holds.reach[0].T
    between = jnp.stack([between, between + bent / 2, between + bent], axis=1)
    faces = errors[:, len(V) :].reshape(HOLDS, 3, -1) + between @ jnp.abs(C).T

    # Each plant has a steady state of its own, and the last bounds are taken about that.
    leg, aim = jax.tree.map(lambda both: both[1], tube.legs), plan.aims[-1]
    x = tube.settles @ leg.hold.whole @ plants.centre[:, n:] @ jnp.concatenate([aim, one])
    steady = jnp.concatenate([x, aim - plan.K @ x, one])
    moved = tube.settles @ (leg.pushes @ steady)
    shift, rates = (
        plants.extent(leg.watched @ moved),
        D @ jnp.abs(jnp.concatenate([x, V @ steady[n:-1], one])) + w,
    )
    rest = _for_ever(C, leg, tube.amplified, (shift + tube.lasting)[:, None], rates[:, None])[:, 0]
    rest = _both_ways(jnp.concatenate([C @ x, steady[n:-1]]), rest)
    left = plants.extent(effects[:, :count] - moved) + plants.reach(effects[:, count:]) + added[states, -1]
    return Envelope(
        faces=_both_ways(points @ C.T, faces),
        inputs=_both_ways(v, errors[:, :m]),
        after=rest + tube.growth[:, :n] @ (jnp.abs(z - x) + left),
        terminal=rest + tube.growth[:, :n] @ (jnp.abs(plan.goal - x) + shift[states]),
        growth=tube.growth,
        loop_gain=tube.loop_gain,
        is_void=~tube.is_stable | ~(jnp.max(jnp.abs(points)) + jnp.max(errors) < _HOPELESS),
    )


def _both_ways(values: Array, errors: Array) -> Array:
    return jnp.stack([errors + values, errors - values])
