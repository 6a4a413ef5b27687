"""Whether an optimal stabilising gain exists: the Popov-Belevitch-Hautus (PBH) tests."""

import warnings

import numpy as np
from jaxtyping import Complex, Float

from sqjax._errors import InputError, SqjaxWarning
from sqjax._scenario.rules import unit_diagonal

Square = Float[np.ndarray, "n n"]

_ROUND_OFF = 1e-12  # of a relative singular value or eigenvalue: some thousands of roundings


def unstabilisable_modes(A: Square, B: Float[np.ndarray, "n m"]) -> Complex[np.ndarray, " modes"]:
    """The eigenvalues λ of A with Re λ ≥ 0 at which [A − λI, B] loses rank. Empty if stabilisable.

    A change of units cannot alter the rank, but it can hide it. So a mode is reported only if the rank
    is lost both in the units given and in units that even out the entries.
    """
    even_A, even_B = _in_even_units(A, B)
    scale = float(min(np.linalg.norm(A, 1), np.linalg.norm(even_A, 1))) or 1.0
    modes: list[complex] = []
    for eigenvalue in (0, *np.linalg.eigvals(even_A)):
        # Round-off scatters a repeated eigenvalue widely, so nearly stable ones are examined too.
        if eigenvalue.real < -1e-3 * scale or eigenvalue.imag < 0:
            continue
        mode, distance = _nearest_rank_loss(even_A, even_B, complex(eigenvalue), scale)
        if distance > _ROUND_OFF:
            continue
        if mode.real < -_ROUND_OFF * scale:
            # It is stable, unless the rank is lost on the imaginary axis beside it as well.
            mode = 1j * mode.imag
            if _nearest_rank_loss(even_A, even_B, mode, scale, steps=1)[1] > 1e-15:
                continue
        if _nearest_rank_loss(A, B, mode, scale)[1] > _ROUND_OFF:
            continue
        if all(abs(mode - known) > 1e-4 * scale for known in modes):
            modes.append(complex(*(part * (abs(part) > 1e-9 * scale) for part in (mode.real, mode.imag))))
    return np.array(modes, dtype=complex)


def undetectable_modes(A: Square, M: Square) -> Complex[np.ndarray, " modes"]:
    """The eigenvalues of A with Re λ ≥ 0 whose motion xᵀMx does not see. Empty if detectable."""
    return unstabilisable_modes(A.T, M)


def check_structure(
    key: str, A: Square, B: Float[np.ndarray, "n m"], M: Square, R: Float[np.ndarray, "m m"]
) -> None:
    """Refuse a problem that has no stabilising optimum, and warn of an indefinite M that has one."""
    if (modes := unstabilisable_modes(A, B)).size:
        pair = f"{key}, plant.B: the pair" if key.endswith(".A") else f"{key}: the plant's linear model"
        raise InputError(
            f"{pair} is not stabilisable: no input reaches {_describe(modes)}, "
            "which does not decay by itself (PBH test). Add an input that acts on it, or remove it"
        )
    if (modes := undetectable_modes(A, M)).size:
        raise InputError(
            f"cost.M: the cost is not detectable: M puts no weight on {_describe(modes)} of {key}, which "
            "does not decay by itself (PBH detectability test), so the cheapest input would not stabilise "
            "the plant. Give every such state some weight, as M = 1 does"
        )
    spectrum = np.linalg.eigvalsh(M)
    if spectrum[0] >= -1e-14 * spectrum[-1] or np.linalg.eigvalsh(unit_diagonal(M))[0] >= -1e-9:
        return
    problem = f"cost.M: is indefinite (not positive semi-definite: it has the eigenvalue {spectrum[0]:.3g})"
    # For a stabilisable pair, a stabilising solution exists just when the Hamiltonian has no imaginary mode.
    poles = np.linalg.eigvals(np.block([[A, -B @ np.linalg.solve(R, B.T)], [-M, -A.T]]))
    if (np.abs(np.real(poles)) <= 1e-7 * np.abs(poles) + _ROUND_OFF * np.abs(poles).max()).any():
        raise InputError(f"{problem}, and the Riccati equation of {key} has no stabilising solution")
    warnings.warn(
        f"{problem}. The Riccati equation still has a stabilising solution, so the run goes on, "
        "but a cost can be negative",
        SqjaxWarning,
        stacklevel=2,
    )


def check_sensors(key: str, A: Square, C: Float[np.ndarray, "p n"]) -> None:
    if (modes := unstabilisable_modes(A.T, C.T)).size:
        raise InputError(
            f"sensors.C: the pair ({key}, sensors.C) is not detectable: no sensor sees {_describe(modes)}, "
            "which does not decay by itself (PBH test). Add a sensor that does"
        )


def _describe(modes: Complex[np.ndarray, " modes"]) -> str:
    values = [f"{mode.real + 0:.4g}" + (f" ± {abs(mode.imag):.4g}i" if mode.imag else "") for mode in modes]
    return f"the mode at {' and at '.join(values)}"


def _in_even_units(A: Square, B: Float[np.ndarray, "n m"]) -> tuple[Square, Float[np.ndarray, "n m"]]:
    """Rescale states and inputs so that the logarithms of the entries are as level as can be.

    Unlike balancing by norms, this least-squares fit gives the same pair whatever the first units were,
    even for a chain of integrators. Powers of two keep the entries exact.
    """
    n, m = B.shape
    system = np.block([[A, B], [np.zeros((m, n + m))]])
    present = (system != 0).astype(float)
    logs = np.log2(np.abs(system), where=system != 0, out=np.zeros_like(system))
    # The normal equations of Σ (log|aᵢⱼ| + dⱼ − dᵢ − level)², in the unknowns d and level.
    links = present + present.T
    flow = (present.sum(axis=1) - present.sum(axis=0))[:, None]
    normal = np.block([[np.diag(links.sum(axis=1)) - links, flow], [flow.T, np.full((1, 1), present.sum())]])
    target = np.append(logs.sum(axis=1) - logs.sum(axis=0), logs.sum())
    powers = np.round(np.linalg.lstsq(normal, target, rcond=1e-11)[0][:-1]).astype(int)
    shifts = powers[None, :] - powers[:, None]
    if np.abs((logs + shifts) * present).max() > 300:
        return A, B
    even = np.ldexp(system, shifts)
    return even[:n, :n], even[:n, n:]


def _nearest_rank_loss(
    A: Square, B: Float[np.ndarray, "n m"], guess: complex, scale: float, steps: int = 12
) -> tuple[complex, float]:
    """Refine λ by Newton's method on σ_min[A − λI, B]. Returns λ and the relative σ_min there."""
    n = len(A)
    size = np.linalg.norm(A, 1) or scale
    widths = np.abs(B).max(axis=0)
    inputs = B / np.where(widths > 0, widths, 1.0)
    best = guess, np.inf
    for _ in range(steps):
        pencil = np.hstack([(A - guess * np.eye(n)) / size, inputs])
        left, values, right = np.linalg.svd(pencil, full_matrices=False)
        if values[-1] >= best[1]:
            break
        best = guess, float(values[-1])
        slope = np.conj(right[-1, :n] @ left[:, -1])
        if values[-1] < 1e-15 or values[-1] * size > 0.03 * scale * abs(slope):
            break
        guess = complex(guess + size * values[-1] / slope)
    return best
