"""A scenario or a closed loop, as the commands take it. Only a loop needs JAX."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from sqjax._scenario import Scenario
from sqjax._scenario.guard import choose_guard
from sqjax._scenario.load import read_scenario


def open_problem(
    source: Any, changes: Mapping[str, Any] | None = None, *, context: str | None = None, **modules: Any
) -> tuple[Scenario, dict[str, Any]]:
    """The scenario of all that tables can state; and by role, the other parts and any `modules`."""
    own: dict[str, Any] = {}
    if dataclasses.is_dataclass(source):
        from sqjax._build.tables import take_apart

        source, own = take_apart(source)
    scenario = read_scenario(source, changes or {}, context=context)
    if "guarded" in own and "safety" not in own:
        S = choose_guard(scenario).S
        if S is not None and np.allclose(S, own["guarded"].S, rtol=1e-9, atol=0):
            del own["guarded"]
    return scenario, own | {role: module for role, module in modules.items() if module is not None}
