"""The indirect learner: estimate the plant, and steer to the optimal gain of that estimate.

This is certainty equivalence. At the end of each window T, `identification` gives one more equation for
[A B d]. Now and then the model is fitted again, and a bootstrap gives the scatter of its optimal gain K*. If
K* is accepted, the gain closes on it, within `actor_bound`:

    K += (1 - exp(-actor_gain T)) (K* - K),    from K = -actor0'

The learner is always in one of five phases. The fields that tell which are in brackets.

    Phase      Gain                   Windows are taken          It ends when
    starting   the first; if that is  all                        a fit's K* is accepted: converging
    (~usable)  0, a cautious one
    converging K* of the last         all                        the scatter is below the tolerance, or the
    (level>0)  accepted fit                                      exploration's time is up: refining
    refining   the same               those that stand out from  the scatter is at round-off, or no window
    (level=0)                         the noise                  stands out: resting
    resting    the same               none                       the scatter has grown: converging
    relearning K* from before the     all, into new evidence     that evidence refutes the old model, or
    (inherited) alarm                                            betters it: converging

In any phase, equations that contradict the fit raise an alarm: the plant has changed. The evidence is
dropped, the exploration resumes, and relearning begins. Beside an observer there is no alarm, since the
observer widens its own covariance.

The thresholds below are judgements, tried on drawn plants (benchmarks/campaigns) and on the study in
sweeps/noise_and_offsets.py.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sqjax._control import identification
from sqjax._control.identification import Fit, Window
from sqjax._control.known import Known, Observation, has_guess, is_beyond_prior, prior_model
from sqjax._control.learners.base import AbstractLearner, LearnerState
from sqjax._control.observer import CONFIDENCE, estimated_model, start_observer
from sqjax._control.optimum import (
    Gain,
    assess,
    cautious_gain,
    draws_for,
    fair_gain_size,
    first_gain,
    gain_size,
    relative_error,
)
from sqjax._control.probing import Probing, adapt_probing, level_at, start_probing
from sqjax._control.scales import actor_defaults, growth, hold_time
from sqjax._control.situation import Model
from sqjax._numerics.algebra import divide, dot, frozen, norm, resolution, select
from sqjax._numerics.ties import exceeds, has_digits_to_spare, reaches, whole_samples
from sqjax._plant.fields import optional
from sqjax._xla.branching import update_when, when_due

# By default a window is this share of tau, which puts the exploration's fastest sine at 0.75 rad a window.
_WINDOW = 0.025
# The first so many windows are by default this share of that, so that exact states give the gain at once.
_FIRST_WINDOWS, _FIRST_SHARE = 40, 0.05
# The model is fitted again when the evidence has grown by this share, so a long run needs few fits.
_GROWTH = 0.15
# An optimal gain is accepted if it scatters less than this, and stabilises every plant that was drawn. An LQR
# loop bears a loss of half its gain.
_ACCEPTED = 0.4
# Until then, no draw's gain counts for more than this many fair gains. From 1 to 2 it matters little: less
# lets an unstable plant go further, and more lets a wrong gain do more harm.
_CAP = 1.5
# From exact data the scatter is magnified round-off, of which a hundredth shows in the gain. It falls steeply
# from one fit to the next, so the learner waits until it is this small, but for at most so many tau.
_ACCEPTED_IF_EXACT, _LONGEST_WAIT = 0.03, 2.0
# Past this many times its size the state is running away, and a poorer estimate is better than none.
_RUNAWAY = 3.0
# The drift is trusted in full up to the first error, of the gain or of a window's prediction, and not past
# the second. The first is the error at which a run counts as having learnt.
_TRUSTED, _DISTRUSTED = 0.05, 0.1
# Exploration goes on while each fit cuts the error by this factor: on exact data, never under noise.
_STILL_FALLING = 2.0
# An observer's model gets a new gain when it, or its uncertainty, has moved by this share of that
# uncertainty. A smaller move would cost a bootstrap and change little.
_MOVED = 0.2


class Estimate(NamedTuple):
    """The model whose gain is applied, and what the latest evidence says."""

    model: Float[Array, "n width"]  # [A B offset]
    aim: Gain  # its optimal gain, or else the first gain or a cautious one
    P: Float[Array, "n n"]
    usable: Bool[Array, ""]
    optimal: Gain  # the likeliest optimal gain
    scatter: Float[Array, ""]  # its relative error
    inherited: Bool[Array, ""]  # whether all that is from before an alarm, and not refuted since
    fresh: Float[Array, " 2"]  # the scatter by the present evidence alone, at the last fit and the one before
    alarmed: Bool[Array, ""]  # whether there has been an alarm


class Memory(NamedTuple):
    gain: Gain
    estimate: Estimate
    probing: Probing
    trust: Float[Array, ""]
    data: Any  # the windows' `Data`, or the observer's `Model` now and when it was last assessed


class AbstractModelLearner(AbstractLearner):
    """What `identify` and `value-iteration` share: the phases above, on a model's estimate."""

    estimates_drift: ClassVar[bool] = True
    weight_scale: ClassVar[float] = 1.0
    estimates_plant: ClassVar[bool] = True
    adapts_exploration: ClassVar[bool] = True
    stiff_weights: ClassVar[bool] = False
    # The default of `exploration.allowance`. The level rises by doublings, so on average half of it is spent.
    allowance: ClassVar[float] = 0.3

    window: Float[Array, ""] = optional()
    first_window: Float[Array, ""] = optional()
    actor_gain: Float[Array, ""] = optional()
    forgetting: Float[Array, ""] = optional()
    actor0: Array = optional()
    actor_bound: Float[Array, ""] = optional()

    def default_fields(self, known: Known) -> dict[str, Any]:
        first, hold = self.actor0, hold_time(known)
        if has_guess(known) and first is None:
            first = -first_gain(known).T
            first = first if self.actor_bound is None else _within(first, self.actor_bound)
        window = jnp.maximum(_WINDOW * known.rig.time_scale, hold) if self.window is None else self.window
        # A stated window holds from the start. Over a short time, a disturbance would look like a mode.
        short = _FIRST_SHARE if self.window is None and known.rig.disturbance is None else 1.0
        first_window = jnp.maximum(short * window, jnp.minimum(hold, window))
        # The gain then closes on its aim by 40% in each of the first windows.
        actor_gain = 0.5 / (first_window if self.first_window is None else self.first_window)
        rates = {"actor_gain": actor_gain, "forgetting": 0.0}
        if known.rig.sample_time is not None:
            # Windows are whole samples, so they have no slope. The rate, which follows them, has.
            h, both = known.rig.sample_time, jnp.stack([window, first_window])
            window, first_window = jax.lax.stop_gradient(h * whole_samples(both, h))
        return {**actor_defaults(known, first), **rates, "window": window, "first_window": first_window}

    @property
    def period(self) -> Float[Array, ""]:
        return self.window

    @property
    def first_periods(self) -> tuple[Array, Array]:
        return self.first_window, jnp.int32(_FIRST_WINDOWS)

    def gain(self, known: Known, state: LearnerState) -> Gain:
        return state.memory.gain

    def trust(self, state: LearnerState) -> Float[Array, ""]:
        return state.memory.trust

    def drift(
        self, known: Known, state: LearnerState, W: Float[Array, "n n"], x: Float[Array, " n"]
    ) -> Float[Array, ""]:
        model = state.memory.estimate.model
        return 2 * dot(dot(W, x), dot(model[:, : len(x)], x) + model[:, -1])

    def report(self, known: Known, state: LearnerState) -> dict[str, Array]:
        (n, m), estimate = known.B.shape, state.memory.estimate
        return {
            "gain_error_estimate": estimated_error(known, state.memory),
            "a_estimate": estimate.model[:, :n],
            "b_estimate": estimate.model[:, n : n + m],
            "offset_estimate": estimate.model[:, -1],
            "value_matrix": estimate.P,
        }

    def plant_estimate(self, known: Known, state: LearnerState) -> tuple[Array, Array]:
        return state.memory.estimate.model, state.memory.estimate.usable | has_guess(known)

    def exploration_level(self, state: LearnerState) -> Array:
        return state.memory.probing.level

    def explains_data(self, known: Known, state: LearnerState) -> Bool[Array, ""]:
        """Whether there is no sign that the model lacks something."""
        return state.memory.trust >= 1

    def _first_memory(self, known: Known, data: Any) -> Memory:
        n, gain, no = len(known.B), -self.actor0.T, jnp.array(False)
        estimate = Estimate(
            prior_model(known), gain, jnp.zeros((n, n)), no, gain, jnp.ones(()), no, jnp.ones(2), no
        )
        return Memory(gain, estimate, start_probing(n), jnp.zeros(()), data)

    def _learn(
        self, known: Known, memory: Memory, window: Window, now: Observation, elapsed: Array
    ) -> tuple[Memory, Bool[Array, ""], Bool[Array, ""]]:
        """Close a window. Also tell whether it refuted the fit, and whether it stood out from the noise."""
        estimate, (n, m), T = memory.estimate, known.B.shape, self.window
        data, row, white, span = identification.close_window(known, memory.data, window, now, elapsed, T)
        missed = norm(row[-n:] - dot(data.fit.theta, row[:-n]))
        surprise = divide(missed, norm(row[-n:]) + _TRUSTED * norm(row[:n]) / T)
        data, alarm = identification.has_changed(data, row, white, span, T)
        data = update_when(alarm, lambda data: identification.forget_all(known, data), data)
        estimate = select(
            alarm, estimate._replace(inherited=estimate.usable, fresh=jnp.ones(2), alarmed=alarm), estimate
        )

        level = level_at(known, memory.probing, now.t - elapsed / 2)
        stands_out = identification.is_informative(data, white)
        wanted = ~alarm & ((level > 0) | (stands_out & (open_error(estimate) > round_off_error(T))))
        # Nothing is forgotten while nothing replaces it.
        keep = jnp.exp(-jnp.where(level > 0, self.forgetting, 0) * elapsed)
        data = update_when(
            wanted,
            lambda data: identification.take(known, data, white, now, elapsed, span, level, keep),
            data,
        )

        # A fit needs an equation for each of n + m + 1 unknowns, and two for the noise. Forgetting may hold
        # the count below that, so twice the time for them will also do.
        enough = (data.evidence.rows > n + m + 2.5) | exceeds(data.unfitted, 2 * (n + m + 3) * T)
        due = enough & exceeds(data.unfitted, jnp.where(wanted, _GROWTH * data.span, 0))

        def refit() -> tuple[Fit, Estimate]:
            fit, model, errors, refuted = identification.refit(known, data, estimate.model, T)
            model, errors = jnp.where(due, model, prior_model(known)), jnp.where(due, errors, 0)
            is_early = ~reaches(data.span, _LONGEST_WAIT * known.rig.time_scale)
            can_wait = is_early & identification.is_exact(fit, T) & has_digits_to_spare(T)
            # A delay or a dead zone can put a first fit far outside the prior, and yet make it look sure.
            can_wait |= is_early & is_beyond_prior(known, model)
            new = _consider(
                known,
                memory._replace(estimate=estimate),
                now,
                model,
                errors,
                first_size=gain_size(known, self.actor0.T),
                refuted=refuted,
                vouched=~due,
                can_wait=can_wait,
            )
            of_prior = data.fit, new._replace(scatter=jnp.ones(()), fresh=jnp.ones(2))
            return select(due, (fit, new), of_prior)

        # The prior's own gain is worked out at the end of the first window.
        first = has_guess(known) & ~reaches(now.t, 1.5 * elapsed)
        fit, estimate = when_due(due | first, refit, (data.fit, estimate))
        data = data._replace(fit=fit, unfitted=jnp.where(due, 0, data.unfitted))
        trust = jnp.minimum(_trust(surprise), _trust_in_steps(estimate.fresh[0]))
        return memory._replace(estimate=estimate, data=data, trust=trust), alarm, stands_out

    def _approach(self, gain: Gain, aim: Gain, elapsed: Array) -> Gain:
        return gain - jnp.expm1(-self.actor_gain * elapsed) * (_within(aim, self.actor_bound) - gain)


