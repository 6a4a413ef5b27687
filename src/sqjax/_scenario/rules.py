"""Rules on the values of a scenario, written for a batch so that one run and a sweep share them."""

from collections.abc import Collection, Mapping

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError, entry_name
from sqjax._scenario.kinds import LEARNERS, SETS
from sqjax._scenario.numeric import LARGEST
from sqjax._scenario.plant_keys import RANGES
from sqjax._scenario.tables import NUMERIC_KEYS

Batch = Mapping[str, Float[np.ndarray, "..."]]
"""Arrays by key. The first axis runs over the members, and has length 1 for a value that they share."""

LONGEST_DELAY = 250  # in samples, within the commands that an actuator keeps
_SIDES = {
    "operating_point.x": ("safe_set.lower", "safe_set.upper"),
    "operating_point.u": ("plant.input_lower", "plant.input_upper"),
}


def check_batch(batch: Batch, changed: Collection[str], learner: str) -> None:
    """Refuse the first bad value among those that the changed keys bear on."""
    for key in changed:
        NUMERIC_KEYS[key].check_range(key, batch[key])
        if NUMERIC_KEYS[key].symmetric and batch[key].ndim == 3:
            _check_symmetric(key, batch[key])
        if key.startswith(RANGES) and (bad := batch[key][batch[key][:, 0] > batch[key][:, 1]]).size:
            raise InputError(f"{key}: expected [low, high], got [{bad[0, 0]:.10g}, {bad[0, 1]:.10g}]")
    for key in ("cost.R", "safe_set.S"):
        if key in changed:
            _check_positive_definite(key, batch[key])
    for key in ("plant.B", "prior.B"):
        if key in changed and not batch[key].any(axis=(1, 2)).all():
            raise InputError(f"{key}: is all zeros, so no input acts on the plant")
    if any(key.startswith(("plant.x0", "safe_set.", "operating_point.")) for key in changed):
        _check_set(batch)
    if any(key.startswith(("plant.input_", "operating_point.")) for key in changed):
        _check_input_limits(batch)
    if "reference.times" in changed and (np.diff(batch["reference.times"]) <= 0).any():
        raise InputError("reference.times: each must be later than the one before")
    if "exploration.boost" in changed and (batch["exploration.boost"] < 1).any():
        raise InputError("exploration.boost: must be 1 or more, as it is a factor on the amplitude")
    for key in ("sensors.C", "reference.output"):
        if key in changed and not batch[key].any(axis=2).all():
            raise InputError(f"{key}: row {np.argwhere(~batch[key].any(axis=2))[0, 1]} is all zeros")
    if any("actuator." in key or key == "simulation.sample_time" for key in changed):
        _check_actuator(batch)
    if any(key.startswith("learner.") for key in changed):
        _check_learner(batch, learner)


def centred(numbers: Batch) -> Batch:
    """The safe set's keys as seen from the operating point, for one scenario or a batch."""
    if (centre := numbers.get("operating_point.x")) is None:
        return numbers
    moved = {key: numbers[key] - centre for key in ("safe_set.lower", "safe_set.upper") if key in numbers}
    if "safe_set.g" in numbers:
        moved["safe_set.g"] = numbers["safe_set.g"] - (numbers["safe_set.F"] @ centre[..., None])[..., 0]
    return {**numbers, **moved}


def gauge(batch: Batch, x: Float[np.ndarray, "#members n"]) -> Float[np.ndarray, " _"]:
    """x as a fraction of the way from the operating point to the boundary of the safe set."""
    batch, x = centred(batch), x - batch.get("operating_point.x", 0.0)
    for kind in SETS.values():
        if kind.gauge is not None and f"safe_set.{kind.keys[0]}" in batch:
            return kind.gauge(x, *(batch[f"safe_set.{name}"] for name in kind.keys))
    return np.zeros(len(x))


def unit_diagonal(matrix: Float[np.ndarray, "*members k k"]) -> Float[np.ndarray, "*members k k"]:
    """The congruent matrix with ±1 or 0 on its diagonal, whose eigenvalues do not depend on units."""
    root = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    root = np.where(root > 1e-100, root, 1.0)
    return matrix / root[..., :, None] / root[..., None, :]


def _check_symmetric(key: str, matrices: Float[np.ndarray, "members k k"]) -> None:
    size = np.abs(matrices)
    root = np.sqrt(np.diagonal(size, axis1=1, axis2=2))
    allowed = 1e-8 * np.maximum(root[:, :, None] * root[:, None, :], size)
    allowed += 1e-15 * size.max(axis=(1, 2), keepdims=True)
    uneven = np.abs(matrices - matrices.swapaxes(1, 2)) > allowed
    if uneven.any():
        member, i, j = np.argwhere(uneven)[0]
        raise InputError(
            f"{key}: must be symmetric, but entry [{i},{j}] is {matrices[member, i, j]:.10g} "
            f"and entry [{j},{i}] is {matrices[member, j, i]:.10g}"
        )


def _check_positive_definite(key: str, weights: Float[np.ndarray, "members ..."]) -> None:
    if weights.ndim == 3:
        bad = np.linalg.eigvalsh(unit_diagonal(weights))[:, 0] <= 1e-14
        least = np.linalg.eigvalsh(weights[bad][:1])
    else:
        bad = (weights < 1e-100).reshape(len(weights), -1).any(axis=1)
        least = weights[bad][:1]
    if bad.any():
        value = least.min()
        found = f"{value:.4g}" if value <= 0 else "0 to within round-off"
        hint = "every input must cost something" if key == "cost.R" else 'to leave a state free, use a "box"'
        raise InputError(f"{key}: must be positive definite, but its least eigenvalue is {found}; {hint}")


