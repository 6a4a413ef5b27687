"""Where sqjax's own programs run: on the CPU, unless a caller has chosen other devices."""

import contextlib
import contextvars
import re
from collections.abc import Iterator
from typing import Any

import jax

from sqjax._errors import InputError
from sqjax._xla.options import prepare_xla
from sqjax._xla.tracing import accelerator_is_forced

_NAME = re.compile(r"(cpu|gpu|cuda|rocm|tpu)(?::([0-9]{1,6}))?")
# A program may take this share of a device's memory. The rest is for the results before it, and for others.
_SHARE_OF_MEMORY = 0.5

_chosen: contextvars.ContextVar[tuple[Any, ...] | None] = contextvars.ContextVar("devices", default=None)


def device_name(device: Any) -> str:
    """Such as "gpu" or "gpu:1". A name means the same on a cluster's worker, which need not be like this."""
    if isinstance(device, jax.Device) and device in (local := jax.local_devices(backend=device.platform)):
        return f"{device.platform}:{local.index(device)}"
    if not (isinstance(device, str) and _NAME.fullmatch(device.lower())):
        raise InputError(
            f'device: expected "cpu", "gpu" or "tpu", or one of several such as "gpu:1", got {device!r:.60}'
        )
    return device.lower()


def jax_s_default() -> str:
    """The name of where JAX computes if it is not told."""
    prepare_xla()
    return device_name(jax.config.values["jax_default_device"] or jax.default_backend())


def find_devices(device: Any) -> tuple[Any, ...]:
    """All of a kind, or the one of that number. None is the CPU, if JAX may use it."""
    prepare_xla()
    if device is None:
        return _of_kind("cpu") or tuple(jax.local_devices())
    kind, _, number = (name := device_name(device)).partition(":")
    if not (found := _of_kind(kind)):
        remedy = "check JAX_PLATFORMS"
        if kind in ("gpu", "cuda"):
            remedy = (
                "an NVIDIA card needs its driver and sqjax's `cuda` extra, and JAX_PLATFORMS must allow it"
            )
        there = " and ".join(one for one in ("cpu", "gpu", "tpu") if _of_kind(one))
        raise InputError(f"device: JAX finds no {kind} here, only {there}; {remedy}")
    if number and int(number) >= len(found):
        raise InputError(f"device: there is no {name}; JAX finds {len(found)}, which count from {kind}:0")
    return (found[int(number)],) if number else found


@contextlib.contextmanager
def on_device(device: Any) -> Iterator[None]:
    token = _chosen.set(find_devices(device))
    try:
        with first_as_default():
            yield
    finally:
        _chosen.reset(token)


def devices() -> tuple[Any, ...]:
    return _chosen.get() or find_devices(None)


def first_as_default() -> contextlib.AbstractContextManager[Any]:
    """Saying so where it is already so would only make JAX trace everything again."""
    first, default = devices()[0], jax.config.values["jax_default_device"] or jax.local_devices()[0]
    return contextlib.nullcontext() if first == default else jax.default_device(first)


def is_accelerator() -> bool:
    """Whether the chosen devices get an accelerator's program."""
    return devices()[0].platform != "cpu" or accelerator_is_forced()


def usable_bytes() -> float:
    """What one program may take on each of the chosen devices."""
    limits = [(device.memory_stats() or {}).get("bytes_limit", float("inf")) for device in devices()]
    return _SHARE_OF_MEMORY * min(limits)


def _of_kind(kind: str) -> tuple[Any, ...]:
    try:
        return tuple(jax.local_devices(backend=kind))
    except RuntimeError:
        return ()
