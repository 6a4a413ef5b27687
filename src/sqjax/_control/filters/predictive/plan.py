"""The plans that are proposed: the constrained linear-quadratic regulator of the central plant.

The first input is the learner's plus c(0), and the later ones are u_s - K(z - x_s) + c(k), with K optimal for
the hold. The cost then exceeds the unconstrained optimum by the sum of c'(R + B'PB)c, which is minimised
(Rossiter, Kouvaritakis and Rice, Automatica 34, 1998). c is linear between knots, and keeps its last value
for ever, so the plan also chooses the steady state at which it ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sqjax._control.filters.predictive.hold import HoldBounds
from sqjax._control.filters.predictive.problem import CLEARANCE, HOLDS, Limits, PlantSet
from sqjax._numerics.algebra import greatest, solve
from sqjax._numerics.qp import least_distance
from sqjax._numerics.riccati import discrete_regulator

# The holds at which c is free. They end early, to leave the plan time to settle.
_KNOTS = (0, 1, 2, 3, 4, 5, 7, 9, 12, 16, 22)
# The limits may give way by one amount from each of these holds on, so that a breach that nothing can prevent
# does not excuse a later one.
FAR = 8
_STAGES = (0, 2, FAR)
# With no proof, the margins from FAR on are only a precaution, which is not worth a violent input. Giving
# them up costs as much as a state at this share of its scale.
_PRECAUTION_WEIGHT = 0.2
# An input's limit is a fact, and gives way only this share as far, to keep the problem solvable.
_INPUT_GIVES = 0.01
# The weight of the distance left at the end, which should only bound it, and not draw the plan.
_DISTANCE_WEIGHT = 1e-2
# The regulator looks 2^_DOUBLINGS holds ahead: over ten times the plan, and finite for any model.
_DOUBLINGS = 9


class HeldRegulator(NamedTuple):
    K: Float[Array, "m n"]
    P: Float[Array, "n n"]
    curvature: Float[Array, "m m"]  # R + B'PB


def held_weights(plants: PlantSet, hold: HoldBounds, W: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The mean over a hold of (x, u)'W(x, u), as a form in their first values, by Simpson's rule."""
    AB, eye = plants.centre[:, :-1], jnp.eye(len(W), dtype=W.dtype)
    middle, end = (eye + eye[:, : len(AB)] @ G @ AB for G in (hold.half, hold.whole))
    return (W + 4 * middle.T @ W @ middle + end.T @ W @ end) / 6


def regulator(plants: PlantSet, hold: HoldBounds, W: Float[Array, "k k"]) -> HeldRegulator:
    """The optimal gain for the hold."""
    n, W = len(plants.x), held_weights(plants, hold, W)
    step = hold.whole @ plants.centre[:, :-1]
    A, B = jnp.eye(n, dtype=W.dtype) + step[:, :n], step[:, n:]
    K, P = discrete_regulator(A, B, W, _DOUBLINGS)
    return HeldRegulator(K, P, W[n:, n:] + B.T @ P @ B)


def _blend() -> np.ndarray:
    """c at each hold and at the steady state, in terms of variables whose squares add up as c's do."""
    hats = np.stack([np.interp(np.arange(HOLDS + 1), _KNOTS, unit) for unit in np.eye(len(_KNOTS))], axis=1)
    return hats @ np.linalg.inv(np.linalg.cholesky(hats.T @ hats)).T


