"""The control barrier function QP, of any relative degree.

Ames, Xu, Grizzle and Tabuada, IEEE Transactions on Automatic Control 62, 2017; Xiao and Belta, CDC 2019.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sqjax import AbstractFilter, Known, PlantModel, Situation, tools, when_due

State = Float[Array, " n"]
Input = Float[Array, " m"]

# By default the rate is that of the optimal loop, in 1 / tau, and at most this much a sample.
_RATE, _MOST_A_SAMPLE = 5.0, 0.25
# Past the first degree it also limits speeds, so it is at least this many times the prior's fastest unstable
# pole. A lower one forbids the very motion that catches a falling pendulum.
_OVER_GROWTH = 4.0
# Each derivative doubles the work, so this many are tried where the numbers are traced and cannot tell.
_UNTOLD_DEGREE = 4
# Whether u appears is tried at so many drawn states. It could vanish at one by chance.
_PROBES = 6
# A state that rests against a constraint nears h = 0 for ever. It is held off by this much, where a run would
# count it as touching.
_CLEARANCE = 4e-9
# The noise is allowed for up to this many standard deviations.
_SIGMAS = 4.0
# A violation weighs as an input this many times as large. So an input past that size counts as infeasible.
_PENALTY = 1e4
# Up to this many inputs, each corner of the bounds on a is a row of the QP. Past that, a diamond round them.
_CORNERS_UP_TO = 4


class Conditions(NamedTuple):
    """For each constraint of degree r: psi_r(base + v) >= b + a'v - a_error'|v|, on every plant allowed."""

    a: Float[Array, "constraints m"]
    a_error: Float[Array, "constraints m"] | None
    b: Float[Array, " constraints"]
    below: Float[Array, " constraints"]  # the least psi_(r-1)
    is_inside: Bool[Array, ""]  # whether every psi_k with k < r is positive


class CBF(AbstractFilter):
    """The input nearest to the learner's, in the norm of R, that keeps each last psi positive.

        psi_0 = h,    psi_(k+1) = d psi_k / dt + rate psi_k,    up to the first, psi_r, that depends on u
        u = argmin (u - nominal)'R(u - nominal)    subject to    psi_r >= 0  and  the input's limits

    The condition is kept for every plant within the model's bounds, and for the stated disturbance and noise.
    Where no input meets it, the violations are made least, and the time counts as unproven.

    Attributes:
        rate: The key `safety.rate`.
        degree: The most derivatives to take. It is found from the loop's numbers, unless they are traced:
            then it is at most 4 by default.
    """

    needs_plant_model: ClassVar[bool] = True
    default_rtol: ClassVar[float] = 1e-9  # the input has a corner wherever a constraint starts to bind

    rate: Float[Array, ""] = tools.number_field()
    degree: int | None = eqx.field(static=True, default=None, kw_only=True)
    # Of each constraint: 0 if it does not depend on the state, and one too many if u never appears.
    degrees: Array | None = eqx.field(default=None, kw_only=True, repr=False)
    # Whether no plant within the bounds has a lower one.
    keeps_degrees: Array | None = eqx.field(default=None, kw_only=True, repr=False)

    def default_fields(self, known: Known) -> dict[str, Any]:
        hold = 0.0 if known.rig.sample_time is None else known.rig.sample_time
        rate = _RATE / known.rig.time_scale
        if known.prior is not None and known.prior.A is not None:
            growth = jnp.max(tools.eigenvalues(known.prior.A).real)
            growth *= jnp.any(relative_degrees(known, known.plant_model, 1) > 1)
            # Whole doublings have no slope, as the eigenvalues have none.
            doublings = jnp.ceil(
                jnp.log2(jnp.maximum(_OVER_GROWTH * growth / jax.lax.stop_gradient(rate), 1))
            )
            rate *= 2**doublings
        return {"rate": 1 / jnp.maximum(1 / rate, hold / _MOST_A_SAMPLE)}

    def prepared(self, known: Known) -> Self:
        model, most = known.plant_model, self.degree or min(len(known.B), _UNTOLD_DEGREE)
        shares = np.random.RandomState(0).uniform(0.3, 1, len(model.parameters)).astype(known.B.dtype)
        degrees = least = relative_degrees(known, model.at(model.parameters + shares * model.spread), most)
        if len(model.parameters) and known.prior is not None and known.prior.A is not None:
            guessed = relative_degrees(known, model, most)
            degrees = jnp.where(guessed > most, least, guessed)
        return dataclasses.replace(
            self, degree=most, degrees=degrees, keeps_degrees=jnp.all(degrees == least)
        )

    def init(self, known: Known) -> Bool[Array, ""]:
        """The state is whether the last step was proven."""
        return jnp.array(False)

    def is_proven(self, state: Bool[Array, ""]) -> Bool[Array, ""]:
        return state

    def correction(
        self, known: Known, state: Bool[Array, ""], now: Situation, nominal: Input
    ) -> tuple[Input, Bool[Array, ""]]:
        """With exact states, an exact model and no hold, this is one QP.

        Otherwise that one only gives a base input. Bounds are tightest there, so the QP is solved twice more,
        with the bounds taken about the last answer.
        """
        model, rig = now.belief.plant_model, known.rig
        assert model is not None and self.keeps_degrees is not None
        push = rig.load if rig.disturbance is None else rig.disturbance
        spreads = (model.spread if model.is_bounded and len(model.spread) else None), push

        def solve(is_refined: Array | bool, change: Input) -> tuple[Input, Array, Array]:
            base = nominal + change if rig.limits is None else jnp.clip(nominal + change, *rig.limits)
            conditions = functools.partial(
                self._conditions, known, now, base, jax.tree.map(lambda one: is_refined * one, spreads)
            )
            if now.hold is None:
                found = conditions(now.t, now.x)
            else:
                found = self._over_a_hold(conditions, model, now, base, is_refined)
            return *_nearest(known, self.rate, nominal, base, *_rows(found)), found.is_inside

        if now.hold is None and all(spread is None for spread in spreads):
            change, is_feasible, is_inside = solve(False, 0 * nominal)
        else:
            start = 0 * nominal, jnp.array(False), jnp.array(False)
            change, is_feasible, is_inside = jax.lax.fori_loop(
                0, 3, lambda k, last: solve(k > 0, last[0]), start
            )
        # A proven step leaves every psi_k positive, whatever the next reading says.
        return change, is_feasible & (state | is_inside) & self.keeps_degrees & model.is_bounded

    def _over_a_hold(
        self,
        conditions: Callable[[Array, State], Conditions],
        model: PlantModel,
        now: Situation,
        base: Input,
        looks_ahead: Array | bool,
    ) -> Conditions:
        """The conditions now, and psi_r >= -exp(-rate T) psi_(r-1)(now) / T at the end of the hold T.

        If psi_r falls evenly over the hold, that leaves psi_(r-1) at least half of its room. It binds only
        where the input would otherwise use up more.
        """
        assert now.hold is not None
        T, ahead = now.hold.time, looks_ahead * now.hold.time
        states = jnp.stack([now.x, _runge_kutta(model, now.t, now.x, base, ahead)])
        both = jax.vmap(conditions)(jnp.stack([now.t, now.t + ahead]), states)
        room = jnp.exp(-self.rate * T) * jnp.maximum(both.below[0], 0) / T
        rows = both.a, both.a_error, jnp.stack([both.b[0], both.b[1] + room]), both.below
        a, a_error, b, below = jax.tree.map(lambda one: jnp.concatenate([*one]), rows)
        return Conditions(a, a_error, b, below, both.is_inside[0])

    def _conditions(
        self, known: Known, now: Situation, base: Input, spreads: tuple[Array | None, ...], t: Array, x: State
    ) -> Conditions:
        """`spreads` bound the error of the model's parameters, and the disturbance."""
        model, most = now.belief.plant_model, self.degree
        assert model is not None and most is not None and self.degrees is not None
        orders, degrees = np.arange(most)[:, None], jnp.clip(self.degrees, 1, most)
        clearance = max(_CLEARANCE, 200 * float(jnp.finfo(x.dtype).eps))

        def terms(x: State, parameters: Array, push: State) -> tuple[Array, Array, Array]:
            """psi_r at the base input, its slope in u, and each psi_k before it."""
            psi = functools.partial(_chain, known, model.at(parameters), self.rate, clearance, push, most)

            def last(u: Input) -> tuple[Array, Array]:
                before, after = psi(t, x, u)
                return jnp.sum(jnp.where(orders == degrees - 1, after, 0), axis=0), before

            b, slope, before = jax.linearize(last, base, has_aux=True)
            return b, jax.vmap(slope, out_axes=1)(jnp.eye(len(base))), before

        # In these bounds each derivative meets a disturbance of its own, as it must if that varies.
        centre = model.parameters, jnp.zeros_like(x)
        box = [
            (c, c) if spread is None else (c - spread, c + spread)
            for c, spread in zip(centre, spreads, strict=True)
        ]
        (b, a, before), (_, a_high, _) = tools.bounds_over(functools.partial(terms, x), *box)
        a_error = None if a is a_high else (a_high - a) / 2

        if (x_error := _state_error(known, now)) is not None:
            slopes = jax.jacfwd(lambda e: terms(x + x_error @ e, *centre)[::2])(jnp.zeros_like(x))
            b, before = (
                one - tools.root(jnp.sum(slope**2, -1))
                for one, slope in zip((b, before), slopes, strict=True)
            )
        # Where the state rests against a constraint, the solver's error is within the clearance.
        is_inside = jnp.all((before > -clearance * (2 * self.rate) ** orders) | (orders >= degrees))
        below = jnp.sum(jnp.where(orders == degrees - 1, before, 0), axis=0)
        return Conditions((a + a_high) / 2, a_error, b, below, is_inside)