def _check_sides(batch: Batch, key: str, room: np.ndarray, sign: int, centre: str, what: str) -> None:
    """`room` is the key's value less the operating point's, and must have the given sign."""
    # Closer than this, 1 / room would overflow.
    bad = ~(sign * room >= 1 / LARGEST)
    if not bad.any():
        return
    where = tuple(np.argwhere(bad)[0].tolist())
    given = batch[key]
    value = np.broadcast_to(given if given.ndim == room.ndim else given[:, None], room.shape)[where]
    wanted = f"{'positive' if sign > 0 else 'negative'} ({what} the origin strictly inside)"
    if centre in batch:
        wanted = (
            f"{'above' if sign > 0 else 'below'} its value at {centre} ({what} that point strictly inside)"
        )
    name = entry_name(key, where[1:] if given.ndim > 1 else ())
    raise InputError(
        f"{name}: must be {wanted}, got {value:.10g}. {_where_to_operate(batch, centre, where[0])}"
    )


def _where_to_operate(batch: Batch, centre: str, member: int) -> str:
    """What to give, with the middle of the limits as an example if they have one."""
    lower, upper = (batch.get(key) for key in _SIDES[centre])
    example = ""
    if lower is not None and upper is not None:
        lower, upper = np.broadcast_arrays(lower[member % len(lower)], upper[member % len(upper)])
        if (lower >= upper).any():
            return "{} must also be below {}".format(*_SIDES[centre])
        if np.isfinite([lower, upper]).all():
            middle = ", ".join(f"{value:.6g}" for value in np.ravel(lower + upper) / 2)
            example = f", such as {f'[{middle}]' if lower.ndim else middle}"
    other = (
        "u, the input that holds the plant there" if centre.endswith("x") else "x, the state that it holds"
    )
    return (
        f"The controller works about an operating point, which is 0 unless stated: give {centre} strictly "
        f"inside the limits{example}, and operating_point.{other}"
    )


def _check_input_limits(batch: Batch) -> None:
    for name, sign in (("input_lower", -1), ("input_upper", 1), ("input_limit", 1)):
        if (key := f"plant.{name}") in batch:
            limit, centre = batch[key].reshape(len(batch[key]), -1), batch.get("operating_point.u", 0.0)
            room = limit - (np.abs(centre) if name == "input_limit" else centre)
            _check_sides(batch, key, room, sign, "operating_point.u", "the limits must hold")


def _check_set(batch: Batch) -> None:
    for key, sign in (("safe_set.lower", -1), ("safe_set.upper", 1), ("safe_set.g", 1)):
        if key in batch:
            _check_sides(batch, key, centred(batch)[key], sign, "operating_point.x", "the set must hold")
    if "safe_set.lower" in batch:
        free = np.isinf(batch["safe_set.lower"]) & np.isinf(batch["safe_set.upper"])
        if free.all(axis=1).any():
            raise InputError(
                "safe_set: every side of the box is free; for no constraint, leave the table out"
            )
    if "safe_set.F" in batch and not batch["safe_set.F"].any(axis=2).all():
        row = np.argwhere(~batch["safe_set.F"].any(axis=2))[0, 1]
        raise InputError(f"safe_set.F: row {row} is all zeros, so it is not a face")
    starts = batch["plant.x0"]
    levels = gauge(batch, starts)
    # Closer than round-off, the margin itself could come out as zero.
    bad = levels >= 1 - 1e-15
    if bad.any():
        member = int(np.argmax(bad))
        start = np.array2string(
            starts[member % len(starts)], separator=", ", max_line_width=10**6, threshold=12
        )
        outside = f"outside the safe set ({levels[member]:.6g} times as far out as its boundary)"
        place = outside if levels[member] > 1 + 1e-12 else "on the boundary of the safe set"
        raise InputError(f"plant.x0: {start} is {place}; it must be strictly inside")


def _check_actuator(batch: Batch) -> None:
    for key, value in batch.items():
        is_range = key.startswith("prior.actuator.") and value.ndim > 1 and value.shape[-1] == 2
        if is_range and (bad := value[value[..., 0] > value[..., 1]]).size:
            raise InputError(
                f"{key}: expected [low, high], got [{bad[0, 0]:.10g}, {bad[0, 1]:.10g}]; a list of two is a "
                "range, so for two inputs write [[low, high], [low, high]]"
            )
        if key.endswith("actuator.delay") and "simulation.sample_time" in batch:
            samples = (value.reshape(len(value), -1).max(axis=1) / batch["simulation.sample_time"]).max()
            if samples > LONGEST_DELAY * (1 + 1e-9):
                raise InputError(
                    f"{key}: is {samples:.6g} samples, past the limit of {LONGEST_DELAY}; lengthen "
                    "simulation.sample_time"
                )


def _check_learner(batch: Batch, learner: str) -> None:
    for key in (f"learner.{name}" for name in LEARNERS[learner].positive.split()):
        if key in batch and (batch[key] == 0).any():
            raise InputError(f'{key}: must be positive for kind "{learner}", got 0')
    if "learner.actor0" in batch and "learner.actor_bound" in batch:
        norms = np.linalg.norm(batch["learner.actor0"], axis=(1, 2))
        norms, bounds = np.broadcast_arrays(norms, batch["learner.actor_bound"])
        if (norms > bounds).any():
            member = np.argmax(norms > bounds)
            raise InputError(
                f"learner.actor0: its norm, {norms[member]:.6g}, is past learner.actor_bound = "
                f"{bounds[member]:.6g}"
            )
