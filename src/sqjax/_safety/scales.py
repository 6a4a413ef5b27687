"""The rate and the size of each state that a design is scaled by. They follow any change of units."""

import numpy as np
from jaxtyping import Float

from sqjax._safety.hazards import Hazards


def natural_rate(F: Float[np.ndarray, "faces n"], hazards: Hazards) -> float:
    """The plant's own rate, or the slowest at which one limited state drives another across its range."""
    coupling = np.abs(hazards.A) + hazards.error
    own = np.abs(np.linalg.eigvals(coupling)).max()
    reach = np.abs(F).max(axis=0)
    limited = reach > 0
    crossing = (coupling - np.diag(np.diag(coupling)))[np.ix_(limited, limited)]
    crossing = reach[limited] * (crossing @ (1 / reach[limited]))
    slowest = crossing[crossing > 0].min() if crossing.any() else 0.0
    # A chain of integrators with one limit has no rate of its own.
    return float(own if own > 0 and own * 100 > slowest else max(own, slowest) or 1.0)


def state_sizes(F: Float[np.ndarray, "faces n"], hazards: Hazards, growth: float) -> Float[np.ndarray, " n"]:
    """How large each state can get before it passes its limit or drives another out faster than `growth`."""
    coupling = np.abs(hazards.A) + hazards.error
    np.fill_diagonal(coupling, 0.0)
    rates = growth + np.abs(np.diag(hazards.A))
    reach = np.abs(F).max(axis=0)
    for _ in reach:
        reach = np.maximum(reach, (coupling * (reach / rates)[:, None]).max(axis=0))
    sizes = np.divide(1.0, reach, out=np.zeros_like(reach), where=reach > 0)
    # The rest drive nothing that has a limit: they are as large as the others make them.
    B = np.abs(np.hstack([hazards.free, hazards.limited]))
    effect = (B * (reach / rates)[:, None]).max(axis=0)
    inputs = np.divide(1.0, effect, out=np.zeros_like(effect), where=effect > 0)
    for _ in reach:
        sizes = np.where(sizes > 0, sizes, 3 * (coupling @ sizes + B @ inputs) / rates)
    return np.where(sizes > 0, sizes, 1.0)