def relative_degrees(known: Known, model: PlantModel, most: int) -> Float[Array, " constraints"]:
    """How often each h is differentiated until u appears anywhere; `most` + 1 if that is not enough."""
    (n, m), size, tau = known.B.shape, known.rig.size, known.rig.time_scale

    def probe(draw: Array) -> tuple[Array, Array]:
        t, x, u = known.rig.duration * (draw[0] + 1) / 2, size * draw[1:], jnp.zeros(m)
        gradients = (
            jax.jacfwd(lambda x: _chain(known, model, 1 / tau, 0.0, 0 * x, most, t, x, u)[0])(x) * size
        )
        g = jax.jacfwd(model.rate, 2)(t, x, u) / size[:, None]
        # A coupling within the square root of the round-off is what is left of an exact zero.
        round_off = jnp.finfo(x.dtype).eps * jnp.sum(gradients**2, -1, keepdims=True) * jnp.sum(g**2, axis=0)
        return jnp.any((gradients @ g) ** 2 > round_off, axis=-1), jnp.any(gradients[0] != 0, axis=-1)

    draws = jnp.asarray(np.random.RandomState(0).uniform(-1, 1, (_PROBES, n + 1)), size.dtype)
    appears, has_state = (jnp.any(found, axis=0) for found in jax.vmap(probe)(draws))
    before = jnp.sum(np.tri(most, dtype=size.dtype) @ appears.astype(size.dtype) == 0, axis=0)
    return jnp.where(has_state, before + 1, 0).astype(size.dtype)


