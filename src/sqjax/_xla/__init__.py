"""All that is for the compiler's sake: hints, XLA's options and the caches. `SQJAX_PLAIN=1` turns it off.

Importing this package, `options` or `cache.folder` does not import JAX.
"""