class Identify(AbstractModelLearner):
    """The default learner: it estimates [A B offset], and steers to that model's optimal gain.

    The arguments are the keys of `[learner]` for the kind "identify".
    """

    def init(self, known: Known) -> LearnerState:
        window, data = identification.start(known)
        return LearnerState(window, self._first_memory(known, data))

    def rate(self, known: Known, state: LearnerState, now: Observation, past: Observation | None) -> Window:
        return identification.window_rate(known, state.weights, now)

    def begin(self, known: Known, state: LearnerState, now: Observation) -> LearnerState:
        memory = state.memory._replace(data=identification.open_window(known, state.memory.data, now))
        return LearnerState(jax.tree.map(jnp.zeros_like, state.weights), memory)

    def update(self, known: Known, state: LearnerState, now: Observation, elapsed: Array) -> LearnerState:
        memory, alarm, _ = self._learn(known, state.memory, state.weights, now, elapsed)
        memory = memory._replace(gain=self._approach(memory.gain, memory.estimate.aim, elapsed))
        return state._replace(
            memory=steer_exploration(known, memory, now, open_error(memory.estimate), alarm)
        )

    def report(self, known: Known, state: LearnerState) -> dict[str, Array]:
        excitation = identification.excitation(known, state.memory.data)
        return {**super().report(known, state), "excitation": excitation}

    def plant_error(self, known: Known, state: LearnerState) -> Array:
        return identification.error_bound(known, state.memory.data.fit, state.memory.estimate.model)

    def explains_data(self, known: Known, state: LearnerState) -> Bool[Array, ""]:
        is_noise = identification.leaves_only_noise(known, state.memory.data.fit, self.window)
        return super().explains_data(known, state) | (is_noise & ~state.memory.estimate.alarmed)

    def is_contradicted(self, known: Known, state: LearnerState) -> Array | bool:
        fit, used = (
            identification.from_scaled(known, state.memory.data.fit.theta),
            state.memory.estimate.model,
        )
        return has_guess(known) and is_beyond_prior(known, fit) & ~is_beyond_prior(known, used)

    def beside_observer(self) -> "ObservedIdentify":
        return ObservedIdentify(**{one.name: getattr(self, one.name) for one in dataclasses.fields(self)})