def _chain(
    known: Known,
    model: PlantModel,
    rate: Array,
    clearance: float,
    push: State,
    count: int,
    t: Array,
    x: State,
    u: Input,
) -> tuple[Float[Array, "count constraints"], Float[Array, "count constraints"]]:
    """The first `count` of the psi_k with no input; and from each, psi_(k+1) under the input u."""
    safe_set = known.rig.safe_set
    assert safe_set is not None

    def psi(t: Array, x: State) -> Array:
        if count == 1:
            return -safe_set.at(t).exits(x)[None] - clearance
        before, after = _chain(known, model, rate, clearance, push, count - 1, t, x, jnp.zeros_like(u))
        return jnp.concatenate([before, after[-1:]])

    values, slopes = jax.jvp(psi, (t, x), (jnp.ones_like(t), model.rate(t, x, u) + push))
    return values, slopes + rate * values


def _state_error(known: Known, now: Situation) -> Float[Array, "n n"] | None:
    """E, for which the true state is x + Ee with |e| <= 1."""
    if now.belief.model is not None:
        return now.belief.model.x_error
    return None if known.rig.noise is None else jnp.diag(_SIGMAS * known.rig.noise)


def _runge_kutta(model: PlantModel, t: Array, x: State, u: Input, T: Array) -> State:
    first = model.rate(t, x, u)
    second = model.rate(t + T / 2, x + T / 2 * first, u)
    return x + T * (first + 4 * second + model.rate(t + T, x + T * (2 * second - first), u)) / 6


