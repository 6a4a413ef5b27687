"""Compiled functions on disk, from which a later process runs without tracing or lowering anything.

An executable is filed under its lowered program, so it outlives an edit of sqjax that leaves the program as
it was. A second, small entry leads to it from the call that was traced.
"""

import contextlib
import functools
import hashlib
import json
import pickle
from collections.abc import Callable, Iterator
from typing import Any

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

# Within `foreseeing`: the loads that were begun early, and the programs that were asked for, with whether
# that was in float64.
_foreseen: dict[str, Aside[Compiled | None]] = {}
_asked: list[dict[str, bool]] = []


@contextlib.contextmanager
def foreseeing(task: str) -> Iterator[None]:
    """Begin to load what this task needed the last time, on other cores, while this one imports modules.

    A wrong guess is never asked for, and so only wastes the load.
    """
    key, asked = _call_key(task, ""), {}
    habit = json.loads(_HABITS.read(key) or b"{}")
    for program, x64 in habit.items():
        _foreseen[program] = Aside(functools.partial(_read_in, program, x64), at_once=True)
    _asked.append(asked)
    try:
        yield
    finally:
        _asked.clear()
        _foreseen.clear()
    if asked and asked != habit:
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
        _PROGRAMS.write(program, pickle.dumps((devices, *serialize_executable.serialize(function))))


def _load(program: str) -> Compiled | None:
    for asked in _asked:
        if len(asked) < _MOST_FORESEEN:
            asked[program] = jax.config.values["jax_enable_x64"]
    if (begun := _foreseen.pop(program, None)) is None:
        return _read(program)
    entering_xla()
    return begun.result()


def _read_in(program: str, x64: bool) -> Compiled | None:
    with jax.enable_x64(x64):
        return _read(program)


def _read(program: str) -> Compiled | None:
    if (content := _PROGRAMS.read(program)) is None:
        return None
    entering_xla()
    # Lowering would have done this. It imports SciPy's LAPACK, which takes as long as a small load.
    lapack = Aside(_link_lapack, at_once=True) if b"lapack_" in content else None
    try:
        ids, *serialised = pickle.loads(content)
        devices = {device.id: device for device in jax.local_devices()}
        function = serialize_executable.deserialize_and_load(
            *serialised, execution_devices=[devices[number] for number in ids]
        )
        if lapack is not None:
            lapack.result()
    except Exception:  # pickle, JAX and XLA each have errors of their own; compiling replaces the entry
        return None
    return function


def _link_lapack() -> None:
    from jaxlib.cpu import _lapack

    _lapack.initialize()