def _inverse_root(W: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """T with T'WT = I, by Gram and Schmidt."""
    order = jnp.arange(len(W))

    def orthonormalise(k: Array, T: Array) -> Array:
        column = T[:, k] * (T[:, k] @ W @ T[:, k]) ** -0.5
        rest = T - column[:, None] * jnp.where(order > k, column @ W @ T, 0)
        return jnp.where(order == k, column[:, None], rest)

    return jax.lax.fori_loop(0, len(W), orthonormalise, jnp.eye(len(W), dtype=W.dtype))


def paths(
    plants: PlantSet,
    holds: HoldBounds,
    optimal: HeldRegulator,
    first_share: Float[Array, ""],
    nominal: Float[Array, " m"],
    target: Float[Array, " size"],
) -> Float[Array, "holds columns variables"]:
    """(z, v, 1) at each hold and at the steady state, as a linear map of (1, y).

    `first_share` is the first hold's length over that of the others, and `target` is (x_s, u_s).
    """
    (m, n), dtype = optimal.K.shape, nominal.dtype
    K, blend = optimal.K, jnp.asarray(_blend(), dtype)
    one = jnp.eye(1, 1 + m * len(_KNOTS), dtype=dtype)
    # Over a shorter hold, the input's own cost shrinks in proportion, and its effect's as the square.
    push = holds.whole @ plants.centre[:, n:-1]
    effects = jnp.swapaxes(push, 1, 2) @ optimal.P @ push
    first = first_share * (optimal.curvature - effects[1]) + effects[0]
    roots = jax.vmap(_inverse_root)(jnp.stack([first, optimal.curvature]) / jnp.trace(optimal.P))
    aims = jnp.stack([nominal + K @ plants.x, target[n:] + K @ target[:n]])

    def point(k: Array | int, z: Array) -> Array:
        leg = jnp.minimum(k, 1)
        return jnp.vstack([z, jnp.hstack([aims[leg][:, None], jnp.kron(blend[k], roots[leg])]) - K @ z, one])

    steps = holds.whole @ plants.centre

    def advance(z: Array, k: Array) -> tuple[Array, Array]:
        now = point(k, z)
        return z + steps[jnp.minimum(k, 1)] @ now, now

    last, points = jax.lax.scan(advance, plants.x[:, None] * one, jnp.arange(HOLDS))
    closed = plants.centre[:, :n] - plants.centre[:, n:-1] @ K
    steady = point(HOLDS, solve(-closed, plants.centre @ point(HOLDS, 0 * last)))
    return jnp.concatenate([points, jnp.stack([point(HOLDS, last), steady])])


def limited_values(
    plants: PlantSet, holds: HoldBounds, C: Float[Array, "faces n"], path: Float[Array, "holds columns k"]
) -> Float[Array, "k rows"]:
    """What the limits apply to: Cx at each hold's middle control point and end, u, and both at rest."""
    n, eye = len(plants.x), jnp.eye(path.shape[1], dtype=C.dtype)

    def rows(hold: HoldBounds) -> Array:
        return jnp.vstack(
            [C @ (eye[:n] + G @ plants.centre) for G in (hold.control, hold.whole)] + [eye[n:-1]]
        )

    first, later = jax.vmap(rows)(holds)
    at_rest = jnp.vstack([C @ eye[:n], eye[n:-1]]) @ path[-1]
    middle = (later @ path[1:HOLDS]).reshape(-1, path.shape[2])
    return jnp.vstack([first @ path[0], middle, at_rest]).T


def by_row(
    faces: Float[Array, "2 #holds #points faces"],
    inputs: Float[Array, "2 #holds m"],
    at_rest: Float[Array, "2 limited"],
) -> Float[Array, "2 rows"]:
    """Numbers for the upper and lower limits, in the order of `limited_values`."""
    faces = jnp.broadcast_to(faces, (2, HOLDS, 2, faces.shape[-1])).reshape(2, HOLDS, -1)
    holds = jnp.concatenate([faces, jnp.broadcast_to(inputs, (2, HOLDS, inputs.shape[-1]))], axis=2)
    return jnp.hstack([holds.reshape(2, -1), at_rest])


def propose(
    limits: Limits,
    values: Float[Array, "variables rows"],
    margins: Float[Array, "2 rows"],
    distance: Float[Array, "n variables"],
    growth: Float[Array, "limited n"],
    is_unproven: Bool[Array, ""],
) -> tuple[Float[Array, " variables"], Bool[Array, ""]]:
    """(1, y) for the best plan that keeps its margins, and whether the limits had to give way.

    The plan ends `distance` from its steady state, which uses up `growth @ t` of the room there, for any
    t >= |distance|. The programme's variables are y, t, the share of the far margins that a plan which
    `is_unproven` gives up, and the amounts by which the limits give way.
    """
    (n, size), faces, dtype = distance.shape, len(limits.C), values.dtype
    sides = by_row(limits.sides[:, None, None, :faces], limits.sides[:, None, faces:], limits.sides)
    # Giving way by this share of a limit costs as much as a state at its scale.
    softness = max(1e-4, 1e4 * float(jnp.finfo(dtype).eps))
    gives = _gives(faces, len(growth) - faces).astype(dtype)
    used = jnp.pad(growth.T, ((0, 0), (values.shape[1] - len(growth), 0))) / _DISTANCE_WEIGHT
    spare = jnp.where(is_unproven & (gives[-1] > 0), margins, 0) / _PRECAUTION_WEIGHT
    upper, lower = (
        jnp.vstack([jnp.vstack([sign * values, used, -spare[k]]) * sides[k], -softness * gives])
        for k, sign in enumerate((1, -1))
    )
    own = jnp.eye(n + 1 + len(_STAGES), n + 1, dtype=dtype)
    distance, bound = jnp.where(jnp.any(growth > 0), distance.T, 0), -own[:, :n] / _DISTANCE_WEIGHT
    given_up = jnp.pad(own[:, n:], ((size, 0), (0, 0))) / _PRECAUTION_WEIGHT
    rows, room = [upper, lower], [(1 - margins * sides - 2 * CLEARANCE * gives.any(axis=0)).ravel()]
    if (slew := limits.slew) is not None:
        # Each input less the one before, from the last that was applied to two at rest.
        u, widths = _of_inputs(values, faces), _of_inputs(jnp.where(is_unproven, 0, margins), faces)
        first = jnp.eye(size, 1, dtype=dtype)[..., None] * slew.last
        steps = jnp.diff(jnp.concatenate([first, u, u[:, -1:]], axis=1), axis=1)
        ends, gives = _and_before(*[_of_inputs(used, faces)] * 2), _of_inputs(jnp.asarray(gives), faces)
        gives = jnp.concatenate([gives, gives[:, -1:]], axis=1)
        for k, sign in enumerate((1, -1)):
            parts = jnp.concatenate([sign * steps, ends, 0 * ends[:1]]) * slew.per_step
            rows.append(jnp.concatenate([parts, -softness * gives]).reshape(len(upper), -1))
            taken = _and_before(widths[k], widths[1 - k]) * slew.per_step + 2 * CLEARANCE * gives.any(axis=0)
            room.append(1 - taken.ravel())
    table = jnp.hstack([*rows, given_up, jnp.vstack([distance, bound]), jnp.vstack([-distance, bound])])
    room = jnp.append(jnp.concatenate(room), 1)
    solution = least_distance(table[1:], jnp.pad(room, (0, 2 * n)) - table[0])
    gave_way = jnp.max(solution[-len(_STAGES) :]) * softness > CLEARANCE
    return jnp.concatenate([jnp.ones(1, dtype), solution[: size - 1]]), gave_way


def peaks(bounds: Float[Array, " rows"], faces: int, n: int) -> Float[Array, " size"]:
    """The largest of the `bounds` on each state and input."""
    m = _of_inputs(bounds, faces).shape[-1]
    holds, at_rest = bounds[: -faces - m].reshape(HOLDS, -1), bounds[-faces - m :]
    states = jnp.vstack([holds[:, :n], holds[:, faces : faces + n], at_rest[:n]])
    return jnp.concatenate([greatest(states, 0), greatest(_of_inputs(bounds, faces), 0)])


def _of_inputs(rows: Float[Array, "*count rows"], faces: int) -> Float[Array, "*count holds m"]:
    """Of the rows of `limited_values`, the inputs' at each hold and at rest."""
    m = (rows.shape[-1] - (2 * HOLDS + 1) * faces) // (HOLDS + 1)
    holds = rows[..., : -faces - m].reshape(*rows.shape[:-1], HOLDS, -1)
    return jnp.concatenate([holds[..., -m:], rows[..., None, -m:]], axis=-2)


def _and_before(now: Float[Array, "*count holds m"], before: Float[Array, "*count holds m"]) -> Array:
    """For each change of input, the sum of its two ends' errors. The last change is at rest."""
    return jnp.concatenate([now, now[..., -1:, :]], axis=-2) + jnp.concatenate(
        [0 * before[..., :1, :], before], axis=-2
    )


def _gives(faces: int, m: int) -> np.ndarray:
    """How far each row gives way with each stage's amount. The first input is exact, and does not."""
    shares = np.tile(np.r_[np.ones(2 * faces), np.full(m, _INPUT_GIVES)], (HOLDS + 1, 1))
    shares[0, 2 * faces :] = 0
    stage = np.searchsorted(_STAGES, np.arange(HOLDS + 1), side="right") - 1
    table = shares * (stage == np.arange(len(_STAGES))[:, None])[..., None]
    return np.hstack([table[:, :-1].reshape(len(_STAGES), -1), table[:, -1, faces:]])
