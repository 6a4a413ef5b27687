"""Safe learning control of continuous-time systems, in JAX. `__init__.pyi` lists the public names."""

import lazy_loader

# It notes the state of the source before any more of it is imported.
from sqjax._xla.cache import source as _source  # noqa: F401

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
