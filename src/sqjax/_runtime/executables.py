"""Compiled functions on disk, from which a later process runs without tracing or lowering anything.

An executable is filed under its lowered program, so it outlives an edit of sqjax that leaves the program as
it was. A second, small entry leads to it from the call that was traced.
"""

import contextlib
import hashlib
import json
import pickle
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jaxlib import xla_client

from sqjax._cache.shelf import Shelf, processor
from sqjax._cache.source import code_version, is_as_imported, tracing_libraries
from sqjax._runtime import jax_cache
from sqjax._runtime.threads import Aside, entering_xla

_PROGRAMS = Shelf("programs", format=1, most_entries=1024, most_bytes=2**29)
_CALLS = Shelf("calls", format=1, most_entries=4096, most_bytes=2**20)
_HABITS = Shelf("habits", format=1, most_entries=256, most_bytes=2**20)
_MOST_FORESEEN = 4


class _Loading(NamedTuple):
    function: Aside[Compiled]
    calls_lapack: bool


# Within `foreseeing`: the loads that were begun early, and the programs that were asked for.
_foreseen: dict[str, _Loading | None] = {}
_asked: list[list[str]] = []


@contextlib.contextmanager
def foreseeing(task: str) -> Iterator[None]:
    """Begin to load what this task needed the last time, on other cores, while this one imports modules.

    A wrong guess is never asked for, and so only wastes the load.
    """
    key, asked = _call_key(task, ""), []
    habit = json.loads(_HABITS.read(key) or b"[]")
    _foreseen.update({program: _begin_loading(program) for program in habit})
    _asked.append(asked)
    try:
        yield
    finally:
        _asked.clear()
        _foreseen.clear()
    if asked and set(asked) != set(habit):
        _HABITS.write(key, json.dumps(asked).encode())


def load(call: str, setting: str) -> Compiled | None:
    """What was stored for this call of sqjax's code, under this `setting` of JAX and the compiler."""
    program = _CALLS.read(_call_key(call, setting))
    return None if program is None else _load(program.decode())


def load_or_compile(
    call: str, setting: str, lowered: Lowered, compile_now: Callable[[], Compiled]
) -> Compiled:
    """For a call that `load` did not find. The next `load` will."""
    described = _describe(lowered) or _call_key(call, setting), setting, _target()
    program = hashlib.sha256(repr(described).encode()).hexdigest()
    if (function := _load(program)) is None:
        with jax_cache.bypassed() as was_loaded:
            function = compile_now()
        # An executable that XLA has loaded is serialised without its machine code, and fails as it runs.
        if not was_loaded():
            _store(program, function)
    # Tracing imports modules, which may have been edited meanwhile.
    if is_as_imported():
        _CALLS.write(_call_key(call, setting), program.encode())
    return function


def _describe(lowered: Any) -> tuple[Any, ...] | None:
    """The program, or None if its constants cannot be read: JAX may keep them out of its text."""
    try:
        constants = [np.asarray(constant).tobytes().hex() for constant in lowered._lowering.const_args]
    except (AttributeError, TypeError):
        return None
    return lowered.as_text(), constants, lowered.out_tree


def _call_key(call: str, setting: str) -> str:
    return repr((code_version(), call, setting, _target()))


def _target() -> tuple[Any, ...]:
    """All else that machine code depends on. The default options hold XLA's flags, as it read them."""
    devices = jax.local_devices()
    flags = hashlib.sha256(xla_client.CompileOptions().SerializeAsString()).hexdigest()
    kinds = [(device.id, device.platform, device.device_kind) for device in devices]
    return tracing_libraries(), devices[0].client.platform_version, kinds, processor(), flags


def _store(program: str, function: Compiled) -> None:
    # Some backends cannot serialise, and neither can a host callback be.
    with contextlib.suppress(ValueError, TypeError, AttributeError, RuntimeError, pickle.PicklingError):
        executable: Any = function.runtime_executable()
        devices = [device.id for device in executable.local_devices()]
        code, in_tree, out_tree = serialize_executable.serialize(function)
        # The structure of an Equinox module does not survive pickling, though the module does.
        result = out_tree.unflatten(range(out_tree.num_leaves))
        if jax.tree.structure(pickle.loads(pickle.dumps(result))) == out_tree:
            x64 = jax.config.values["jax_enable_x64"]
            _PROGRAMS.write(program, pickle.dumps((code, in_tree, result, devices, x64)))


def _load(program: str) -> Compiled | None:
    for asked in _asked:
        if len(asked) < _MOST_FORESEEN and program not in asked:
            asked.append(program)
    if (loading := _foreseen.pop(program, None) or _begin_loading(program)) is None:
        return None
    try:
        if loading.calls_lapack:
            # Lowering would have done this, and without it the call crashes.
            from jaxlib.cpu import _lapack

            _lapack.initialize()
        entering_xla()
        return loading.function.result()
    except Exception:  # JAX and XLA each have errors of their own; compiling replaces the entry
        return None


def _begin_loading(program: str) -> _Loading | None:
    """All that imports a module stays on this thread: two threads that import one package can deadlock."""
    if (content := _PROGRAMS.read(program)) is None:
        return None
    try:
        code, in_tree, result, numbers, x64 = pickle.loads(content)
        by_number = {device.id: device for device in jax.local_devices()}
        devices, out_tree = [by_number[number] for number in numbers], jax.tree.structure(result)
    except Exception:  # unpickling may raise anything
        return None

    def deserialise() -> Compiled:
        with jax.enable_x64(x64):
            return serialize_executable.deserialize_and_load(
                code, in_tree, out_tree, devices[0].client, devices
            )

    return _Loading(Aside(deserialise, at_once=True), calls_lapack=b"lapack_" in code)
