"""The result of `tune`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from sqjax._build.blueprint import build, make_blueprint
from sqjax._files.writing import write_atomically
from sqjax._loop.closed_loop import ClosedLoop
from sqjax._run.record import Record
from sqjax._run.result import Run
from sqjax._scenario import Scenario
from sqjax._scenario.toml import format_toml
from sqjax._tune.goal import LIMITS, Goal, read_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The best point that `tune` found, and what exact runs say of it.

    Attributes:
        run: The run of the tuned scenario.
        values: The tuned value of each key; for a subtree, the tuned pytree.
        objective: The cost or your own objective, aggregated over the batch if there is one.
        unmet: For each limit that does not hold, what was found. `status` stands for runs that are not ok.
        batch: `runs`, `failed`, `objective` and the worst of each limited figure; None with no batch.
        fresh: The same for draws that the search never saw; None unless the batch is sampled.
        history: `objective`, `ok`, `feasible`, each limited figure, and `parameters` by key, all with the
            steps first and the starts second.
        interrupted: Whether Ctrl-C ended the search.
    """

    run: Run
    values: Mapping[str, Any]
    objective: float
    unmet: Mapping[str, str]
    batch: Record | None
    fresh: Record | None
    history: Record
    interrupted: bool

    @property
    def scenario(self) -> Scenario:
        """The scenario with the tuned values."""
        return self.run.scenario

    @property
    def loop(self) -> ClosedLoop:
        """The closed loop with the tuned values, in JAX's current precision."""
        return build(make_blueprint(self.scenario, **self.run.own))

    @property
    def _goal(self) -> Goal:
        return read_table(self.scenario, has_own_set="safe_set" in self.run.own).goal

    @property
    def met(self) -> bool:
        """Whether every verifying run is ok and within the limits."""
        return not self.unmet

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the tuned scenario, under a comment that says whether it meets the limits."""
        unmet = "; ".join(self.unmet.values())
        verdict = "It meets its limits." if self.met else f"It does NOT meet its limits: {unmet}."
        if self.run.own:
            verdict += f" It lacks your own {' and '.join(self.run.own)}, with which it was tuned."
        save_scenario(self.scenario, path, f"{'Interrupted. ' * self.interrupted}{verdict}")

    def plot(self) -> "Figure":
        """Draw the objective, the limited figures and the tuned values, step by step for each start."""
        from sqjax._tune.picture import draw_history

        return draw_history(self.history, self._goal, self.objective, self.values)

    def __repr__(self) -> str:
        width = max(20, *map(len, self.values)) + 2
        lines = [f"{key:<{width}}{_text(value, indent=width)}" for key, value in self.values.items()]
        goal, summary = self._goal, self.run.summary
        columns: dict[str, Mapping[str, Any]] = {"tuned run": summary}
        if self.batch is None and self.objective != summary.cost:
            columns["tuned run"] = {**summary, "objective": self.objective}
        columns |= {name: part for name, part in (("batch", self.batch), ("fresh draws", self.fresh)) if part}
        columns["limit"] = {k: f"{'≥' if k == 'min_margin' else '≤'} {v:.6g}" for k, v in goal.limits.items()}

        lines += ["", " " * width + "".join(f"{name:<14}" for name, column in columns.items() if column)]
        for name in ("status", "runs", "failed", "cost", "objective", *LIMITS):
            cells = [_text(column.get(name, "")) for column in columns.values()]
            if any(cells) and (name != "min_margin" or goal.has_set):
                label = f"{goal.aggregate} objective" if name == "objective" and self.batch else name
                lines.append(f"{label:<{width}}" + "".join(f"{cell:<14}" for cell in cells))
        lines += [""] * bool(self.unmet) + [f"not met: {text}" for text in self.unmet.values()]
        return "\n".join(line.rstrip() for line in lines)


def save_scenario(scenario: Scenario, path: str | os.PathLike[str], note: str) -> None:
    write_atomically(path, f"# Tuned by sqjax. {note}\n\n{format_toml(scenario.to_dict())}".encode())


def _text(value: Any, *, indent: int = 0) -> str:
    if isinstance(value, str):
        return value
    if not eqx.is_array_like(value):
        arrays = jax.tree.leaves(eqx.filter(value, eqx.is_inexact_array))
        return f"a pytree of {sum(array.size for array in arrays)} numbers"
    return np.array2string(np.asarray(value), formatter={"all": "{:.6g}".format}, prefix=" " * indent)
