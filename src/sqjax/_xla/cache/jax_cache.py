"""JAX's own cache of machine code. It serves what `executables.py` does not, such as the user's `jit`."""

import contextlib
import math
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

_LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"
# Each option's default in JAX, and our value.
_OPTIONS = {_LEAST_TIME: (1.0, 0.02), "jax_compilation_cache_max_size": (-1, 2**29)}
_changing_options = threading.Lock()


def keep_compiled_code(folder: Path) -> None:
    """A user who has a cache of their own keeps it, and all its settings."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    for name, (default, ours) in _OPTIONS.items():
        if name.upper() not in os.environ and jax.config.values[name] == default:
            jax.config.update(name, ours)
    # JAX writes an entry and then its time of access. A kill can leave part of the first and none of the
    # second, which JAX never replaces, and which fails every later write.
    with contextlib.suppress(OSError):
        names = set(os.listdir(folder))
        for name in names:
            if name.endswith("-cache") and name.removesuffix("-cache") + "-atime" not in names:
                (folder / name).unlink(missing_ok=True)


@contextlib.contextmanager
def storing_nothing() -> Iterator[Callable[[], bool]]:
    """For compiling what we store ourselves. Gives a function that tells whether JAX's cache had it."""
    events: list[str] = []

    def note(event: str, **_: str | int) -> None:
        events.append(event)

    with _changing_options:
        before = jax.config.values[_LEAST_TIME]
        jax.config.update(_LEAST_TIME, math.inf)
        jax.monitoring.register_event_listener(note)
        try:
            yield lambda: "/jax/compilation_cache/cache_hits" in events
        finally:
            jax.monitoring.unregister_event_listener(note)
            jax.config.update(_LEAST_TIME, before)
