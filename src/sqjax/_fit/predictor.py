"""The Kalman predictor of a log, and its derivatives.

    x⁺ = Φ(x, u, θ) + Ψw,    y = Cx + v,    w ~ N(0, diag q²),    v ~ N(0, diag r²)
    x̂⁺ = Φ(x̂, u, θ),    P⁺ = FPFᵀ + Ψ diag q² Ψᵀ,    F = ∂Φ/∂x

Φ is the plant under the held input, and Ψ the response to a held rate. Both are exact for a plant that is
affine in x and u. For any other, Φ is by Runge-Kutta steps and the filter is the extended one. The sensors
update it one after another, so each gives a scalar innovation e of variance s, and an empty cell is skipped.
An input that is k + f samples late has its value of k + 1 rows before for the share f of a sample, and then
that of k rows before. Φ follows both pieces, so it is exact and continuous in the dead time.
The predictor is stable where the plant is not, and uses only the past, so feedback does not bias it (Ljung,
System Identification, 2nd edition, sections 7.4 and 13.4).
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sqjax._fit.samples import Samples
from sqjax._fit.unknowns import RateForm, Unknowns
from sqjax._nonlinear.filippov import relaxed_rate
from sqjax._nonlinear.signs import count_signs, with_signs
from sqjax._numerics.algebra import dot, symmetric
from sqjax._numerics.hold import hold_integral
from sqjax._numerics.kalman import measurement_update
from sqjax._xla.compilation import arrays_of, compiled
from sqjax._xla.vectorised import product

# Rows go through the filter this many at a time, so neither its code nor its memory depends on a log.
_CHUNK = 512
# Dry friction takes about one step to stop the plant, so a sample has at least this many.
_STEPS_WITH_SIGNS = 16
Arrays = dict[str, Any]
Stepper = tuple[Callable[..., Any], Any]  # the step, and its first memory


class Slices(NamedTuple):
    """Where each kind of number lies in the vector that is fitted. The noises are logarithms."""

    plant: slice
    delay: slice  # of each input, in samples
    process: slice
    sensor: slice
    filled_input: int  # the factor on the standard deviation of an input that was filled in

    @classmethod
    def of(cls, count: int, n: int, m: int, p: int) -> "Slices":
        a, b, c, d = itertools.accumulate((count, m, n, p))
        return cls(slice(0, a), slice(a, b), slice(b, c), slice(c, d), d)

    @property
    def rig(self) -> slice:
        """The plant's numbers and the dead times, which are what gets bounds."""
        return slice(0, self.delay.stop)


class Innovations(NamedTuple):
    """Of some rows. An empty cell has e = 0 and s = 1. Slopes have the fitted numbers on their last axis."""

    e: Float[np.ndarray, "rows p"]
    s: Float[np.ndarray, "rows p"]
    before: Float[np.ndarray, "rows n"]  # the predicted state
    after: Float[np.ndarray, "rows n"]  # the state, once the row's sensors are used
    variance: Float[np.ndarray, "rows n"]  # of that state's entries
    is_lost: Bool[np.ndarray, " rows"]  # the equations had no value on the way to the next row
    e_slopes: np.ndarray | None = None
    s_slopes: np.ndarray | None = None

    @property
    def z(self) -> Float[np.ndarray, "rows p"]:
        return self.e / np.sqrt(self.s)

    @property
    def costs(self) -> Float[np.ndarray, " rows"]:
        return np.sum(self.z**2 + np.log(self.s), axis=1) / 2


