"""The predictive safety filter.

It follows Wabersich and Zeilinger (Automatica 129, 2021): an input is passed only with a plan that keeps
every limit from then on, and the last such plan is the fallback. At each sample:

1. If the terminal set of the last proof still holds the state under the learner's input, that input passes.
2. Otherwise `search` solves a constrained LQR for the central plant (`plan`), bounds every other plant in a
   tube about that path (`tube`), and tightens the limits by the tube until the two agree.
3. If that fails, the last proven plan goes on (`fallback`). With none left, the step is unproven.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from sqjax._control.filters.base import AbstractFilter
from sqjax._control.filters.predictive.fallback import Fallback, choose, no_fallback
from sqjax._control.filters.predictive.problem import HOLDS, Limits, PlantSet
from sqjax._control.filters.predictive.search import Setup
from sqjax._control.known import Known, prior_error, prior_generators, prior_model
from sqjax._control.scales import hold_time
from sqjax._control.situation import Input, Model, Situation
from sqjax._errors import InputError
from sqjax._numerics.algebra import divide, eigenvalues, frozen, highest, norm, root, select, solve
from sqjax._numerics.ties import reaches, tie
from sqjax._plant.fields import optional
from sqjax._plant.sets import Box, Polytope

# By default the plan lasts this many time constants of the slowest mode of the closed loop; but no unstable
# or oscillating mode of the plant turns by more than this many radians in a hold. After the first, 3% of
# the error is left for the terminal set. The second gives 14 holds a period.
_TIME_CONSTANTS, _TURN = 3.5, 0.45
# A mode that is damped more than this does not count as oscillating: it has no resonant peak.
_WELL_DAMPED = 0.7
# Every state costs at least this share of the dearest, so that the plan leaves no mode adrift.
_LEAST_WEIGHT = 1e-6
# A nonlinearity shows in the observer's misfit only a sample late. Until then, at the state's scale, it is
# taken to be this share of each rate's terms: twice what cos(0.2) takes from the input of a pendulum.
_BEND = 0.04


class PredictiveState(NamedTuple):
    fallback: Fallback
    has_begun: Bool[Array, ""]


class Predictive(AbstractFilter):
    """The least change of input that leaves a plan which is safe for every plant that is still possible.

    Those are the prior's at the first sample, and then the observer's once it knows better.
    """

    needs_model: ClassVar[bool] = True

    horizon: Float[Array, ""] = optional()

    def init(self, known: Known) -> PredictiveState:
        return PredictiveState(no_fallback(_limits(known, _units(known))), jnp.array(False))

    def is_proven(self, state: PredictiveState) -> Bool[Array, ""]:
        return state.fallback.is_valid

    def correction(
        self, known: Known, state: PredictiveState, now: Situation, nominal: Input
    ) -> tuple[Input, PredictiveState]:
        n, units, h = len(now.x), _units(known), known.rig.sample_time
        assert now.belief.model is not None and h is not None
        stride = jnp.maximum(jnp.floor(jax.lax.stop_gradient(self.horizon / (HOLDS * h)) + 1e-3), 1)
        design = Setup(_limits(known, units), _weights(known, units), h, stride)
        plants = _plants(known, units, now.belief.model, now.x, first=~state.has_begun)
        target = jnp.zeros_like(units) if now.target is None else jnp.concatenate(now.target)
        change, fallback = choose(design, state.fallback, plants, nominal / units[n:], target / units)
        return change * units[n:], PredictiveState(fallback, jnp.array(True))

    def default_fields(self, known: Known) -> dict[str, Any]:
        h, known = hold_time(known), frozen(known)
        n, units = len(known.B), _units(known)
        A, B, _ = jnp.split(_scaled(prior_model(known), units), [n, len(units)], axis=1)

        def slowest(W: Array) -> Array:
            # The closed loop's poles are the stable eigenvalues of the Hamiltonian.
            hamiltonian = jnp.block([[A, -B @ solve(W[n:, n:], B.T)], [-W[:n, :n], -A.T]])
            return jnp.min(jnp.abs(eigenvalues(hamiltonian).real))

        poles = eigenvalues(A)
        fastest = jnp.max(jnp.where(~reaches(-poles.real, _WELL_DAMPED * jnp.abs(poles)), jnp.abs(poles), 0))
        rate = jnp.maximum(
            jnp.min(jax.vmap(slowest)(_weights(known, units))) / _TIME_CONSTANTS, fastest / (HOLDS * _TURN)
        )
        longest = known.rig.duration
        samples = jnp.floor(
            jax.lax.stop_gradient((1 + tie(rate)) / (jnp.maximum(rate, 1 / longest) * HOLDS * h))
        )
        return {"horizon": HOLDS * h * jnp.maximum(samples, 1)}


def _units(known: Known) -> Float[Array, " size"]:
    """A scale for each state and input.

    An input's is its nearer limit, unless that is more than both the cost and the plant's own rates call for.
    """
    scale, cost, rig = known.scale, known.cost, known.rig
    A = prior_model(known)[:, : len(scale)] * scale / scale[:, None]
    by_plant = divide(norm(A) + 1 / rig.time_scale, root(jnp.sum((known.B / scale[:, None]) ** 2, axis=0)))
    inputs = jnp.maximum(by_plant, root(jnp.sum(jnp.abs(jnp.diag(cost.M)) * scale**2) / jnp.diag(cost.R)))
    if rig.limits is not None:
        inputs = jnp.minimum(inputs, jnp.minimum(-rig.limits.lower, rig.limits.upper))
    return jnp.concatenate([scale, jnp.where(inputs > 0, inputs, 1)])


def _scaled(model: Float[Array, "*count n columns"], units: Array) -> Float[Array, "*count n columns"]:
    return model * jnp.append(units, 1) / units[: model.shape[-2], None]


def _limits(known: Known, units: Array) -> Limits:
    (n, m), safe_set, inputs = known.B.shape, known.rig.safe_set, known.rig.limits
    on_inputs = jnp.zeros((2, m)) if inputs is None else _reciprocals(inputs.lower, inputs.upper) * units[n:]
    if isinstance(safe_set, Box):
        return Limits(
            jnp.eye(n), jnp.hstack([_reciprocals(safe_set.lower, safe_set.upper) * units[:n], on_inputs])
        )
    if not isinstance(safe_set, Polytope):
        raise InputError('safety.kind = "predictive" guards a box or a polytope')
    F = safe_set.normals * units[:n]
    on_faces = jnp.pad(jnp.ones((1, len(F))), ((0, 1), (n, 0)))
    return Limits(jnp.vstack([jnp.eye(n), F]), jnp.hstack([on_faces, on_inputs]))


def _reciprocals(lower: Array, upper: Array) -> Float[Array, "2 k"]:
    return jnp.stack([1 / upper, -1 / lower])


def _weights(known: Known, units: Array) -> Float[Array, "2 size size"]:
    """The cost's, and those of Bryson's rule, whose gain keeps errors small against the limits."""
    (n, m), M, R = known.B.shape, known.cost.M, known.cost.R
    W = jnp.block([[M, jnp.zeros((n, m))], [jnp.zeros((m, n)), R]]) * units * units[:, None]
    least = _LEAST_WEIGHT * jnp.diag((jnp.arange(n + m) < n).astype(W.dtype))
    return jnp.stack([W / highest(jnp.diag(W)) + least, jnp.eye(n + m)])


def _plants(known: Known, units: Array, model: Model, x: Array, *, first: Array) -> PlantSet:
    n, rig = len(x), known.rig
    stated = sum((bound for bound in (rig.load, rig.disturbance) if bound is not None), jnp.zeros(n))
    learnt = PlantSet(
        centre=_scaled(jnp.column_stack([model.A, model.B, model.offset]), units),
        directions=_scaled(model.directions, units),
        boxed=jnp.zeros(len(model.directions), bool),
        disturbance=jnp.maximum(stated, model.misfit) / units[:n],
        x=x / units[:n],
        x_error=model.x_error / units[:n, None],
        bend=_BEND * jnp.any(jnp.hstack([prior_error(known)[:, :-1], known.B]) != 0, axis=1),
    )
    prior = learnt._replace(
        centre=_scaled(prior_model(known), units),
        directions=_scaled(prior_generators(known), units),
        boxed=~learnt.boxed,
    )
    before, now = prior.entry_bounds, learnt.entry_bounds
    is_tighter = jnp.sum(before[:, :-1]) < jnp.sum(now[:, :-1])
    is_refuted = jnp.any(jnp.abs(learnt.centre - prior.centre) > before + now + 1e-6 * jnp.abs(prior.centre))
    return select(first | (is_tighter & ~is_refuted), prior, learnt)
