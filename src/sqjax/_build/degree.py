"""How many derivatives the barrier QP must take. That is structure, so it is found before a run is traced."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax.core import eval_context

from sqjax._control.known import Known
from sqjax._loop.closed_loop import ClosedLoop
from sqjax._loop.knowledge import known_to_policy
from sqjax._methods.cbf import CBF
from sqjax._plant.fields import replaced

# A constraint that u has not reached by then is given up: the work doubles with each derivative.
_DEEPEST = 8


def lacks_degree(safety: Any) -> bool:
    return isinstance(safety, CBF) and safety.degree is None


def with_degree(loop: ClosedLoop, degree: int) -> ClosedLoop:
    return replaced(loop, {"safety": replaced(loop.safety, {"degree": degree})}) if loop.safety else loop


def highest_degree(make_loop: Callable[[Any], ClosedLoop], source: Any) -> int:
    """Of the constraints of `make_loop(source)`, where `source` holds no traced value."""
    with eval_context():
        known, most = _known(make_loop, source), 1
        while (degrees := np.asarray(_degrees(known, most))).max() > most and most < min(
            len(known.B), _DEEPEST
        ):
            most += 1
    return int(degrees[degrees <= most].max(initial=1))


_known = eqx.filter_jit(lambda make_loop, source: known_to_policy(make_loop(source)))


@eqx.filter_jit
def _degrees(known: Known, most: int) -> Any:
    return CBF(degree=most).prepared(known).degrees