class ObservedIdentify(AbstractModelLearner):
    """Beside an observer, the model is the observer's."""

    def init(self, known: Known) -> LearnerState:
        model = estimated_model(known, start_observer(known))
        return LearnerState(None, self._first_memory(known, (model, jnp.zeros(()))))

    def update(self, known: Known, state: LearnerState, now: Observation, elapsed: Array) -> LearnerState:
        memory, (model, assessed) = state.memory, state.memory.data
        theta, directions = jnp.column_stack(model[:3]), model.directions / CONFIDENCE
        doubt = norm(identification.to_scaled(known, directions)[..., :-1])
        moved = norm(identification.to_scaled(known, theta - memory.estimate.model)[:, :-1]) + jnp.abs(
            doubt - assessed
        )

        def reassess() -> tuple[Estimate, Array]:
            draws = np.random.RandomState(0).standard_normal((draws_for(len(theta)), len(directions)))
            errors = jnp.tensordot(draws.astype(theta.dtype), frozen(directions), 1)
            first_size = gain_size(known, self.actor0.T)
            return _consider(
                known, memory, now, theta, errors, first_size=first_size, refuted=True, vouched=True
            ), doubt

        due = (moved > _MOVED * assessed) | ~memory.estimate.usable
        estimate, assessed = when_due(due, reassess, (memory.estimate, assessed))
        gain = self._approach(memory.gain, estimate.aim, elapsed)
        memory = Memory(gain, estimate, memory.probing, _trust_in_steps(estimate.scatter), (model, assessed))
        return state._replace(
            memory=steer_exploration(known, memory, now, estimate.scatter, jnp.array(False))
        )

    def take_estimate(self, state: LearnerState, model: Model) -> LearnerState:
        return state._replace(memory=state.memory._replace(data=(model, state.memory.data[1])))


