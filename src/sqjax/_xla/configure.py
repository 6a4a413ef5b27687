"""Settings for the whole process. Simulating applies them; importing sqjax does not."""

import itertools
import warnings

from sqjax._errors import SqjaxWarning
from sqjax._xla.cache.folder import cache_root
from sqjax._xla.options import prepare_xla

_times_late = itertools.count()


def configure() -> None:
    """Give XLA the options that make sqjax fast, and have JAX keep compiled code in sqjax's cache.

    `run`, `sweep`, `tune`, `sensitivity` and `fit` do this themselves. Call it only if JAX is to compute
    something before them, and then call it first: XLA reads its options once, as JAX starts.

    The cache is `SQJAX_CACHE_DIR`, or the system's usual place. An empty `SQJAX_CACHE_DIR` turns it off.
    Settings of your own are kept: put `XLA_FLAGS` and JAX's variables in the environment before this call.
    The environment is left as it was. With `SQJAX_PLAIN=1` there, this does nothing.
    """
    from sqjax._xla.cache.jax_cache import keep_compiled_code

    prepare_xla()
    if (folder := cache_root()) is not None:
        keep_compiled_code(folder / "code")


def configure_or_warn() -> None:
    """`configure`, for a public function to call itself. If it is too late, its caller is told, once."""
    configure()
    if not prepare_xla() and next(_times_late) == 0:
        warnings.warn(
            "JAX had started before sqjax could give XLA its options, so simulating is slower. The results "
            "are as accurate. Call sqjax.configure() before JAX makes its first array",
            SqjaxWarning,
            stacklevel=3,
        )
