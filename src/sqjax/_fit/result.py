"""What `fit` returns."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError
from sqjax._files.writing import write_atomically
from sqjax._fit.validation import Prediction
from sqjax._scenario import Scenario
from sqjax._scenario.toml import format_toml

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Fitting:
    """A plant fitted to logs. For equations, the matrices are those of the operating point.

    Attributes:
        scenario: The fit as both plant and prior, or None if it makes no scenario that can be run.
        A: The fitted matrix.
        B: The fitted matrix.
        offset: The fitted constant in ẋ.
        A_error: A bound on each entry's error: 0 if it was known, and infinite if the logs give none.
        B_error: The same for B.
        offset_error: The same for the offset.
        parameters: The fitted parameters of the equations, by name.
        parameter_ranges: Their bounds, as (low, high).
        noise: The standard deviation of each sensor's noise.
        process_noise: That of a random term in each state's rate, held for a sample.
        first_states: One row for each log.
        sample_time: That of the logs.
        sensor_names: In the order of `noise` and `validation_error`.
        validation_error: The mean absolute error of each sensor on the validation log, or None.
        horizon: How many samples ahead that log is predicted; None for a free simulation.
        undetermined: The unknowns that the logs do not narrow.
        counts: Of the fitted logs' rows, gaps, empty cells and spikes, and of the rows that were dropped,
            missing, repeated or set aside.
        converged: Whether the search ended at a maximum of the likelihood.
        warnings: What the logs cannot tell, and what else needs care.
        delay: Each input's dead time in seconds: as stated or fitted, and 0 if the logs show none.
        delay_range: Its low and high end, a row for each input.
    """

    scenario: Scenario | None
    A: Float[np.ndarray, "n n"]
    B: Float[np.ndarray, "n m"]
    offset: Float[np.ndarray, " n"]
    A_error: Float[np.ndarray, "n n"]
    B_error: Float[np.ndarray, "n m"]
    offset_error: Float[np.ndarray, " n"]
    parameters: dict[str, float]
    parameter_ranges: dict[str, tuple[float, float]]
    noise: Float[np.ndarray, " p"]
    process_noise: Float[np.ndarray, " n"]
    first_states: Float[np.ndarray, "logs n"]
    sample_time: float
    sensor_names: tuple[str, ...]
    validation_error: np.ndarray | None
    horizon: int | None
    undetermined: tuple[str, ...]
    counts: dict[str, int]
    converged: bool
    warnings: tuple[str, ...]
    delay: Float[np.ndarray, " _"] = field(default_factory=lambda: np.zeros(0), kw_only=True)
    delay_range: Float[np.ndarray, "_ 2"] = field(default_factory=lambda: np.zeros((0, 2)), kw_only=True)
    _unknowns: list[tuple[str, float, float, float]] = field(default_factory=list)
    _comparison: Prediction | None = None

    @property
    def ok(self) -> bool:
        """Whether the search converged, and gave a scenario in which every entry has a bound."""
        is_bounded = np.isfinite(self.A_error).all() and np.isfinite(self.B_error).all()
        return bool(self.converged and self.scenario is not None and is_bounded)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the scenario, with the warnings as comments."""
        if self.scenario is None:
            raise InputError(f"there is nothing to write to {path}: {self.warnings[-1]}")
        head = [f"Fitted by sqjax to {self.counts['rows']:,} rows."]
        head += [f"Warning: {text}." for text in self.warnings]
        comments = "".join(f"# {' '.join(line.split())}\n" for line in head)
        write_atomically(path, f"{comments}\n{format_toml(self.scenario.to_dict())}".encode(errors="replace"))

    def plot(self) -> "Figure":
        """Draw the measured and predicted signals and the residuals: of the validation log, if any."""
        from sqjax._fit.picture import draw_comparison

        assert self._comparison is not None
        whose = "fitted logs" if self.validation_error is None else "validation log"
        return draw_comparison(
            self._comparison, self.sensor_names, f"The {whose}, by {self._comparison.describe()}"
        )

    def __repr__(self) -> str:
        width = max(18, *(len(label) + 2 for label, *_ in self._unknowns))
        counts = ", ".join(
            f"{name.replace('_', ' ')} {count:,}" for name, count in self.counts.items() if count
        )
        lines = [f"{'read':<{width}}{counts}; sample time {self.sample_time:.6g} s", ""]
        lines += [f"{'':<{width}}{'fit':<14}{'low':<14}high"]
        for label, *numbers in self._unknowns:
            note = "not narrowed" * (label in self.undetermined)
            lines.append(f"{label:<{width}}" + "".join(f"{number:<14.6g}" for number in numbers) + note)
        poles = np.linalg.eigvals(np.nan_to_num(self.A))
        poles = sorted(poles[np.imag(poles) >= 0], key=lambda pole: -pole.real)
        texts = [f"{pole.real:.4g}" + f" ± {pole.imag:.4g}i" * bool(pole.imag) for pole in poles]
        lines += ["", f"{'poles':<{width}}{', '.join(texts)}"]
        lines += [f"{'noise':<{width}}{self._by_sensor(self.noise)}"]
        if self.validation_error is not None and self._comparison is not None:
            how = f"(mean absolute, by {self._comparison.describe()})"
            lines.append(f"{'validation error':<{width}}{self._by_sensor(self.validation_error)} {how}")
        return "\n".join(line.rstrip() for line in lines)

    def _by_sensor(self, values: np.ndarray) -> str:
        return ", ".join(f"{name} {value:.3g}" for name, value in zip(self.sensor_names, values, strict=True))
