"""A sampled law on flat vectors. It is traced only if the cache lacks its step, or more is asked of it."""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from sqjax._build.blueprint import Blueprint, input_matrix
from sqjax._control import operation
from sqjax._control.conditions import learner_report, unproven_cause
from sqjax._control.sampled import SampledLaw
from sqjax._control.sampled_state import Operation, SampledState
from sqjax._xla.compilation import compiled_for_latency
from sqjax._xla.devices import on_device

_build_law = eqx.filter_jit(Blueprint.build_law)


class PackedLaw:
    """In the user's coordinates, and not those about the operating point."""

    def __init__(self, blueprint: Blueprint, device: Any) -> None:
        self._blueprint, self._device, numbers = blueprint, device, blueprint.numbers
        n, self.inputs = input_matrix(numbers).shape
        self.C, self.H = (
            numbers.get("sensors.C", np.eye(n)),
            numbers.get("reference.output", np.zeros((0, n))),
        )
        self.x_bar = numbers.get("operating_point.x", np.zeros(n))
        self._u_bar = numbers.get("operating_point.u", 0.0)
        self._gain = jax.jit(lambda state: self.law.gain(self.unpack(state)))
        self._report = jax.jit(self._report_of)
        self._reset = jax.jit(lambda state: ravel_pytree(operation.reset(self.law, self.unpack(state)))[0])

    @functools.cached_property
    def law(self) -> SampledLaw:
        # The first to ask may be inside a trace.
        with eval_context(), self._context():
            return _build_law(self._blueprint)

    @functools.cached_property
    def unpack(self) -> Callable[[Array], SampledState]:
        with eval_context(), self._context():
            like = eqx.filter_eval_shape(operation.start_operated, self.law)
            return ravel_pytree(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like))[1]

    def compile(self) -> tuple[Float[np.ndarray, " size"], Callable[[np.ndarray], Array]]:
        """The first state, and `step` as machine code."""

        def ready(function: Callable[..., Array], *sizes: int) -> Callable[..., Array]:
            name = None if own else f"Controller's {function.__name__} {_fingerprint(self._blueprint)}"
            return compiled_for_latency(function, *sizes, name=name, own=own)

        own = self._blueprint.has_own_code
        with self._context():
            first = np.asarray(ready(self._first)())
            return first, ready(self.step, len(self.C) + len(self.H) + self.inputs + len(first))

    def step(self, packed: Array) -> Array:
        """From the measurement, the set point, the applied input and the state; to the flag, input and state.

        What is not given is NaN.
        """
        y, r, applied, state = jnp.split(packed, np.cumsum([len(self.C), len(self.H), self.inputs]))
        state = self.unpack(state)
        # About the operating point, the command itself would come back with another round-off.
        applied = jnp.where(applied == state.action.u + self._u_bar, state.action.u, applied - self._u_bar)
        state = operation.with_applied(self.law, state, applied)
        if len(self.H):
            wanted = jnp.nan_to_num(r - self.H @ self.x_bar)
            state = self.law.with_set_point(state, wanted, jnp.all(jnp.isfinite(r)))
        u, state, flag = self.law.step(state, y - self.C @ self.x_bar)
        return jnp.concatenate([flag[None], u + self._u_bar, ravel_pytree(state)[0]], dtype=float)

    def gain(self, state: Any) -> Float[np.ndarray, "m n"]:
        with self._context():
            return np.array(self._gain(state))

    def report(self, state: Any) -> dict[str, np.ndarray]:
        with self._context():
            return {name: np.array(value) for name, value in self._report(state).items()}

    def reset(self, state: Any) -> Float[np.ndarray, " size"]:
        with self._context():
            return np.array(self._reset(state))

    @functools.cached_property
    def places(self) -> Operation:
        """Where each part of the operation is in a state that is packed."""
        with eval_context(), self._context():
            like = eqx.filter_eval_shape(operation.start_operated, self.law)
        leaves, structure = jax.tree.flatten(like)
        ends = np.cumsum([leaf.size for leaf in leaves])
        return structure.unflatten(map(slice, [0, *ends[:-1]], ends)).operation

    def _first(self) -> Array:
        return ravel_pytree(operation.start_operated(self.law))[0]

    def _report_of(self, state: Array) -> dict[str, Array]:
        parts, policy = self.unpack(state), self.law.policy
        found = learner_report(policy, parts)
        if (cause := unproven_cause(policy, parts, overall=False)) is not None:
            found = {**found, "unproven_cause": cause}
        return found if parts.observer is None else {**found, "x_estimate": parts.last.x + self.x_bar}

    @contextlib.contextmanager
    def _context(self) -> Iterator[None]:
        with jax.enable_x64(True), on_device(self._device):
            yield


def _fingerprint(blueprint: Blueprint) -> str:
    """To the last bit, since the numbers are built into the code."""
    numbers = sorted((key, np.asarray(value)) for key, value in blueprint.numbers.items())
    described = [(key, value.dtype, value.shape, value.tobytes()) for key, value in numbers]
    return hashlib.sha256(repr((described, blueprint.choices)).encode()).hexdigest()