def _rows(conditions: Conditions) -> tuple[Float[Array, "rows m"], Float[Array, " rows"]]:
    """a and b of b + a'v >= 0, with a row for each corner of the bounds on a."""
    a, a_error, b, *_ = conditions
    if a_error is None:
        return a, b
    m = a.shape[1]
    corners = (
        [*itertools.product((-1, 1), repeat=m)] if m <= _CORNERS_UP_TO else m * np.r_[np.eye(m), -np.eye(m)]
    )
    corners = np.asarray(corners, a.dtype)
    return (a + corners[:, None] * a_error).reshape(-1, m), jnp.tile(b, len(corners))


def _nearest(
    known: Known,
    rate: Array,
    nominal: Input,
    base: Input,
    a: Float[Array, "rows m"],
    b: Float[Array, " rows"],
) -> tuple[Input, Bool[Array, ""]]:
    """The least change of `nominal` for which b + a'(u - base) >= 0, and whether there is one.

    It is found as the shortest y in u = nominal + Ty, where T'RT is a multiple of the identity.
    """
    (M, R), size, m = (known.cost.M, known.cost.R), known.rig.size, len(base)
    T = tools.solve_upper(tools.cholesky(R).T, jnp.eye(m))
    # At |y| = 1 the input is as dear as the state, or carries the state across its size in 1 / rate.
    reach = jnp.sum((known.B @ T / size[:, None]) ** 2)
    T *= tools.root(jnp.abs(jnp.diag(M)) @ size**2 + tools.divide(rate**2, reach) + nominal @ R @ nominal)

    def scaled(G: Array, room: Array) -> tuple[Array, Array]:
        per_size = tools.divide(1, tools.root(jnp.sum(G**2, axis=1) + room**2))
        return G * per_size[:, None], room * per_size

    G, room = scaled(-a @ T, b + a @ (nominal - base))
    slack = -jnp.eye(len(room)) / _PENALTY
    if (limits := known.rig.limits) is not None:
        sides = jnp.concatenate([limits.upper - nominal, nominal - limits.lower])
        is_limit = jnp.isfinite(sides)
        more = scaled(jnp.vstack([T, -T]) * is_limit[:, None], jnp.where(is_limit, sides, 1))
        G, room = jnp.vstack([G, more[0]]), jnp.append(room, more[1])
        slack = jnp.pad(slack, ((0, 2 * m), (0, 0)))

    y = tools.least_distance(G.T, room)
    is_feasible = jnp.all(G @ y - room < jnp.finfo(y.dtype).eps ** 0.5) & (y @ y < _PENALTY**2 / 4)
    y = when_due(~is_feasible, lambda: tools.least_distance(jnp.hstack([G, slack]).T, room)[:m], y)
    return T @ y, is_feasible
