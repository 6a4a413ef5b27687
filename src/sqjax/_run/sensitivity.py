"""The derivative of a run's cost with respect to keys of its scenario."""

import math
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from sqjax._build.blueprint import Blueprint, make_blueprint
from sqjax._build.own import subtree
from sqjax._build.problem import open_problem
from sqjax._control.filters.safeguard import Safeguard
from sqjax._errors import InputError, SqjaxWarning
from sqjax._invariance.authority import acts_on
from sqjax._loop.result import OK, STATUS_NAMES, Result
from sqjax._runtime.batches import is_short
from sqjax._runtime.gradients import AbstractParameters, jacobians
from sqjax._scenario import Scenario
from sqjax._scenario.geometry import has_faces, own_faces, per_size_of
from sqjax._scenario.guard import choose_guard, guard_keys
from sqjax._scenario.keys import check_numeric_key, parse_key
from sqjax._scenario.linear import operating_point, prior_bounds
from sqjax._xla.configure import configure_or_warn
from sqjax._xla.devices import on_device

# Reverse mode takes far longer to compile, so one run uses it only past this many numbers: a rough figure.
_MOST_FORWARD = 128
# Up to this many, a short run is differentiated for one number at a time, which compiles sooner.
_MOST_IN_TURN = 16
# Merely stating each key changes these defaults. They are kept, so that the slope is that of the same run.
_SWITCHED_BY = {
    "exploration.amplitude": ("exploration.boost",),
    "exploration.until": ("exploration.tolerance", "exploration.budget"),
    "learner.window": ("learner.first_window",),
}
# Defaults that other defaults follow.
_LEADING = (
    "learner.window",
    "learner.first_window",
    "learner.actor0",
    "learner.forgetting",
    "learner.reach",
    "exploration.frequencies",
)
_NOT_SETTINGS = {
    "exploration.tolerance": "it only says at which window the exploration stops",
    "exploration.budget": "it only says at which window the exploration stops",
    "exploration.allowance": "it only says at which window the exploration is raised",
    "simulation.time_scale": "it only places the defaults; ask for the slopes in those",
    "sensors.resolution": "the readings jump from one step to the next",
    "simulation.seed": "it only names the random draws",
    "simulation.max_steps": "it only bounds the solver's work",
    "simulation.rtol": "it only sets the solver's accuracy",
    "simulation.atol": "it only sets the solver's accuracy",
}


def sensitivity(
    scenario: Any,
    keys: str | Sequence[str],
    *,
    learner: Any = None,
    barrier: Any = None,
    safety: Any = None,
    device: Any = None,
) -> dict[str, Any]:
    """d cost / d key for each key, in float64 and in the key's shape.

    Each is the slope that a sweep of that key alone would show: defaults that depend on the key follow it.

    Args:
        scenario: A `ClosedLoop`, a scenario, or anything that `load_scenario` reads.
        keys: Numeric keys such as `"safety.gain"` or `"plant.A"`, or entries such as `"plant.A[1,0]"`.
            A subtree of a part of your own, such as `"learner.network"`, gives a pytree of its structure.
        learner: A learner of your own, whose numeric fields are the keys `"learner.<field>"`.
        barrier: A barrier of your own, whose numeric fields are the keys `"safety.barrier.<field>"`.
        safety: A safety filter of your own, whose numeric fields are the keys `"safety.<field>"`.
        device: Where to compute, as "gpu", "gpu:1" or a `jax.Device`. By default it is the CPU.

    Raises:
        InputError: A key is unknown, or the cost has no gradient with respect to it.
    """
    configure_or_warn()
    scenario, own = open_problem(scenario, learner=learner, barrier=barrier, safety=safety)
    keys = list(dict.fromkeys([keys] if isinstance(keys, str) else keys))
    if not keys or not all(isinstance(key, str) for key in keys):
        raise InputError(f'keys: expected one or more keys, such as ["safety.gain"], got {keys!r:.60}')
    with jax.enable_x64(True):
        blueprint = make_blueprint(scenario, **own)
        leaves = {key: blueprint.own_keys_under(key) for key in keys}
        nudges = checked_nudges(
            scenario, blueprint, list({leaf: None for key in keys for leaf in leaves[key] or [key]})
        )
    zeros = np.zeros((1, sum(math.prod(shape) for _, shape in nudges.shapes)))
    reverse, short = zeros.size > _MOST_FORWARD, zeros.size <= _MOST_IN_TURN and is_short(blueprint)
    with on_device(device):
        _, found, summary = jacobians(blueprint, nudges, zeros, {}, _cost, reverse=reverse, short=short)
    by_key, summary = nudges.split(found[0, 0]), jax.tree.map(lambda leaf: leaf[0], summary)
    slopes = {key: np.asarray(slope) for key, slope in by_key.items()}
    if summary.status != OK:
        warnings.warn(
            f"the run is {STATUS_NAMES[summary.status]}, so these are slopes of a failed run's cost, up to "
            f"t = {float(summary.end_time):.6g}",
            SqjaxWarning,
            stacklevel=2,
        )
    if broken := [key for key, slope in slopes.items() if not np.isfinite(slope).all()]:
        warnings.warn(f"the slope for {', '.join(broken)} is not finite", SqjaxWarning, stacklevel=2)
    return {
        key: subtree(blueprint.own, key, slopes, alone=True) if leaves[key] else slopes[key] for key in keys
    }


