"""Which members of a sweep get the verdict of `check`, and the warnings that come of it."""

import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sqjax._axes.axes import Axis
from sqjax._axes.kinds_of_warning import kind_of_warning
from sqjax._axes.validate import describe, linearise_members, member_arrays
from sqjax._axes.variants import Variant
from sqjax._check.certify import warn_if_uncertified
from sqjax._errors import SqjaxWarning
from sqjax._scenario import Scenario
from sqjax._scenario.keys import parse_key
from sqjax._scenario.nonlinear import model_of
from sqjax._scenario.plant_keys import PARAMETERS, RANGES
from sqjax._scenario.schema import ranges_of

Member = dict[str, np.ndarray]

_NO_BEARING = ("learner.", *(f"simulation.{name}" for name in ("seed", "rtol", "atol", "max_steps")))
_MOST_EXAMINED = 32  # for each combination of choices. A judgement, as each may need a design
_PRIOR_OF = {
    "plant.A": "prior.A",
    "plant.change.A": "prior.A",
    "plant.B": "prior.B",
    "plant.offset": "prior.offset",
}


class Examined(NamedTuple):
    """Counts of members, of which those that differ in nothing that `check` reads are one."""

    members: int
    examined: int
    uncertified: int


def warn_of_uncertified(
    variants: Iterable[tuple[Mapping[str, str], Variant]], axes: Sequence[Axis], own_keys: Collection[str]
) -> Examined:
    """Give each kind of warning once, at the first member that has it. A variant comes with its choices."""
    found: dict[str, list[tuple[str, str]]] = defaultdict(list)
    total = examined = uncertified = 0
    for choices, variant in variants:
        keys = [key for key in variant.keys if _bears(parse_key(key)[0], {*own_keys, *variant.chosen_keys})]
        bearing = [axis for axis in axes if any(key in axis.values for key in keys)]
        total += math.prod(axis.size for axis in bearing)
        for member in _to_examine(Variant(variant.scenario, tuple(keys)), bearing):
            where = ", ".join(filter(None, [*map(" = ".join, choices.items()), describe(member)]))
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("ignore", SqjaxWarning)  # those of loading have been given
                scenario = variant.scenario.replace(member)
                warnings.simplefilter("always", SqjaxWarning)
                uncertified += not warn_if_uncertified(scenario)
            examined += 1
            for message in (str(one.message) for one in caught if issubclass(one.category, SqjaxWarning)):
                found[kind_of_warning(message)].append((where, message))
    for (where, message), *others in found.values():
        share = f"{len(others) + 1:,} of the {examined:,} members" + " examined" * (examined < total)
        count = f" This holds for {share}." if others else ""
        warnings.warn(f"at {where}: {message}{count}" if where else message, SqjaxWarning, stacklevel=2)
    return Examined(total, examined, uncertified)


def _bears(name: str, own_keys: Collection[str]) -> bool:
    return name not in own_keys and (name == "learner.gain" or not name.startswith(_NO_BEARING))


def _to_examine(variant: Variant, axes: Sequence[Axis]) -> list[Member]:
    """All members if they are few. Otherwise the likeliest to fail."""

    def member(position: Sequence[int]) -> Member:
        at = zip(axes, position, strict=True)
        return {
            key: axis.values[key][index] for axis, index in at for key in axis.values if key in variant.keys
        }

    if math.prod(axis.size for axis in axes) <= _MOST_EXAMINED:
        return [member(position) for position in np.ndindex(*(axis.size for axis in axes))]
    first = member([0] * len(axes))
    chosen = {_identity(one): one for one in (first, *(first | one for one in _outside_prior(variant, axes)))}
    for one in map(member, _extreme_positions(axes, variant.keys)):
        chosen.setdefault(_identity(one), one)
        if len(chosen) == _MOST_EXAMINED:
            break
    return list(chosen.values())


def _identity(member: Member) -> tuple[bytes, ...]:
    return tuple(np.asarray(value, float).tobytes() for value in member.values())


def _extreme_positions(axes: Sequence[Axis], keys: Collection[str]) -> Iterator[Sequence[int]]:
    """The grid's last corner; each axis's extremes, with the others at their first; the other corners."""
    extremes = [_extremes([column for key, column in axis.values.items() if key in keys]) for axis in axes]
    yield [axis.size - 1 for axis in axes]
    for indices in itertools.zip_longest(*extremes, fillvalue=0):
        for number, index in enumerate(indices):
            yield [index * (other == number) for other in range(len(axes))]
    yield from itertools.product(*(indices[:2] for indices in extremes))


def _extremes(columns: Sequence[np.ndarray]) -> list[int]:
    """Where each key is least and greatest, by its sum and then entry by entry."""
    entries = [
        np.nan_to_num(column.reshape(len(column), -1), posinf=1e300, neginf=-1e300) for column in columns
    ]
    sizes = [*(one.sum(axis=1, keepdims=True) for one in entries), *entries]
    ends = np.concatenate([np.column_stack([one.argmin(axis=0), one.argmax(axis=0)]) for one in sizes])
    return list(dict.fromkeys(ends.ravel().tolist()))


def _outside_prior(variant: Variant, axes: Sequence[Axis]) -> list[Member]:
    """Of all members, the one whose plant is farthest outside its prior, if any is outside."""
    if variant.scenario.prior is None:
        return []
    names = {parse_key(key)[0] for key in variant.keys}
    names = {
        name for name in names if name in _PRIOR_OF or name.startswith(("prior.", "operating_", PARAMETERS))
    }
    worst, found = 0.0, []
    for values in variant.distinct(axes, names):
        excess = _excess(variant.scenario, values)
        if excess.max() > worst:
            worst, found = excess.max(), [{key: column[excess.argmax()] for key, column in values.items()}]
    return found


def _excess(scenario: Scenario, values: Member) -> Float[np.ndarray, " members"]:
    """By what share of its distance from the prior's centre an entry is past the bound, at the most."""
    arrays = member_arrays(scenario, values)
    if ranges := ranges_of(scenario):
        ends = {name: arrays[RANGES + name] for name in ranges}
        bounded = [
            (arrays[PARAMETERS + name], one.mean(axis=1), np.ptp(one, axis=1) / 2)
            for name, one in ends.items()
        ]
    else:
        if (model := model_of(scenario)) is not None:
            arrays["plant.A"], arrays["plant.B"] = linearise_members(scenario, model, arrays, values)
        arrays = {
            "prior.offset": np.zeros(1),
            "prior.offset_error": np.zeros(1),
            "plant.offset": np.zeros(1),
        } | arrays
        bounded = [
            (arrays[key], arrays[centre], arrays[f"{centre}_error"])
            for key, centre in _PRIOR_OF.items()
            if {key, centre, f"{centre}_error"} <= arrays.keys()
        ]
    excess = np.zeros(len(next(iter(values.values()))))
    for parts in bounded:
        true, centre, error = (part.reshape(len(part), -1) for part in parts)
        distance = np.abs(true - centre)
        excess = np.maximum(excess, ((distance - error) / np.where(distance > 0, distance, 1)).max(axis=1))
    return excess
