"""Checking every member of a sweep before any is simulated."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from sqjax._axes.axes import Axis
from sqjax._axes.variants import Variant
from sqjax._errors import InputError, blaming
from sqjax._nonlinear.model import AbstractModel
from sqjax._scenario import Scenario
from sqjax._scenario.keys import check_values, parse_key, with_entry
from sqjax._scenario.linear import operating_point
from sqjax._scenario.nonlinear import describe_not_finite, model_of
from sqjax._scenario.plant_keys import PARAMETERS
from sqjax._scenario.schema import parameters_of
from sqjax._scenario.structure import check_structure

_STRUCTURE = ("plant.A", "plant.change.A", "plant.B", "cost.M")


def check_members(variant: Variant, axes: Sequence[Axis], own_keys: Collection[str]) -> None:
    with blaming("sweep"):
        for values in variant.distinct(axes):
            own = {key for key in values if parse_key(key)[0] in own_keys}
            check_values(variant.scenario, {key: column for key, column in values.items() if key not in own})
            for key in own:
                if not np.isfinite(values[key]).all():
                    raise InputError(f"{key}: must be a finite number")
        for values in variant.distinct(axes, _structure_keys(variant.scenario)):
            _check_structures(variant.scenario, values)


def describe(member: Mapping[str, np.ndarray]) -> str:
    def text(value: np.ndarray) -> str:
        return " ".join(np.array2string(value, separator=", ", precision=6, threshold=12).split())

    return ", ".join(f"{key} = {text(np.asarray(value))}" for key, value in member.items())


def member_arrays(scenario: Scenario, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Every number of the scenario, with the members first. One that they share has a single row."""
    arrays = {key: value[None] for key, value in scenario.numbers().items()}
    for key in sorted(values, key=lambda key: "[" in key):
        name, index = parse_key(key)
        arrays[name] = with_entry(scenario, key, arrays[name], values[key]) if index else values[key]
    return arrays


def _structure_keys(scenario: Scenario) -> tuple[str, ...]:
    if model_of(scenario) is None:
        return _STRUCTURE
    parameters = (PARAMETERS + name for name in parameters_of(scenario))
    return "cost.M", "operating_point.x", "operating_point.u", *parameters


def linearise_members(
    scenario: Scenario,
    model: AbstractModel,
    arrays: Mapping[str, np.ndarray],
    values: Mapping[str, np.ndarray],
) -> tuple[Float[np.ndarray, "members n n"], Float[np.ndarray, "members n m"]]:
    x, u = (
        arrays.get(f"operating_point.{name}", own[None])
        for name, own in zip("xu", operating_point(scenario), strict=True)
    )
    with np.errstate(all="ignore"):
        found = model.linearise(
            x, u, {name: arrays[PARAMETERS + name] for name in parameters_of(scenario)}, np
        )
    for member in np.flatnonzero(~np.isfinite(found).all(axis=(1, 2))):
        where = describe({key: column[member] for key, column in values.items()})
        entry = describe_not_finite(scenario, found[member])
        raise InputError(f"at {where}: {model.key}: at the operating point, {entry} is not finite")
    return found[..., : scenario.n], found[..., scenario.n : -1]


def _check_structures(scenario: Scenario, values: Mapping[str, np.ndarray]) -> None:
    """Test stabilisability and detectability in full, for members that a quick test cannot clear."""
    count = len(next(iter(values.values())))
    arrays = member_arrays(scenario, values)
    plants = {key: arrays[key] for key in ("plant.A", "plant.change.A") if key in arrays}
    if (model := model_of(scenario)) is not None:
        plants[model.key], arrays["plant.B"] = linearise_members(scenario, model, arrays, values)
    if arrays["cost.M"].ndim < 3:
        arrays["cost.M"] = arrays["cost.M"].reshape(len(arrays["cost.M"]), 1, -1) * np.eye(scenario.n)
    B, M, R = arrays["plant.B"], arrays["cost.M"], scenario.cost_matrices()[1]
    spectrum = np.linalg.eigvalsh(M)
    definite = spectrum[:, 0] > 1e-7 * spectrum[:, -1]
    for key, A in plants.items():
        seen = definite if definite.all() else (spectrum[:, 0] >= 0) & _reaches_all(A.swapaxes(1, 2), M)
        for member in np.flatnonzero(~np.broadcast_to(_reaches_all(A, B) & seen, count)):
            try:
                check_structure(key, A[member % len(A)], B[member % len(B)], M[member % len(M)], R)
            except InputError as error:
                where = describe({key: column[member] for key, column in values.items()})
                raise InputError(f"at {where}: {error}") from None


def _reaches_all(
    A: Float[np.ndarray, "#members n n"], B: Float[np.ndarray, "#members n k"]
) -> Bool[np.ndarray, " _"]:
    """Whether [B, AB, A²B, ...] has full rank by a wide margin."""
    A = A / (np.abs(A).max(axis=(1, 2), keepdims=True) + 1e-300)
    gramian, power = np.zeros_like(A), B
    for _ in range(A.shape[1]):
        gramian, power = gramian + power @ power.swapaxes(1, 2), A @ power
    spectrum = np.linalg.eigvalsh(gramian)
    return spectrum[:, 0] > 1e-12 * spectrum[:, -1]