class Predictor(NamedTuple):
    unknowns: Unknowns
    samples: Samples
    starts: Float[np.ndarray, "records n"]  # the mean of each record's first state, before any sensor is read
    start_spread: Float[np.ndarray, " n"]  # and its standard deviation
    sample_time: float  # at which q is stated
    substeps: int = 1
    varies_delay: bool = False  # else a whole number of samples saves the pieces' work, and has no slope

    @property
    def slices(self) -> Slices:
        p, n = self.unknowns.C.shape
        return Slices.of(len(self.unknowns.places), n, self.samples.u.shape[1], p)

    def run(self, values: np.ndarray) -> Innovations:
        chunks = [chunk[:-2] for _, chunk in self.chunks(values, slopes=False)]
        return Innovations(*map(np.concatenate, zip(*chunks, strict=True)))

    def chunks(self, values: np.ndarray, *, slopes: bool) -> Iterator[tuple[slice, Innovations]]:
        unknowns, samples, n = self.unknowns, self.samples, len(self.start_spread)
        fixed = {name: getattr(unknowns, name) for name in ("coefficients", "places", "C", "point")}
        fixed |= {key: np.asarray(getattr(self, key)) for key in ("start_spread", "sample_time", "substeps")}
        shares, lags = np.modf(values[self.slices.delay])
        lags, order = lags.astype(int), np.argsort(shares)
        pieces = 1 + len(lags) * bool(shares.any() or (slopes and self.varies_delay))
        fixed |= {"lags": lags, "order": order, "rank": np.argsort(order), "pieces": np.asarray(pieces)}
        state: Any = {"x": np.zeros(n), "P": np.zeros((n, n))}
        if slopes:
            state = state, {name: np.zeros((len(values), *part.shape)) for name, part in state.items()}
        record, kernels = np.cumsum(samples.is_first) - 1, unknowns.kernels
        for first in range(0, len(samples.t), _CHUNK):
            rows = slice(first, min(first + _CHUNK, len(samples.t)))
            chunk = {name: getattr(samples, name)[rows] for name in _READ}
            chunk["u"], chunk["u_variance"] = samples.earlier_inputs(rows, lags)
            chunk["older"], chunk["older_variance"] = samples.earlier_inputs(rows, lags + 1)
            chunk["start"], count = self.starts[record[rows]], rows.stop - first
            if count < _CHUNK:
                chunk = {name: part[np.minimum(np.arange(_CHUNK), count - 1)] for name, part in chunk.items()}
            arguments = unknowns.form, fixed, chunk, values, state
            with jax.enable_x64(True):
                if slopes not in kernels:
                    kernels[slopes] = _compiled(_with_slopes if slopes else _filter, *arguments)
                found = kernels[slopes](*arrays_of(*arguments))
            state = (found["state"], found["state_slopes"]) if slopes else found["state"]
            parts = [np.asarray(found["rows"][name])[:count] for name in Innovations._fields[:-2]]
            yield rows, Innovations(*parts, *(np.asarray(found[name])[:count] for name in "es" if slopes))


_READ = ("t", "step", "y", "is_first")


def _compiled(function: Callable[..., Arrays], form: RateForm, *arguments: Any) -> Callable[..., Arrays]:
    return compiled(function, form, *arguments, keep=form.model is None or not form.model.is_code)


def _with_slopes(
    form: RateForm, fixed: Arrays, rows: Arrays, values: Array, both: tuple[Arrays, Arrays]
) -> Arrays:
    def along(direction: Array, state_slope: Arrays) -> tuple[Arrays, Arrays]:
        return jax.jvp(
            lambda *at: _filter(form, fixed, rows, *at), (values, both[0]), (direction, state_slope)
        )

    found, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(values)), both[1])
    found |= {name: jnp.moveaxis(slopes["rows"][name], 0, -1) for name in "es"}
    return found | {"state_slopes": slopes["state"]}


def _filter(form: RateForm, fixed: Arrays, rows: Arrays, values: Array, state: Arrays) -> Arrays:
    C, n = fixed["C"], len(state["x"])
    at = Slices.of(len(fixed["places"]), n, len(fixed["lags"]), len(C))
    coefficients = fixed["coefficients"].at[fixed["places"]].set(values[at.plant])
    process, sensor, filled_input = (jnp.exp(2 * values[part]) for part in at[2:])
    shares = values[at.delay] - fixed["lags"]

    def rate(t: Array, x: Array, u: Array) -> Array:
        return form.rate(t, x, u, coefficients, fixed["point"], jnp)

    prepare = _exact_hold if form.is_affine else _runge_kutta
    advance, memory = prepare(rate, process * fixed["sample_time"], shares, fixed)

    def is_lost(x: Array, P: Array) -> Array:
        return jnp.array(False) if form.is_affine else ~jnp.isfinite(jnp.sum(x) + jnp.sum(P))

    def step(carried: tuple[Array, Array, Any], row: Arrays) -> tuple[tuple[Array, Array, Any], Arrays]:
        # An estimate may leave the equations' domain, as a level near 0 under a root does. A reading then
        # starts the filter afresh, at the price of a wide s. A free simulation has none, and stays NaN.
        is_first = row["is_first"] | (is_lost(*carried[:2]) & jnp.isfinite(row["y"]).any())
        x = before = jnp.where(is_first, row["start"], carried[0])
        P = jnp.where(is_first, jnp.diag(fixed["start_spread"] ** 2), carried[1])
        errors, variances = [], []
        for c, y, r in zip(C, row["y"], sensor, strict=True):
            x, P, e, s = measurement_update(x, P, c, y, r, seen=jnp.isfinite(y), joseph=True)
            errors.append(e)
            variances.append(s)
        found = {"e": jnp.stack(errors), "s": jnp.stack(variances), "before": before, "after": x}
        found["variance"] = jnp.sum(P * jnp.eye(n), axis=1)
        x, F, G, Q, memory = advance(carried[2], row["t"], row["step"], x, row["u"], row["older"])
        u_variance = (1 - shares) ** 2 * row["u_variance"] + shares**2 * row["older_variance"]
        P = product(product(F, P), F.T) + Q + product(G * (filled_input * u_variance), G.T)
        return (x, symmetric(P), memory), found | {"is_lost": is_lost(x, P)}

    (x, P, _), found = jax.lax.scan(step, (state["x"], state["P"], memory), rows)
    return {"state": {"x": x, "P": P}, "rows": found}


