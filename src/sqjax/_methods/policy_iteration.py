"""Policy iteration from data (Jiang and Jiang, Automatica 48, 2012): Kleinman's, with neither A nor B.

Along any trajectory, under any input, and for every symmetric P, each window of time gives

    x'Px at its end - x'Px at its start = int x'(A'P + PA)x + 2 int u'(B'P)x

Least squares on the windows finds the two linear maps P -> A'P + PA and P -> B'P. On that one set of data,
from a gain K_0 that stabilises the plant:

    (A - BK_k)'P_k + P_k(A - BK_k) + M + K_k'RK_k = 0,        K_(k+1) = R^-1 B'P_k

The paper solves its least squares anew for each k, which from exact data gives the same P_k and K_k.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from sqjax import AbstractLearner, Known, LearnerState, Observation, tools, when_due

Gain = Float[Array, "m n"]
Maps = Float[Array, "unknowns size"]  # times svec(P): svec(A'P + PA), and then B'P row by row

# By default a window is this share of tau, as for `identify`.
_WINDOW = 0.025
# The iteration is run again whenever the windows have grown by this factor. So many more of them than
# unknowns are needed to tell the noise.
_GROWTH, _SPARE = 1.15, 6
# Far from the optimum a step about halves the gain's excess, and near it doubles the digits.
_ITERATIONS = 40
# A gain is applied if its estimated error is below this, as an LQR loop bears a loss of half its gain. The
# estimate comes from so many draws of the maps' error.
_ACCEPTED, _DRAWS = 0.3, 4


class Findings(NamedTuple):
    """What the windows said when the iteration was last run."""

    gain: Gain  # the best so far
    P: Float[Array, "n n"]
    model: Float[Array, "n width"]  # [A B 0], as the maps of that gain imply them
    least_error: Float[Array, ""]  # of that gain, when it was found
    error: Float[Array, ""]  # of that gain, by all the windows
    first_gain_stabilises: Bool[Array, ""]
    windows: Float[Array, ""]


class Collected(NamedTuple):
    opening: Float[Array, " size"]  # svec(zz') as the window opened
    table: Float[Array, "unknowns width"]  # the triangular factor of the windows' equations
    misfit: Float[Array, " size"]  # their sum of squared residuals
    windows: Float[Array, ""]
    findings: Findings
    probing: tools.Probing


class PolicyIteration(AbstractLearner):
    """Model-free policy iteration, whose work grows as n^6. It needs a first gain that stabilises the plant.

    The arguments are the keys of `[learner]` for the kind "policy-iteration".
    """

    estimates_plant: ClassVar[bool] = True
    adapts_exploration: ClassVar[bool] = True
    stiff_weights: ClassVar[bool] = False
    default_rtol: ClassVar[float] = 1e-11  # it regresses on products, which are only as exact as that

    window: Float[Array, ""] = tools.number_field()
    actor0: Array = tools.number_field()

    def default_fields(self, known: Known) -> dict[str, Any]:
        return {"window": tools.whole_window(known, _WINDOW), "actor0": -tools.first_gain(known).T}

    @property
    def period(self) -> Float[Array, ""]:
        return self.window

    def init(self, known: Known) -> LearnerState:
        """The weights are the window's integrals of svec(zz') and 2wz', in scaled states z and inputs w."""
        (n, m), one = known.B.shape, jnp.ones(())
        size = n * (n + 1) // 2
        table = jnp.finfo(one.dtype).eps * jnp.eye(size + m * n, 2 * size + m * n)
        findings = Findings(
            -self.actor0.T, jnp.zeros((n, n)), tools.prior_model(known), one, one, jnp.array(False), 0 * one
        )
        memory = Collected(jnp.zeros(size), table, jnp.zeros(size), 0 * one, findings, tools.start_probing(n))
        return LearnerState(jnp.zeros(len(table)), memory)

    def gain(self, known: Known, state: LearnerState) -> Gain:
        return state.memory.findings.gain

    def rate(self, known: Known, state: LearnerState, now: Observation, past: Observation | None) -> Array:
        z, w = now.x / known.rig.size, now.u / _input_sizes(known)
        return jnp.append(tools.svec(jnp.outer(z, z)), 2 * jnp.outer(w, z))

    def begin(self, known: Known, state: LearnerState, now: Observation) -> LearnerState:
        z = now.x / known.rig.size
        return LearnerState(0 * state.weights, state.memory._replace(opening=tools.svec(jnp.outer(z, z))))

    def update(self, known: Known, state: LearnerState, now: Observation, elapsed: Array) -> LearnerState:
        (integrals, memory), z = state, now.x / known.rig.size
        # A state far beyond its size must not drown the other windows in its round-off. Under noise, a plant
        # that is no longer explored has nothing more to tell.
        is_wanted = (memory.probing.level > 0) | (known.rig.noise is None)
        row = jnp.append(integrals, tools.svec(jnp.outer(z, z)) - memory.opening)
        row *= is_wanted / jnp.sqrt(elapsed**2 + integrals @ integrals)
        table, left = tools.absorb(memory.table, row[None])
        memory = memory._replace(
            table=table, misfit=memory.misfit + left[0, len(table) :] ** 2, windows=memory.windows + is_wanted
        )
        due = memory.windows >= jnp.maximum(_GROWTH * memory.findings.windows, len(table) + _SPARE)
        findings = when_due(due, lambda: self._iterate(known, memory), memory.findings)
        probing = tools.adapt_probing(known, memory.probing, now, findings.error, jnp.array(False))
        return state._replace(memory=memory._replace(findings=findings, probing=probing))

    def _iterate(self, known: Known, memory: Collected) -> Findings:
        (n, m), size, inputs, old = known.B.shape, known.rig.size, _input_sizes(known), memory.findings
        M, R = known.cost.M * jnp.outer(size, size), known.cost.R * jnp.outer(inputs, inputs)
        per_unit, unknowns = inputs[:, None] / size, len(memory.table)
        triangle, targets = jnp.split(memory.table, [unknowns], axis=1)
        maps = tools.solve_upper(triangle, targets)

        def step(maps: Maps, K: Gain) -> tuple[Gain, Array]:
            P = _evaluate(maps, K, M + K.T @ R @ K)
            return tools.solve(R, (maps[-m * n :] @ tools.svec(P)).reshape(m, n)), P

        def is_stabilising(K: Gain) -> Array:
            return tools.is_positive_definite(_evaluate(maps, K, jnp.eye(n)))

        # A step is one of Newton's, so the last alone carries the whole derivative.
        first, frozen = -self.actor0.T / per_unit, jax.lax.stop_gradient(maps)
        K = jax.lax.fori_loop(0, _ITERATIONS, lambda _, K: step(frozen, K)[0], first)
        could_start = is_stabilising(first)
        has_converged = could_start & is_stabilising(jax.lax.stop_gradient(K))
        K, P = step(maps, jnp.where(has_converged, jax.lax.stop_gradient(K), first))

        A = tools.matrix_of_operator(maps[: -m * n]) * size[:, None] / size
        B = (maps[-m * n :] @ tools.svec(jnp.eye(n))).reshape(m, n).T * size[:, None] / inputs
        model = jnp.column_stack([A, B, jnp.zeros(n)])
        # The maps have far more entries than A and B, so those are a test of them.
        implied = tools.optimum(known, model).K
        gain = implied if known.rig.held else K * per_unit
        noise = tools.root(memory.misfit / jnp.maximum(memory.windows - unknowns, 1))
        draws = np.random.RandomState(0).standard_normal((_DRAWS, *maps.shape)).astype(maps.dtype) * noise
        others = jax.vmap(lambda draw: step(maps + tools.solve_upper(triangle, draw), K)[0])(draws)
        scatter = jax.vmap(lambda other: tools.relative_error(known, other * per_unit, K * per_unit))(others)

        def error_of(gain: Gain) -> Array:
            error = jnp.sqrt(jnp.mean(scatter**2)) + tools.relative_error(known, gain, implied)
            return jax.lax.stop_gradient(jnp.where(has_converged & (error < 1), error, 1))

        new = Findings(gain, P / jnp.outer(size, size), model, error_of(gain), *old[4:])
        best = tools.select(new.least_error < jnp.minimum(_ACCEPTED, old.least_error), new, old)
        return best._replace(
            error=error_of(best.gain), first_gain_stabilises=could_start, windows=memory.windows
        )

    def exploration_level(self, state: LearnerState) -> Array:
        return state.memory.probing.level

    def plant_estimate(self, known: Known, state: LearnerState) -> tuple[Array, Array]:
        return state.memory.findings.model, jnp.any(state.memory.findings.model[:, : len(known.B)] != 0)

    def report(self, known: Known, state: LearnerState) -> dict[str, Array]:
        findings = state.memory.findings
        return {
            "gain_error_estimate": findings.error,
            "value_matrix": findings.P,
            "first_gain_stabilises": findings.first_gain_stabilises,
        }


def _evaluate(maps: Maps, K: Gain, Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """P of (A - BK)'P + P(A - BK) + Q = 0, from the maps alone."""
    drift, steering = jnp.split(maps, [len(maps) - K.size])

    def feedback(BP: Array) -> Array:
        half = K.T @ BP.reshape(K.shape)
        return tools.svec(half + half.T)

    return tools.smat(tools.solve(jax.vmap(feedback, 1, 1)(steering) - drift, tools.svec(Q)[:, None])[:, 0])


def _input_sizes(known: Known) -> Float[Array, " m"]:
    """At which an input costs as much as the states at their sizes."""
    cost = jnp.abs(jnp.diag(known.cost.M)) @ known.rig.size**2
    return jnp.sqrt(jnp.where(cost > 0, cost, 1) / jnp.diag(known.cost.R))
