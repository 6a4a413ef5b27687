"""Compiled functions on disk, from which a later process runs without tracing or lowering anything.

An executable is filed under its lowered program, so it outlives an edit of sqjax that leaves the program as
it was. A second, small entry leads to it from a call of sqjax's own code.
"""

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jaxlib import xla_client

from sqjax._xla.cache import jax_cache
from sqjax._xla.cache.folder import CacheFolder, cache_root, megabytes_of_programs, processor
from sqjax._xla.cache.source import code_version, is_as_imported, tracing_libraries
from sqjax._xla.devices import devices
from sqjax._xla.digest import digest

_CALLS = CacheFolder("calls", format=1, most_entries=4096, most_bytes=2**20)


def is_usable() -> bool:
    return jax.config.values["jax_enable_compilation_cache"] and cache_root() is not None


def load(call: str, setting: str) -> Compiled | None:
    """What was stored for this call of sqjax's code, under this `setting` of JAX and the compiler."""
    program = _CALLS.read(_call_key(call, setting))
    return None if program is None else _load(program.decode())


def load_or_compile(
    call: str | None, setting: str, jaxpr: Any, lowered: Lowered, compile_now: Callable[[], Compiled]
) -> Compiled:
    """The executable of this program. With a `call`, the next `load` finds it."""
    text = lowered.as_text()
    if "callback" in text:  # the text does not say which function is called
        return compile_now()
    # Nor does it hold the large constants, which a newer JAX passes as arguments.
    constants = digest(jaxpr) if "jax.const" in text else None
    described = text, constants, lowered.out_tree, setting, _target()
    program = hashlib.sha256(repr(described).encode()).hexdigest()
    if (function := _load(program)) is None:
        with jax_cache.storing_nothing() as was_loaded:
            function = compile_now()
        # An executable that XLA has loaded is serialised without its machine code, and fails as it runs.
        if not was_loaded():
            _store(program, function)
    # Tracing imports modules, which may have been edited meanwhile.
    if call is not None and is_as_imported():
        _CALLS.write(_call_key(call, setting), program.encode())
    return function


def _programs() -> CacheFolder:
    megabytes = megabytes_of_programs()
    return CacheFolder("programs", format=2, most_entries=2 * megabytes, most_bytes=2**20 * megabytes)


def _call_key(call: str, setting: str) -> str:
    return repr((code_version(), call, setting, _target()))


def _target() -> tuple[Any, ...]:
    """All else that machine code depends on. The default options hold XLA's flags, as it read them."""
    flags = hashlib.sha256(xla_client.CompileOptions().SerializeAsString()).hexdigest()
    kinds = [(device.id, device.platform, device.device_kind) for device in devices()]
    return tracing_libraries(), devices()[0].client.platform_version, kinds, processor(), flags


def _store(program: str, function: Compiled) -> None:
    # Some backends cannot serialise, and neither can every type of result be.
    with contextlib.suppress(ValueError, TypeError, AttributeError, RuntimeError, pickle.PicklingError):
        executable: Any = function.runtime_executable()
        numbers = [device.id for device in executable.local_devices()]
        code, in_tree, out_tree = serialize_executable.serialize(function)
        # The structure of an Equinox module does not survive pickling, though the module does.
        result = out_tree.unflatten(range(out_tree.num_leaves))
        if jax.tree.structure(pickle.loads(pickle.dumps(result))) == out_tree:
            _programs().write(program, pickle.dumps((code, in_tree, result, numbers)))


def _load(program: str) -> Compiled | None:
    if (content := _programs().read(program)) is None:
        return None
    try:
        code, in_tree, result, numbers = pickle.loads(content)
        if b"lapack_" in code:
            # JAX loads LAPACK as it lowers a call of it, and without that the stored call crashes.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
        by_number = {device.id: device for device in devices()}
        used = [by_number[number] for number in numbers]
        return serialize_executable.deserialize_and_load(
            code, in_tree, jax.tree.structure(result), used[0].client, used
        )
    except Exception:  # pickle, JAX and XLA each have errors of their own; compiling replaces the entry
        return None
