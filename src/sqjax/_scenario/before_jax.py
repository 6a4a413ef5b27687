"""The way up to `_runtime`, for the layers below it that may be the first to start JAX."""

import importlib


def prepare_xla() -> None:
    """XLA reads its flags as JAX starts. Without ours, every later run of the process would be slow."""
    importlib.import_module("sqjax._runtime.configure").prepare_xla()