def _exact_hold(rate: Callable[..., Array], intensity: Array, shares: Array, fixed: Arrays) -> Stepper:
    """The step as (x⁺, ∂x⁺/∂x, ∂x⁺/∂u, its noise's covariance). The hold is redone only if h changes."""
    n = len(intensity)
    origin = jnp.zeros(()), jnp.zeros(n), jnp.zeros(len(fixed["point"]) - n)
    (A, B), constant = jax.jacfwd(rate, (1, 2))(*origin), rate(*origin)

    def hold(h: Array) -> tuple[Array, ...]:
        """Over the whole sample, and then over each input's newer piece."""
        lengths = h * jnp.append(1.0, 1 - shares)

        def integrate(at: Array, found: Array) -> Array:
            return jnp.where(
                jnp.arange(len(lengths))[:, None, None] >= at, hold_integral(A, lengths[at]), found
            )

        integrals = jax.lax.fori_loop(0, fixed["pieces"], integrate, jnp.zeros((len(lengths), n, n)))
        Psi, newer = integrals[0], jnp.einsum("jik,kj->ij", integrals[1:], B)
        return h, jnp.eye(n) + Psi @ A, Psi @ B, newer, Psi @ constant, (Psi * intensity / h) @ Psi.T

    def advance(memory: Any, t: Array, h: Array, x: Array, u: Array, older: Array) -> tuple[Any, ...]:
        _, F, G, newer, drift, Q = memory = jax.lax.cond(h == memory[0], lambda: memory, lambda: hold(h))
        return dot(F, x) + dot(newer, u) + dot(G - newer, older) + drift, F, G, Q, memory

    return advance, (-jnp.ones(()), *map(jnp.zeros_like, (A, B, B, constant, A)))


def _runge_kutta(plain: Callable[..., Array], intensity: Array, shares: Array, fixed: Arrays) -> Stepper:
    """Classical steps for the state. The covariance only weighs the errors, so second order serves it."""
    n, count = len(intensity), fixed["substeps"]
    if has_signs := count_signs(plain, n, len(fixed["point"]) - n) > 0:
        count = jnp.maximum(count, _STEPS_WITH_SIGNS)

    ends = jnp.concatenate([jnp.zeros(1), shares[fixed["order"]], jnp.ones(1)])
    last = (len(shares) + 1) * count

    def advance(memory: None, t: Array, h: Array, x: Array, newer: Array, older: Array) -> tuple[Any, ...]:
        eye = jnp.eye(n)

        def sticking(t: Array, x: Array, u: Array) -> Array:
            return relaxed_rate(lambda t, x, signs: with_signs(plain, t, x, u, signs), t, x, h / count)

        rate = sticking if has_signs else plain

        def substep(index: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
            (x, F, Psi, _), (piece, taken) = carried, jnp.divmod(index, count)
            dt, u = (
                h * (ends[piece + 1] - ends[piece]) / count,
                jnp.where(fixed["rank"] < piece, newer, older),
            )
            now = t + h * ends[piece] + taken * dt
            first = rate(now, x, u)
            second = rate(now + dt / 2, x + dt / 2 * first, u)
            third = rate(now + dt / 2, x + dt / 2 * second, u)
            fourth = rate(now + dt, x + dt * third, u)
            A, B = jax.jacfwd(rate, (1, 2))(now + dt / 2, x + dt / 2 * first, u)
            part = dt * (eye + dt / 2 * A)
            flow = eye + product(part, A)
            x = x + dt / 6 * (first + 2 * second + 2 * third + fourth)
            return x, product(flow, F), product(flow, Psi) + part, B

        start = x, eye, 0 * eye, jnp.zeros((n, len(shares)))
        x, F, Psi, B = jax.lax.fori_loop(last - fixed["pieces"] * count, last, substep, start)
        return x, F, product(Psi, B), product(Psi * intensity / h, Psi.T), memory

    return advance, None