def steer_exploration(known: Known, memory: Memory, now: Observation, error: Array, alarm: Array) -> Memory:
    return memory._replace(probing=adapt_probing(known, memory.probing, now, error, alarm))


def unsettled(fresh: Float[Array, " 2"]) -> Float[Array, ""]:
    """The latest error; or, while that is still falling fast, the one before."""
    falling = (fresh[1] > _STILL_FALLING * fresh[0]) & (fresh[0] > round_off_error(fresh))
    return jnp.where(falling, jnp.maximum(fresh[1], _TRUSTED), fresh[0])


def open_error(estimate: Estimate) -> Float[Array, ""]:
    """What is left to learn. A model from an older file has no evidence, and is taken as it is."""
    return jnp.where(estimate.inherited & ~estimate.alarmed, estimate.scatter, unsettled(estimate.fresh))


def estimated_error(known: Known, memory: Memory) -> Float[Array, ""]:
    """How far the gain is from the likeliest optimum, plus how far that may be from the true one."""
    known, gain, estimate = frozen((known, memory.gain, memory.estimate))
    # After an alarm, an old model is only as sure as the new evidence makes it.
    unconfirmed = jnp.where(estimate.alarmed & estimate.inherited, estimate.fresh[0], 0)
    return relative_error(known, gain, estimate.optimal) + jnp.maximum(estimate.scatter, unconfirmed)


