"""What the predictive filter is told. States and inputs are deviations from the operating point."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._numerics.algebra import divide, root, solve

# The holds of a plan. The first lasts one sample, and each of the others `stride` samples. The tube's work
# grows as their square. The number is part of a saved controller's format.
HOLDS = 40
# A proof leaves this share of each limit for round-off, and a proposal twice as much.
CLEARANCE = 1e-4
# A row of B counts as scaled if no more than this share of its error lies across it. Both bounds hold, so
# this only picks the one that is likely to be tighter.
_ACROSS = 0.25
# A fallback that acts on an estimate allows for this many times its present error, which may yet grow.
_GROWTH = 1.25


class Slew(NamedTuple):
    """A limit on the input's change from one sample to the next."""

    per_step: Float[Array, " m"]  # its reciprocal
    last: Float[Array, " m"]  # the input that the next one follows


class Limits(NamedTuple):
    """Two-sided limits on Cx and on u, each as its reciprocal, so that a free side is zero.

    The first rows of C are the identity.
    """

    C: Float[Array, "faces n"]
    sides: Float[Array, "2 faces+m"]  # for the upper limits and the lower, both positive
    slew: Slew | None = None


class Lateness(NamedTuple):
    """The error of predicting the state across an actuator's delay and lag, as `lead` derives it."""

    per_peak: Float[Array, "n columns"]  # it is at most this times the recent peaks of (|x|, |u|, 1)
    peak: Float[Array, " size"]  # those so far
    start_error: Float[Array, "n n"]  # `x_error`, with that at present
    allowed: Float[Array, " n"]  # what a proof takes it to be from now on

    def within(self, peak: Float[Array, " size"]) -> Float[Array, " n"]:
        """Its bound, if from now on the state and the input stay within `peak`."""
        return self.per_peak @ jnp.append(jnp.maximum(peak, self.peak), 1)


class Measured(NamedTuple):
    """The state as one reading gives it, with no model. Its error is new at each sample, and never grows."""

    x: Float[Array, " n"]
    noise: Float[Array, "n n"]  # a factor of that error's covariance, times the deviations to allow for
    is_whole: Bool[Array, ""]  # whether one reading does give the state


class PlantSet(NamedTuple):
    """The plants dx/dt = T (x, u, 1) + w that a plan must suit, and what is known of the state.

    T is `centre` plus a constant combination of the `directions`. The weights of those that are `boxed` lie
    in the unit box, and the others in the unit ball. The state is `x + x_error e`, with |e| <= 1.
    """

    centre: Float[Array, "n columns"]
    directions: Float[Array, "count n columns"]
    boxed: Bool[Array, " count"]
    disturbance: Float[Array, " n"]  # |w| is at most this
    x: Float[Array, " n"]
    x_error: Float[Array, "n n"]
    # Beyond the proof, room is left for one sample in which each rate errs by this share of its terms.
    bend: Float[Array, " n"]
    measured: Measured | None = None
    lateness: Lateness | None = None
    x_is_boxed: Bool[Array, ""] | None = None  # whether it is each entry of e that is within 1

    def reach(self, errors: Float[Array, "*rows n"]) -> Float[Array, "*rows"]:
        """The most that `errors @ e` can be."""
        if self.x_is_boxed is None:
            return lengths(errors)
        return jnp.where(self.x_is_boxed, jnp.sum(jnp.abs(errors), axis=-1), lengths(errors))

    @property
    def start_error(self) -> Float[Array, "n n"]:
        return self.x_error if self.lateness is None else self.lateness.start_error

    @property
    def fed_back(self) -> Float[Array, " n"]:
        """What a fallback acts on: the reading if that gives the state, and otherwise the estimate."""
        return self.x if self.measured is None else jnp.where(self.measured.is_whole, self.measured.x, self.x)

    def input_errors(self, K: Float[Array, "m n"]) -> tuple[Float[Array, "m n"], Float[Array, " m"]]:
        """The error in K `fed_back`: a factor of its white part, and a bound on the rest."""
        rest = self.reach(K @ self.x_error)
        if self.measured is None:
            return 0 * K, rest
        is_whole = self.measured.is_whole
        return jnp.where(is_whole, K @ self.measured.noise, 0), jnp.where(is_whole, 0, rest)

    def allowed_errors(self, K: Float[Array, "m n"]) -> tuple[Float[Array, "m n"], Float[Array, " m"]]:
        """What a proof takes `input_errors` to be from now on."""
        white, rest = self.input_errors(K)
        return white, _GROWTH * rest + (0 if self.lateness is None else jnp.abs(K) @ self.lateness.allowed)

    def extent(self, effects: Float[Array, "*rows count"]) -> Float[Array, "*rows"]:
        """The most that the directions can do together, given what each does alone."""
        return jnp.sum(jnp.where(self.boxed, jnp.abs(effects), 0), axis=-1) + lengths(
            jnp.where(self.boxed, 0, effects)
        )

    @property
    def entry_bounds(self) -> Float[Array, "n columns"]:
        return self.extent(jnp.moveaxis(self.directions, 0, -1))

    def rate_bounds(self) -> tuple[Float[Array, "mixes m"], Float[Array, "n terms"]]:
        """V and D for which any departure from the centre has |T (x, u, 1)| <= D (|x|, |Vu|, 1).

        V begins with the identity. An uncertain mass scales a whole row of B, and so errs only as far as that
        row's own mix of the inputs acts. With several inputs, V therefore goes on with the rows of B.
        """
        n, bounds = len(self.x), self.entry_bounds
        B, errors = self.centre[:, n:-1], jnp.moveaxis(self.directions[..., n:-1], 0, -1)
        eye = jnp.eye(B.shape[1], dtype=B.dtype)
        if len(eye) == 1:
            return eye, bounds
        along = divide(jnp.sum(errors * B[..., None], axis=1), jnp.sum(B**2, axis=1, keepdims=True))
        across = self.extent(errors - B[..., None] * along[:, None])
        is_scaled = jnp.sum(across, axis=1) < _ACROSS * jnp.sum(bounds[:, n:-1], axis=1)
        on_inputs = jnp.where(is_scaled[:, None], across, bounds[:, n:-1])
        on_mixes = jnp.diag(jnp.where(is_scaled, self.extent(along), 0))
        return jnp.vstack([eye, B]), jnp.hstack([bounds[:, :n], on_inputs, on_mixes, bounds[:, -1:]])


def lengths(rows: Float[Array, "*rows count"]) -> Float[Array, "*rows"]:
    return root(jnp.sum(rows**2, axis=-1))


def outer_sum(one: Float[Array, "n n"], other: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Each ellipsoid one / a + other / (1 - a) holds their sum. This is the one of least trace."""
    first, second = root(jnp.trace(one)), root(jnp.trace(other))
    return (first + second) * (divide(one, first) + divide(other, second))


def geometric_sum(gain: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Bool[Array, ""]]:
    """I + G + G^2 + ... for G >= 0, and whether it converges. If it does not, I stands in."""
    eye = jnp.eye(len(gain), dtype=gain.dtype)
    inverse = solve(eye - gain, eye)
    # A positive v with Gv < v proves that the spectral radius is below one.
    v = jnp.sum(inverse, axis=1)
    converges = jnp.all((v > 0) & (gain @ v < v))
    return jnp.where(converges, jnp.abs(inverse), eye), converges
