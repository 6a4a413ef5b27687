"""Model-based reinforcement learning (Kamalapurkar, Walters and Dixon, Automatica 64, 2016).

For dx/dt = f(x, theta) + g(x, theta)u and the running cost r(x, u), with the value V = Wc'phi(x):

    u(x)     = -R^-1 g(x)' grad phi(x)' Wa                     the actor
    omega_i  = grad phi(x_i) (f(x_i) + g(x_i) u(x_i))
    delta_i  = Wc'omega_i + r(x_i, u(x_i))                     the Bellman error
    dWc/dt   = -critic_gain Gamma sum of omega_i delta_i / rho_i
    dWa/dt   = -actor_gain (Wa - Wc)

The x_i are the present state and fixed points round the origin. The model extrapolates the Bellman error to
those, so the trajectory need not visit them. theta is estimated from the trajectory, by least squares.

Gamma is kept at (sum of omega_i omega_i' / rho_i)^-1, where the paper's law for it settles, and the weights
move once a window. The paper starts from weights that stabilise the plant. Here, weights that do not
stabilise the estimate's linear model are replaced by those of its LQR.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sqjax import AbstractLearner, InputError, Known, LearnerState, Observation, PlantModel, tools, when_due

State = Float[Array, " n"]
Input = Float[Array, " m"]
Weights = Float[Array, " weights"]

# By default a window is this share of tau. In one, the critic and the actor go about 60% of their way.
_WINDOW = 0.0125
# There are this many points to each function of the basis, and at least so many.
_POINTS_A_WEIGHT, _FEWEST_POINTS = 6, 32
# The present state counts less and less within this share of the reach.
_NEAR = 0.1
# The windows' equations are summed with a memory of this share of tau, which leaves a sensor's noise in them
# about white. They are taken to err by at least this share of their terms.
_MEMORY, _LEAST_ERROR = 0.2, 1e-5
# Terms below this share of the state's size are lost in the solver's error.
_AT_REST = 1e-3
# The error of linearising in theta does not average out, so it counts this many times.
_LASTING = 2.0
# Exact states make accuracy cheap, so the exploration goes on until it is this many times as good.
_IF_EXACT = 5.0
# A parameter is taken to be within this many standard deviations of its estimate.
_SIGMAS = 6.0
# With no bounds on theta, new weights wait until their doubt is below this.
_ACCEPTED = 0.4


class ParameterFit(NamedTuple):
    """Least squares for theta, in units of its spread from the first guess."""

    opening: State
    filtered: Float[Array, "n p+2"]  # the latest equations, and what their linearisation in theta left out
    table: Float[Array, "p p+1"]  # the triangular factor of all of them, and of the prior
    misfit: Float[Array, " 2"]  # their sum of squared residuals, and their number
    parameters: Float[Array, " p"]
    errors: Float[Array, "p p"]  # times its transpose, the parameters' covariance


class Learnt(NamedTuple):
    critic: Weights
    actor: Weights
    identifier: ParameterFit
    bellman_error: Float[Array, ""]  # its root mean square, as a share of the running cost's
    doubt: Float[Array, ""]  # the same, of what the error in theta may add to it
    probing: tools.Probing


class Extrapolation(NamedTuple):
    """At each point, and over the root of its rho_i."""

    omega: Float[Array, "points weights"]
    omega_errors: Float[Array, "points weights p"]  # as theta's `errors` would move it
    cost: Float[Array, " points"]
    delta: Float[Array, " points"]

    def share_of_cost(self, values: Array) -> Float[Array, ""]:
        return tools.root(jax.lax.stop_gradient(tools.divide(jnp.sum(values**2), self.cost @ self.cost)))


class ActorCritic(AbstractLearner):
    """An actor and a critic for a nonlinear plant that is affine in its input, and whose equations are known.

    The arguments are the keys of `[learner]` for the kind "actor-critic". `basis` is a list of formulas, or a
    function of x. Its value and its tangent at the operating point are taken off.
    """

    needs_plant_model: ClassVar[bool] = True
    estimates_plant: ClassVar[bool] = True
    adapts_exploration: ClassVar[bool] = True
    stiff_weights: ClassVar[bool] = False
    weight_scale: ClassVar[float] = 1.0
    allowance: ClassVar[float] = 0.3

    basis: Callable[[Array], Any] | None = tools.function_field(default=None)
    weights0: Array = tools.number_field()
    critic_gain: Float[Array, ""] = tools.number_field()
    actor_gain: Float[Array, ""] = tools.number_field()
    window: Float[Array, ""] = tools.number_field()
    reach: Array = tools.number_field()

    def default_fields(self, known: Known) -> dict[str, Any]:
        window = tools.whole_window(known, _WINDOW) if self.window is None else self.window
        reach = known.rig.size if self.reach is None else self.reach
        weights, is_admissible = self._weights_of_lqr(known, known.plant_model, reach)
        rates = dict.fromkeys(("critic_gain", "actor_gain"), 1 / window)
        has_guess = known.prior is not None and known.prior.A is not None
        return {**rates, "window": window, "reach": reach, "weights0": (is_admissible & has_guess) * weights}

    @property
    def period(self) -> Float[Array, ""]:
        return self.window

    def init(self, known: Known) -> LearnerState:
        """The weights that flow are the window's integrals, for the identifier."""
        model, n, one = known.plant_model, len(known.B), jnp.ones(())
        p, count = len(model.parameters), len(self._gradients(known, known.scale))
        if self.weights0.shape != (count,):
            raise InputError(
                f"learner.weights0: expected {count} numbers, one for each function of the basis"
            )
        no_data = jnp.zeros(n), jnp.zeros((n, p + 2)), jnp.eye(p, p + 1), jnp.ones(2)
        identifier = ParameterFit(*no_data, model.parameters, jnp.diag(model.spread))
        memory = Learnt(self.weights0, self.weights0, identifier, one, one, tools.start_probing(n))
        return LearnerState(jnp.zeros((n, p + 1)), memory)

    def learnt_plant_model(self, known: Known, state: LearnerState) -> PlantModel:
        identifier = state.memory.identifier
        spread = _SIGMAS * tools.root(jnp.sum(identifier.errors**2, axis=1))
        return known.plant_model.at(identifier.parameters, spread)

    def act(self, known: Known, state: LearnerState, t: Float[Array, ""], x: State) -> Input:
        return self._input(known, self.learnt_plant_model(known, state), state.memory.actor, t, x)

    def _input(self, known: Known, model: PlantModel, actor: Weights, t: Array, x: State) -> Input:
        """For a held input, the actor's law is taken at the state a time T ahead, x + T(f + gu).

        At half a sample, that is the held optimum to second order. Where the loop is faster than the samples
        T nears a whole one, so that the step is at most deadbeat.
        """
        slope, curvature = jax.linearize(lambda x: actor @ self._gradients(known, x), x)
        if (h := known.rig.sample_time) is None or not known.rig.held:
            return _policy(known, model, t, x, slope)
        f, g_times = jax.linearize(lambda u: model.rate(t, x, u), jnp.zeros(known.B.shape[1]))
        g, R = jax.vmap(g_times, out_axes=1)(jnp.eye(known.B.shape[1])), known.cost.R
        stiffness = g.T @ jax.vmap(curvature, 1, 1)(g)
        speed = h * jnp.sum(jnp.diag(stiffness) / jnp.diag(R))
        T = jnp.where(speed > 0, h * (1 - 1 / (2 + speed**2)), 0)
        return -tools.solve(R + T * stiffness, ((slope + T * curvature(f)) @ g)[:, None])[:, 0]

    def _is_admissible(self, known: Known, model: PlantModel, actor: Weights) -> Bool[Array, ""]:
        """Whether the policy stabilises the linear model."""
        law = functools.partial(self._input, known, model, actor, jnp.zeros(()))
        return tools.stabilises(known, _linearised(known, model), -jax.jacfwd(law)(jnp.zeros(len(known.B))))

    def rate(self, known: Known, state: LearnerState, now: Observation, past: Observation | None) -> Array:
        """The model's slopes in theta, and its rate."""
        rate, theta = functools.partial(_rate_in_sizes, known, now), state.memory.identifier.parameters
        return jnp.column_stack([jax.jacfwd(rate)(theta) * known.plant_model.spread, rate(theta)])

    def begin(self, known: Known, state: LearnerState, now: Observation) -> LearnerState:
        identifier = state.memory.identifier._replace(opening=now.x)
        return LearnerState(0 * state.weights, state.memory._replace(identifier=identifier))

    def update(self, known: Known, state: LearnerState, now: Observation, elapsed: Array) -> LearnerState:
        identifier = _identify(known, state.memory.identifier, state.weights, now, elapsed)
        old, model = state.memory._replace(identifier=identifier), known.plant_model.at(identifier.parameters)
        found = self._extrapolate(known, old, now)
        step = _least_squares(found.omega, found.delta)
        critic = old.critic + jnp.expm1(-self.critic_gain * elapsed) * step
        actor = old.actor + jnp.expm1(-self.actor_gain * elapsed) * (old.actor - critic)
        is_admissible = self._is_admissible(known, model, actor)

        def start_again() -> tuple[Weights, Weights, Array]:
            fresh, exists = self._weights_of_lqr(known, model, self.reach)
            return fresh, fresh, exists

        critic, actor, is_admissible = when_due(
            ~is_admissible & (self.actor_gain > 0), start_again, (critic, actor, is_admissible)
        )
        bellman_error, doubt = map(found.share_of_cost, (found.delta, critic @ found.omega_errors))
        # The policy of a vague model can be huge, and wreck a plant that needs none.
        is_taken = is_admissible & ((doubt < _ACCEPTED) | model.is_bounded)
        weights = tools.select(is_taken, (critic, actor), (old.critic, old.actor))
        doubt = jnp.where(is_taken, doubt, 1)
        unsettled = doubt * (_IF_EXACT if known.rig.noise is None else 1)
        probing = tools.adapt_probing(known, old.probing, now, unsettled, jnp.array(False))
        return state._replace(memory=Learnt(*weights, identifier, bellman_error, doubt, probing))

    def _extrapolate(self, known: Known, memory: Learnt, now: Observation) -> Extrapolation:
        model = known.plant_model.at(memory.identifier.parameters)
        x = jnp.vstack([self._points(known, self.reach), now.x])
        gradients = jax.vmap(lambda x: self._gradients(known, x))(x)
        u = jax.vmap(lambda x, slope: _policy(known, model, now.t, x, slope))(x, memory.actor @ gradients)

        def omega_of(parameters: Array) -> Float[Array, "points weights"]:
            """Less the rate at the operating point, since a plant that cannot rest there has no value."""
            rate = model.at(parameters).rate
            rates = jax.vmap(rate, (None, 0, 0))(now.t, x, u) - rate(now.t, 0 * now.x, 0 * now.u)
            return jnp.sum(gradients * rates[:, None], axis=2)

        omega, change = jax.linearize(omega_of, model.parameters)
        errors = jax.vmap(change, 1, 2)(memory.identifier.errors)
        cost = jax.vmap(known.running_cost, (None, 0, 0))(now.t, x, u)
        # Near and far points count alike, in any units. One at which the model has no value does not count.
        root_rho = jnp.sum((x / self.reach) ** 2, axis=1) + _NEAR**2
        is_defined = jnp.isfinite(jnp.sum(omega, axis=1))
        omega, errors, cost = (jnp.where(is_defined, one.T / root_rho, 0).T for one in (omega, errors, cost))
        return Extrapolation(omega, errors, cost, omega @ memory.critic + cost)

    def exploration_level(self, state: LearnerState) -> Array:
        return state.memory.probing.level

    def series(
        self, known: Known, state: LearnerState, now: Observation, past: Observation | None
    ) -> dict[str, Array]:
        return {"critic": state.memory.critic}

    def report(self, known: Known, state: LearnerState) -> dict[str, Array]:
        model, memory = self.learnt_plant_model(known, state), state.memory
        optimal = tools.optimum(known, _linearised(known, model)).K
        error = tools.relative_error(known, self.gain(known, state), optimal) + 2 * memory.doubt
        return {
            "critic": memory.critic,
            "actor": memory.actor,
            "parameters": model.parameters,
            "bellman_error": memory.bellman_error,
            "gain_error_estimate": jax.lax.stop_gradient(jnp.where(error < 1, error, 1)),
        }

    def _gradients(self, known: Known, x: State) -> Float[Array, "weights n"]:
        """Of the basis, which by default is each x_i x_j with i <= j."""
        if self.basis is None:
            rows, columns = np.eye(len(x), dtype=x.dtype)[np.array(np.triu_indices(len(x)))]
            return rows * (columns @ x)[:, None] + columns * (rows @ x)[:, None]
        basis, point = self.basis, known.rig.operating_point
        centre = 0 * x if point is None else point.x
        gradients = jax.jacfwd(lambda x: jnp.ravel(jnp.asarray(basis(x), x.dtype)))
        return gradients(centre + x) - gradients(centre)

    def _points(self, known: Known, reach: Array) -> Float[Array, "points n"]:
        """Spread evenly within +-reach, in pairs x and -x, by the fractional parts of multiples of phi^-k."""
        n, count = len(known.B), len(jax.eval_shape(lambda: self._gradients(known, known.scale)))
        phi = max(np.roots([1, *[0] * (n - 1), -1, -1]).real)  # phi^(n + 1) = phi + 1
        multiples = np.arange(1, max(_POINTS_A_WEIGHT * count, _FEWEST_POINTS) // 2 + 1)
        half = 2 * ((0.5 + np.outer(multiples, phi ** -np.arange(1, n + 1))) % 1) - 1
        return reach * np.vstack([half, -half]).astype(known.B.dtype)

    def _weights_of_lqr(
        self, known: Known, model: PlantModel, reach: Array
    ) -> tuple[Weights, Bool[Array, ""]]:
        """Those whose gradient is nearest to that of x'Px / 2, and whether they are admissible."""
        linear, points = _linearised(known, model), self._points(known, reach)
        P = tools.optimum(known, linear, held=False).P
        gradients = jax.vmap(lambda x: self._gradients(known, x))(points) * reach
        wanted = points @ jnp.where(jnp.abs(P) < jnp.finfo(P.dtype).max ** 0.25, P, 0) * reach
        rows = jnp.nan_to_num(gradients).swapaxes(1, 2).reshape(wanted.size, -1)
        weights = _least_squares(rows, wanted.ravel())
        return weights, self._is_admissible(known, model, weights)


def _policy(known: Known, model: PlantModel, t: Array, x: State, value_gradient: State) -> Input:
    g = jax.jacfwd(model.rate, 2)(t, x, jnp.zeros(known.B.shape[1]))
    return -tools.solve(known.cost.R, (value_gradient @ g)[:, None])[:, 0]


def _linearised(known: Known, model: PlantModel) -> Float[Array, "n width"]:
    return jnp.hstack(jax.jacfwd(model.rate, (1, 2))(jnp.zeros(()), *map(jnp.zeros, known.B.shape)))


def _least_squares(rows: Float[Array, "rows weights"], targets: Float[Array, " rows"]) -> Weights:
    """The ridge leaves alone a weight that no row tells of."""
    per_size = tools.divide(1, tools.root(jnp.sum(rows**2, axis=0)))
    rows, ridge = rows * per_size, jnp.finfo(rows.dtype).eps ** 0.75 * jnp.eye(len(per_size))
    return per_size * tools.solve(rows.T @ rows + ridge, (targets @ rows)[:, None])[:, 0]


def _rate_in_sizes(known: Known, now: Observation, parameters: Array) -> State:
    return known.plant_model.at(parameters).rate(now.t, now.x, now.u) / known.rig.size


def _identify(
    known: Known, old: ParameterFit, integrals: Array, now: Observation, elapsed: Array
) -> ParameterFit:
    """Take in x(t) - x(t - T) = int f + (int df/dtheta)(theta - its estimate), one equation a state."""
    model, rig, x = known.plant_model, known.rig, now.x
    slopes, predicted = integrals[:, :-1], integrals[:, -1]
    hessian = jax.jacfwd(jax.jacfwd(lambda e: _rate_in_sizes(known, now, old.parameters + old.errors @ e)))
    curvature = _LASTING * elapsed * tools.root(jnp.sum(hessian(0 * old.parameters) ** 2, axis=(1, 2)))
    estimate = tools.divide(old.parameters - model.parameters, model.spread)
    target = (x - old.opening) / rig.size - predicted + slopes @ estimate
    memory = _MEMORY * rig.time_scale
    filtered = jnp.exp(-elapsed / memory) * old.filtered + jnp.column_stack([slopes, target, curvature])

    pushes = sum(bound for bound in (rig.disturbance, rig.load) if bound is not None)
    # Under sampling the integrals are trapezoidal.
    share = _LEAST_ERROR + (0 if rig.sample_time is None else (rig.sample_time / memory) ** 2)
    variance = (share * (jnp.sum(jnp.abs(filtered[:, :-1]), axis=1) + _AT_REST)) ** 2 + filtered[:, -1] ** 2
    variance += tools.noise_level(known) ** 2 + (pushes * memory / rig.size) ** 2
    table, left = tools.absorb(old.table, filtered[:, :-1] / jnp.sqrt(variance)[:, None])
    misfit = old.misfit + jnp.stack([jnp.sum(left[:, -1] ** 2), len(x)])

    solved = tools.solve_upper(table[:, :-1], jnp.column_stack([table[:, -1], jnp.eye(len(table))]))
    estimate = jnp.clip(solved[:, 0], -1, 1) if model.is_bounded else solved[:, 0]
    # Residuals beyond what was allowed for show that the model does not fit.
    errors = model.spread[:, None] * solved[:, 1:] * jnp.sqrt(jnp.maximum(misfit[0] / misfit[1], 1))
    return ParameterFit(x, filtered, table, misfit, model.parameters + model.spread * estimate, errors)
