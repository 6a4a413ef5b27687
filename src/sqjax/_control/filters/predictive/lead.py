"""Planning for the lead state z of `compensation`, which allows for an actuator's delay d and lag T.

z obeys the plant's equation with an ideal actuator, so the plans and their tubes are as they would be without
one. What is new is the error in z, which is predicted from x through F = exp(Ad)(I + TA). With D the bound on
the model's error, and q the doubt in d plus that in T, it errs by F times the error in x, and by at most

    ((integral of |exp(As)| up to d + T |exp(Ad)|) D + q |F| (|[A B offset]| + D)) peak(|z|, |u|, 1).

The second term is there because a doubt of q puts x off by at most q times the peak of dz/dt.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._control.filters.predictive.hold import HoldBounds, hold_bounds
from sqjax._control.filters.predictive.problem import Lateness, Limits, PlantSet, Slew, outer_sum
from sqjax._control.known import ToldActuator
from sqjax._control.situation import Lead
from sqjax._numerics.algebra import cholesky, greatest, highest, smallest
from sqjax._numerics.ties import tie


class LeadMap(NamedTuple):
    """How z was predicted from x, in the filter's units."""

    x: Float[Array, " n"]
    z: Float[Array, " n"]
    model: Float[Array, "n columns"]  # by which z came from x
    peak: Float[Array, " n+m"]
    hold: HoldBounds  # over the delay
    lag: Float[Array, ""]
    doubt: Float[Array, ""]

    @property
    def past_lag(self) -> Float[Array, "n n"]:
        return jnp.eye(len(self.x)) + self.lag * self.model[:, : len(self.x)]


def lead_map(
    told: ToldActuator, lead: Lead, z: Float[Array, " n"], model: Float[Array, "n columns"], units: Array
) -> LeadMap:
    n, delay, lag = len(z), smallest(told.delay.middle, 0), smallest(told.lag.middle, 0)
    hold, doubt = hold_bounds(model[:, :n], delay), greatest(told.delay.doubt + told.lag.doubt, 0)
    return LeadMap(lead.x / units[:n], z / units[:n], model, lead.peak / units, hold, lag, doubt)


def ahead(plants: PlantSet, by: LeadMap) -> PlantSet:
    """The same plants, with what is known of z in the place of x."""
    n, w, hold = len(by.x), plants.disturbance, by.hold
    D = plants.entry_bounds + jnp.abs(plants.centre - by.model)
    delayed = jnp.eye(n) + hold.whole @ by.model[:, :n]
    F, pushed = delayed @ by.past_lag, (jnp.abs(by.past_lag) + (by.lag + by.doubt) * D[:, :n]) @ w
    rates = (jnp.abs(by.model) + D).at[:, -1].add(pushed)
    E = (hold.reach + by.lag * jnp.abs(delayed)) @ D + by.doubt * jnp.abs(F) @ rates
    E = E.at[:, -1].add(hold.reach @ pushed)

    x_error, peak = F @ plants.x_error, jnp.maximum(by.peak, jnp.pad(jnp.abs(by.z), (0, len(by.peak) - n)))
    size = E @ jnp.append(peak, 1)
    whole_error = cholesky(outer_sum(x_error @ x_error.T, jnp.diag(size * jnp.sum(size))))
    if plants.x_is_boxed is not None:
        whole_error = jnp.where(plants.x_is_boxed, jnp.diag(plants.reach(x_error) + size), whole_error)
    if (measured := plants.measured) is not None:
        measured = measured._replace(x=by.z + F @ (measured.x - by.x), noise=F @ measured.noise)
    return plants._replace(
        x=by.z + F @ (plants.x - by.x),
        x_error=x_error,
        disturbance=pushed,
        measured=measured,
        lateness=Lateness(E, peak, whole_error, jnp.zeros(n)),
    )


def limits_ahead(
    limits: Limits, told: ToldActuator, lead: Lead, disturbance: Float[Array, " n"], units: Array, h: Array
) -> Limits:
    """A disturbance moves x from the average of z, by at most T times itself."""
    n, m = limits.C.shape[1], len(lead.command)
    strays = jnp.pad(highest(told.lag.middle + told.lag.doubt) * jnp.abs(limits.C) @ disturbance, (0, m))
    sides = limits.sides / jnp.maximum(1 - limits.sides * strays, jnp.finfo(h.dtype).eps ** 0.25)
    slew = (
        None if told.rate_limit is None else Slew(units[n:] / (told.rate_limit * h), lead.command / units[n:])
    )
    return Limits(limits.C, sides, slew)


def input_error(told: ToldActuator, lead: Lead, h: Array) -> Float[Array, "2 m"]:
    """Bounds on the error of the delivered input's mean over a sample, and on its departure from that."""
    doubt, samples = told.delay.doubt + told.lag.doubt, told.delay.middle / h
    is_held = (told.lag.middle + doubt == 0) & (jnp.abs(samples - jnp.round(samples)) <= tie(h))
    return jnp.stack([jnp.minimum(doubt / h, 1), ~is_held]) * lead.delivery.swing


def starts_inside(limits: Limits, plants: PlantSet, by: LeadMap) -> Bool[Array, ""]:
    """Whether the limits hold until the first command arrives. `plants` are those `ahead`."""
    n, hold, C = len(by.x), by.hold, limits.C
    A, offset = by.model[:, :n], by.model[:, -1]
    start = by.x + by.lag * (A @ by.x + offset)
    rate = A @ start + offset
    values = jnp.stack([by.x, start, start + hold.control @ rate, start + hold.whole @ rate]) @ C.T
    doubt = plants.reach(C @ plants.start_error) + jnp.abs(C) @ hold.residual @ jnp.abs(rate)
    reached = (jnp.stack([values, -values]) + doubt) * limits.sides[:, None, : len(C)]
    return hold.accurate & jnp.all(reached < 1)
