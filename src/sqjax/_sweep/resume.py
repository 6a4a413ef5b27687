"""Whether a store may be taken up again. It is only read here, so one that is refused is left as it was.

A store records a digest of what its closed loops were traced to, and versions of the code that integrated
them. Where those cannot settle it, as for format 1, which has neither, stored blocks are simulated again.
"""

import json
import warnings
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from sqjax._axes.axes import Block, blocks
from sqjax._axes.variants import variant_position
from sqjax._build.own import ROLES
from sqjax._errors import InputError, SqjaxWarning
from sqjax._scenario import load_scenario
from sqjax._sweep.job import Outcome
from sqjax._sweep.layout import Arrays, Layout
from sqjax._sweep.plan import Plan
from sqjax._sweep.store import DiskStore, open_sweep

Simulate = Callable[[Iterable[Block]], Generator[tuple[Block, Outcome]]]

# A block is simulated again whole, so it takes the same steps unless round-off tips the choice of one.
# The tolerances are judgements: well above each precision's round-off, and below any change that matters.
_AGREEMENT = {"float64": 1e-6, "float32": 1e-3}
# These are compared in proportion, in any units. Others may have decayed to round-off.
_NEVER_NEGLIGIBLE = ("cost", "peak_input", "gain", "end_time")
# Release 0.2, which gives this as its version, hashed a plant's function otherwise. It is known by its name.
_WITH_OTHER_HASHES = "sqjax 0.1.0,"
_ADVICE = "It is left as it is: choose another --out, or delete it"


def check_resumable(path: Path, stored: Mapping[str, Any], plan: Plan, simulate: Simulate) -> None:
    """Refuse a store, whose attributes are `stored`, unless its runs are what `plan` would give."""
    layout, ours, own = (
        plan.layout,
        plan.layout.attributes,
        " or ".join([*plan.options.own, *plan.options.on_axes]),
    )
    if not _is_same_sweep(path, stored, layout):
        raise InputError(
            f"{path} holds the results of another scenario, or of this one with other axes or options; "
            "choose another --out, or delete it"
        )
    same = {name: stored.get(name) == ours[name] for name in ("computation", "code", "traced_by")}
    if all(same.values()):
        return

    store, done, missing = DiskStore(path, layout), defaultdict(list), set()
    for block in blocks(layout.shape, store.layout.chunks):
        if store.read(block) is None:
            missing.add(variant_position(plan.axes, block))
        else:
            done[variant_position(plan.axes, block)].append(block)
    if not missing and not own:
        _warn(
            f"{path} is finished, and was written by other code or defaults ({stored.get('versions')}). "
            "These are its numbers; choose another --out to simulate them afresh"
        )
        return

    yours = f"your {own}, a function or a global that it uses, or " if own else ""
    refusal = f"{path} was computed by other code: {yours}sqjax or its defaults have changed since"
    if same["traced_by"] and not same["computation"]:
        raise InputError(f"{refusal}. {_ADVICE}")
    if not same["computation"] and missing - set(done) and (done or "computation" in stored):
        raise InputError(
            f"{path} was begun by other code ({stored.get('versions')}), and for some of its choices it "
            f"has no finished run to show that this code gives the same numbers. {_ADVICE}"
        )
    if lost := sorted(set(store.layout.variables) - set(layout.variables)):
        raise InputError(f"{refusal}, and no longer give {', '.join(lost)}. {_ADVICE}")
    # The first, the middle and the last finished block of each combination of choices.
    repeated = [some[at] for some in done.values() for at in sorted({0, len(some) // 2, len(some) - 1})]
    with closing(simulate(repeated)) as outcomes:
        for block, outcome in outcomes:
            fresh = store.layout.fit(outcome.arrays, block)
            if difference := _difference(store.read(block) or {}, fresh, _AGREEMENT[plan.options.dtype]):
                raise InputError(f"{refusal}; {difference}. {_ADVICE}")
    if missing and stored.get("versions") != ours["versions"]:
        _warn(
            f"{path} was begun with {stored.get('versions')}; runs that are added now may differ in their "
            "last digits from what those versions give"
        )


def _is_same_sweep(path: Path, stored: Mapping[str, Any], layout: Layout) -> bool:
    ours = layout.attributes
    if any((role in stored) != (role in ours) for role in ROLES):
        return False
    if stored.get("own_numbers", ours["own_numbers"]) != ours["own_numbers"]:
        return False
    if stored.get("fingerprint") == ours["fingerprint"]:
        return True
    if stored.get("code") == ours["code"]:
        return False
    # Another release writes a scenario out with other keys, and so has another fingerprint for it.
    if any(stored.get(name) != ours[name] for name in ("axes", "samples", "dtype")):
        return False
    try:
        theirs, mine = (load_scenario(json.loads(one["scenario"])).to_dict() for one in (stored, ours))
    except (InputError, KeyError, TypeError, ValueError):
        return False
    if str(stored.get("versions")).startswith(_WITH_OTHER_HASHES) and "function" in mine["plant"]:
        mine["plant"]["function"]["sha256"] = theirs["plant"].get("function", {}).get("sha256")
    found = open_sweep(path).coords
    return theirs | {"tune": None} == mine | {"tune": None} and all(
        name in found and _are_equal(found[name].values, values)
        for name, (_, values) in layout.coordinates.items()
    )


def _are_equal(stored: np.ndarray, values: np.ndarray) -> bool:
    if values.dtype.kind == "f" and stored.shape == values.shape:
        return np.allclose(stored, values, rtol=1e-9, atol=0)
    return np.array_equal(stored, values)


def _difference(stored: Arrays, fresh: Arrays, tolerance: float) -> str | None:
    """The first stored value that has not come out again, in words."""
    for name in sorted(set(stored) - {"steps"}, key=lambda name: (name != "cost", name)):
        old, new = (arrays[name].reshape(stored["status"].size, -1) for arrays in (stored, fresh))
        agrees = old == new
        if old.dtype.kind in "fc":
            size = np.abs(np.where(np.isfinite(old), old, 0)).max(axis=1, keepdims=True)
            size = size if name in _NEVER_NEGLIGIBLE else np.maximum(size, 1)
            with np.errstate(invalid="ignore"):
                agrees |= (np.abs(old - new) <= tolerance * size) | (np.isnan(old) & np.isnan(new))
        if not agrees.all():
            return f"a run whose stored {name} is {old[~agrees][0]} now gives {new[~agrees][0]}"
    return None


def _warn(message: str) -> None:
    warnings.warn(message, SqjaxWarning, stacklevel=2)