def _consider(
    known: Known,
    memory: Memory,
    now: Observation,
    model: Array,
    errors: Array,
    *,
    first_size: Array,
    refuted: Any,
    vouched: Any,
    can_wait: Any = False,
) -> Estimate:
    """The estimate after a fit, which may have `refuted` the old, or be `vouched` for by the prior.

    The gain of a vague model can be huge, and wreck a plant that needs none. So if there is no gain yet, or
    it fails, a `cautious_gain` stands in. Its cap rises with the state's cost, so that an unstable plant is
    still caught. A learner that `can_wait` applies no such gain.
    """
    old = memory.estimate
    best, gains, scatter, stable, stable_now = assess(known, model, errors, memory.gain)
    good = (scatter < jnp.where(can_wait, _ACCEPTED_IF_EXACT, _ACCEPTED)) & jnp.all(stable)
    is_lost = ~jnp.any(stable_now)
    accepted = stable[0] & (vouched | good | (is_lost & cost_runs_away(known, now.x)))
    held = jnp.where(old.usable, gain_size(known, old.aim), first_size)
    cap = jnp.maximum(held, _CAP * fair_gain_size(known) * growth(known, now.x))
    stopgap = stable[0] & ~jnp.asarray(can_wait) & (is_lost | (held == 0))
    # Two estimates differ if they are twice their errors apart.
    differs = relative_error(*frozen((known, old.optimal, best.K))) > 2 * (scatter + old.scatter)
    stands = old.inherited & ~jnp.asarray(refuted) & ~(accepted & (differs | (scatter < old.scatter)))
    scatter = jnp.where(stable[0], scatter, 1)
    new = select(
        accepted,
        Estimate(model, *best, jnp.array(True), *old[4:]),
        old._replace(aim=jnp.where(stopgap, cautious_gain(known, gains, cap), old.aim)),
    )
    new = new._replace(
        optimal=jnp.where(stable[0], best.K, new.aim), scatter=scatter, inherited=jnp.array(False)
    )
    return select(stands, old, new)._replace(fresh=jnp.stack([scatter, old.fresh[0]]))


def cost_runs_away(known: Known, x: Float[Array, " n"]) -> Bool[Array, ""]:
    """Whether a learner must stop waiting."""
    return exceeds(growth(known, x), _RUNAWAY**2)


def round_off_error(like: Array) -> float:
    """A gain error that no more data could better: 2e-10 in float64."""
    return resolution(like) ** 0.7


def _trust(error: Array) -> Float[Array, ""]:
    return jnp.clip((_DISTRUSTED - error) / (_DISTRUSTED - _TRUSTED), 0, 1)


def _trust_in_steps(scatter: Array) -> Float[Array, ""]:
    """The scatter is not differentiated, so the trust must have no slope in it either."""
    return jnp.floor(4 * _trust(scatter)) / 4


def _within(gain: Array, bound: Array) -> Array:
    return gain * bound / jnp.maximum(norm(gain), bound)
