"""What is asked of XLA on a CPU, beyond its defaults. None of it changes a result."""

import functools
import importlib.metadata
from typing import Any


@functools.cache
def cpu_options() -> dict[str, Any]:
    """Compiler options. XLA refuses one that it does not know, so a newer version than these gets none."""
    version = tuple(int(part) for part in importlib.metadata.version("jaxlib").split(".")[:2])
    if version > (0, 12):
        return {}
    # A call to the YNN library would split a loop's kernel.
    options = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_prefer_vector_width": 512}
    if version == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False  # the older emitters compile in 60% of the time
    return options
