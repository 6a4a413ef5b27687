"""The Jacobians of runs that share a clock, for `sensitivity` and `tune`."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sqjax._build.blueprint import Blueprint
from sqjax._engine.system import Failure
from sqjax._loop.closed_loop import ClosedLoop
from sqjax._loop.result import Result, Summary
from sqjax._loop.simulate import HISTORY, LONGEST_HISTORY, simulate_together
from sqjax._runtime.identity import own_code
from sqjax._xla.compilation import arrays_of, compiled
from sqjax._xla.tracing import forward_only


class AbstractParameters(eqx.Module):
    @abc.abstractmethod
    def apply(self, blueprint: Blueprint, numbers: Array, member: dict[str, Array]) -> Blueprint:
        """The blueprint at a vector of `numbers`, for the values of one `member` of a batch."""


def jacobians(
    blueprint: Blueprint,
    parameters: AbstractParameters,
    numbers: Float[np.ndarray, "runs size"],
    members: dict[str, np.ndarray],
    figures: Callable[[Result], Array],
    *,
    samples: int = 0,
    reverse: bool = False,
    own_figures: bool = False,
    short: bool = False,
) -> tuple[Float[np.ndarray, "runs figures"], Float[np.ndarray, "runs figures size"], Summary]:
    """Each run's `figures`, their derivatives by its `numbers`, and its summary, in float64.

    `own_figures` says that they hold a user's code. A `short` run is repeated for each number, which takes
    far less time than compiling for all of them at once.
    """
    keep = not (own_figures or blueprint.has_own_code)
    arguments = blueprint, parameters, (numbers, members), figures, samples, reverse

    def attempt(history: int, *, explicit: bool) -> Any:
        def along(direction: np.ndarray | None) -> Any:
            given = *arguments, direction, history, explicit
            return jax.device_get(
                compiled(_jacobians, *given, keep=keep, unoptimised=short and explicit)(*arrays_of(*given))
            )

        if reverse or not short:
            return along(None)
        values, slopes, summaries = zip(*map(along, np.eye(numbers.shape[1])), strict=True)
        return values[0], np.stack(slopes, axis=-1), summaries[0]

    with jax.enable_x64(True), own_code(blueprint):
        found = attempt(HISTORY, explicit=True)
        if np.any(np.isin(found[2].failure, (Failure.SET_ASIDE, Failure.HISTORY_FULL))):
            found = attempt(HISTORY, explicit=False)
        if np.any(found[2].failure == Failure.HISTORY_FULL):
            found = attempt(LONGEST_HISTORY, explicit=False)
        return found


def _jacobians(
    blueprint: Blueprint,
    parameters: AbstractParameters,
    rows: Any,
    figures: Any,
    samples: int,
    reverse: bool,
    direction: Array | None,
    history: int,
    explicit: bool,
) -> tuple[Array, Array, Summary]:
    """Each run has numbers of its own, so one pass gives a row or a column of every run's Jacobian."""
    numbers, members = rows

    def build(row: Any) -> ClosedLoop:
        return parameters.apply(blueprint, *row).build()

    def evaluate(numbers: Array) -> tuple[Array, tuple[Array, Summary]]:
        results = simulate_together(
            build, (numbers, members), samples=samples, history=history, explicit=explicit
        )
        values = jax.vmap(figures)(results)
        return values, (values, results.summary)

    if reverse:
        values, pull, (_, summary) = jax.vjp(evaluate, numbers, has_aux=True)
        row_of = jax.vmap(lambda unit: pull(jnp.broadcast_to(unit, values.shape))[0], out_axes=1)
        return values, row_of(jnp.eye(values.shape[1])), summary

    def shifted(shift: Array) -> tuple[Array, tuple[Array, Summary]]:
        return evaluate(numbers + shift)

    shift = jnp.zeros(numbers.shape[1])
    with forward_only(True):
        if direction is None:
            slopes, (values, summary) = jax.jacfwd(shifted, has_aux=True)(shift)
        else:
            _, slopes, (values, summary) = jax.jvp(shifted, (shift,), (direction,), has_aux=True)
    return values, slopes, summary
