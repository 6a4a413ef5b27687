"""Which of a script's design calls poses the problem, and what must be said about it."""

from collections.abc import Collection, Mapping

import numpy as np

from sqjax._errors import InputError
from sqjax._files.matlab.design import DesignCall, Term
from sqjax._files.matlab.findings import ScriptVariables
from sqjax._files.matlab.model import is_zero
from sqjax._files.variables import DISCRETE_TIME, same_matrix

_POSED = ("A", "B", "M", "R")


def choose_design(
    script: ScriptVariables, picked: Mapping[str, Term], given: Collection[str]
) -> tuple[DesignCall | None, list[str]]:
    """The last call that fits the picks and can be read, and warnings about the others.

    Each message, an error's too, completes a sentence that starts with the file's name.
    """
    open_roles = [role for role in _POSED if role not in given and role not in picked]
    calls = [call for call in script.designs if call.kind == "regulator"]
    discrete = [call for call in script.designs if call.kind == "discrete"]
    if discrete and not calls and "A" in open_roles:
        raise InputError(
            f"gives its plant to {discrete[-1]}, so it {DISCRETE_TIME}. If the script has the "
            'continuous-time matrices too, pick them, as in variables = {A = "Ac", B = "Bc"}'
        )
    remarks = []
    if discrete and not {"A", "B"} <= set(given):
        remarks.append(f"has a discrete-time design, {discrete[-1]}; the plant is read as continuous-time")
    for role, pick in picked.items():
        if role in _POSED:
            by_name = [call for call in calls if call.terms[role].source == pick.source]
            by_value = [call for call in calls if same_matrix(call.terms[role].value, pick.value)]
            calls = [call for call in by_name if call in by_value] or by_name or by_value or calls
    chosen = max(reversed(calls), key=lambda call: _readable_roles(call, open_roles), default=None)
    if not open_roles:
        return chosen, remarks

    if chosen and (rivals := [call for call in calls if _differ(call, chosen, open_roles)]):
        remarks.append(
            f"poses several problems. It is read as {chosen}, and not as "
            f"{', '.join(map(str, rivals[:5]))}; for another, pick its variables or state its matrices"
        )
    if not chosen:
        estimators = [call for call in script.designs if call.kind == "estimator"]
        remarks += [f"designs an observer with {call}, whose weights are not used" for call in estimators[:1]]
        remarks += [f"is read by its variables' names, as {why}" for why in script.unread_designs[:1]]
    before = next((at for at, call in enumerate(script.designs) if call is chosen), len(script.designs))
    return chosen, remarks + [doubt for doubt, designs in script.doubts.items() if designs <= before][:3]


def check_cost(call: DesignCall, picked: Collection[str], given: Collection[str]) -> list[str]:
    """Refuse a cost that sqjax does not have, unless the scenario has chosen both weights itself."""
    remarks = []
    for role, what in (("N", "the cross term"), ("G", "the quadratic term")):
        term = call.terms.get(role)
        if term is None or is_zero(term.value) or {"M", "R"} <= set(given):
            continue
        message = f"gives {call} {what} {term.source}, and sqjax's cost has none"
        if not {"M", "R"} <= {*given, *picked}:
            raise InputError(f"{message}. To solve the problem without it, state cost.M and cost.R")
        remarks.append(f"{message}; it is left out")
    if "Ts" in call.terms and "sample_time" not in given:
        remarks.append(
            f"designs a sampled controller with {call}; the plant and the cost are read, and for the "
            f"sampling set simulation.sample_time to its {call.terms['Ts'].source}"
        )
    return remarks


def _readable_roles(call: DesignCall, roles: Collection[str]) -> list[bool]:
    return [isinstance(call.terms[role].value, np.ndarray) for role in roles]


def _differ(one: DesignCall, other: DesignCall, roles: Collection[str]) -> bool:
    if one is other:
        return False
    crosses = [call.terms["N"].value if "N" in call.terms else None for call in (one, other)]
    same_cross = all(map(is_zero, crosses)) or same_matrix(*crosses)
    return not (same_cross and all(same_matrix(one.terms[r].value, other.terms[r].value) for r in roles))