def checked_nudges(scenario: Scenario, blueprint: Blueprint, keys: Sequence[str]) -> "Nudges":
    """Refuse any key that has no gradient."""
    own = blueprint.own_keys()
    designed = () if blueprint.own.keys() & {"safety", "guarded"} else _designed_keys(scenario)
    for key in keys:
        check_key(scenario, blueprint, key)
        check_differentiable(scenario, key, designed=designed, own=own)
    # The barrier is switched off at 0, and the least gain switches it on.
    if "safety.gain" in keys and _is_off(scenario, blueprint):
        raise InputError("safety.gain: has no gradient at 0, where the set is not guarded")
    return Nudges(tuple((key, shape_of(blueprint, key)) for key in keys))


def _is_off(scenario: Scenario, blueprint: Blueprint) -> bool:
    own = blueprint.own.get("safety")
    return scenario.safety.gain == 0 if own is None else isinstance(own, Safeguard) and bool(own.gain == 0)


def check_key(scenario: Scenario, blueprint: Blueprint, key: str) -> None:
    """Refuse a key that neither the scenario nor the user's own modules have."""
    name, own = parse_key(key)[0], blueprint.own_keys()
    if name not in own:
        if (role := name.partition(".")[0]) in blueprint.own:
            noun = "filter" if role == "safety" else role
            raise InputError(f"{name}: your {noun} has no such numeric field; it has {sorted(own)}")
        check_numeric_key(scenario, key)


def check_differentiable(
    scenario: Scenario, key: str, *, designed: Collection[str], own: Collection[str]
) -> None:
    """Refuse a key whose computed gradient would be a meaningless zero, or would miss a part."""
    name, cause = parse_key(key)[0], None
    sampled = scenario.simulation.sample_time is not None
    windowed = scenario.learner.traits.learns or any(k.startswith("learner.") for k in own)
    if name in _NOT_SETTINGS:
        cause = _NOT_SETTINGS[name]
    elif name in designed:
        cause = "the guarded ellipsoid is designed from it by a solver that has no derivative"
    elif name.startswith("safety.") and scenario.safety.kind == "none" and name not in own:
        cause = 'safety.kind = "none" ignores it'
    elif name in ("plant.B", "safe_set.F") and _has_idle_face(scenario):
        cause = "a face that the input does not act on is unguarded, and the least change would guard it"
    elif sampled and name in ("learner.window", "learner.first_window", "exploration.until"):
        cause = "under simulation.sample_time it acts in whole samples"
    elif name == "safety.horizon" and name not in own:
        cause = "the plan's holds last a whole number of samples"
    elif name == "simulation.sample_time" and windowed:
        cause = "the learner's window and the exploration last a whole number of samples"
    if cause:
        raise InputError(f"{name}: has no gradient, because {cause}")


def shape_of(blueprint: Blueprint, key: str) -> tuple[int, ...]:
    name, index = parse_key(key)
    settings = (
        blueprint.numbers
        if name in blueprint.numbers
        else eqx.filter_eval_shape(Blueprint.settings, blueprint)
    )
    if name not in settings:
        raise InputError(f"{name}: has no value in this scenario, and no default; give it one")
    if not index:
        return settings[name].shape
    # JAX would read the nearest entry in place of one that is not there.
    shape = settings[name].shape
    fits = len(shape) == len(index) and all(at < size for at, size in zip(index, shape, strict=True))
    if not fits and (len(shape) >= len(index) or name in blueprint.own_keys()):
        raise InputError(f"{key}: no such entry, for {name} has the shape {shape} (entries count from 0)")
    return ()


def _has_idle_face(scenario: Scenario) -> bool:
    if not has_faces(scenario) or not scenario.safety.traits.has_barrier:
        return False
    B = prior_bounds(scenario).B
    return not acts_on(own_faces(scenario)[0], B, per_size_of(scenario)).any(axis=1).all()


def _designed_keys(scenario: Scenario) -> frozenset[str]:
    """The keys that move the guarded ellipsoid. A start does so only if the ellipsoid was widened for it."""
    keys = guard_keys(scenario)
    if not keys or (S := choose_guard(scenario).S) is None:
        return frozenset()
    from_origin = choose_guard(scenario.replace({"plant.x0": operating_point(scenario)[0]})).S
    return keys - {"plant.x0"} if from_origin is not None and np.array_equal(S, from_origin) else keys


class Nudges(AbstractParameters):
    """Increments of keys, in one vector."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    def split(self, numbers: Any) -> dict[str, Any]:
        pairs = zip(self.shapes, np.cumsum([math.prod(shape) for _, shape in self.shapes]), strict=True)
        return {key: numbers[end - math.prod(shape) : end].reshape(shape) for (key, shape), end in pairs}

    def apply(self, blueprint: Blueprint, numbers: Array, member: dict[str, Array]) -> Blueprint:
        """Add to each key in turn, so that a default is read only after all that it follows has moved."""
        nudges, given = self.split(numbers), blueprint.numbers

        def turn(key: str) -> tuple[bool, bool, bool]:
            name, index = parse_key(key)
            return name not in given, name not in given and name not in _LEADING, bool(index)

        for key in sorted(nudges, key=turn):
            settings = blueprint.settings() if key in _SWITCHED_BY else {}
            kept = {name: settings[name] for name in _SWITCHED_BY.get(key, ()) if name in settings}
            blueprint = blueprint.with_values(kept)
            blueprint = blueprint.with_values({key: blueprint.value(key) + nudges[key]})
        return blueprint


def _cost(result: Result) -> Array:
    return result.summary.cost[None]
