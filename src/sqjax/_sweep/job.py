"""One block of runs, as a value that can be sent to another process and simulated there."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sqjax._axes.kinds_of_warning import one_of_each_kind
from sqjax._axes.variants import guard_values, member_guards
from sqjax._build.blueprint import make_blueprint
from sqjax._runtime.batches import run_batch
from sqjax._runtime.identity import own_code
from sqjax._scenario import Scenario
from sqjax._scenario.guard import GUARD_KEY
from sqjax._sweep.layout import Arrays
from sqjax._sweep.options import Options
from sqjax._sweep.timing import compile_spans, union_length
from sqjax._sweep.variables import arrays_by_name
from sqjax._xla.devices import jax_s_default, on_device


class Outcome(NamedTuple):
    arrays: Arrays
    """By variable, with the runs first."""
    compile_seconds: float
    guard_notes: tuple[str, ...]
    """Why the guards of some members fell short, once for each kind of cause."""
    worker: str = ""


class _Group(NamedTuple):
    rows: np.ndarray
    scenario: Scenario
    values: Arrays
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Job:
    scenario: Scenario
    options: Options
    values: Mapping[str, np.ndarray]
    digest: str | None = None
    """Of what the scenario was traced to when the sweep was planned."""
    left_out: Collection[str] = ()
    usual_runs: int = 0
    """In a whole block."""

    def run(self) -> Outcome:
        options, groups, parts = self.options, list(self._groups()), []
        with compile_spans() as spans, on_device(options.device or jax_s_default()):
            for group in groups:
                blueprint = make_blueprint(group.scenario, **options.own)
                with own_code(blueprint, self.digest):
                    result = run_batch(
                        blueprint,
                        group.values,
                        samples=options.samples,
                        dtype=options.dtype,
                        usual_runs=self.usual_runs,
                    )
                parts.append(arrays_by_name(result))
        order = np.argsort(np.concatenate([group.rows for group in groups]))
        names = [name for name in parts[0] if name not in self.left_out]
        arrays = {name: np.concatenate([part[name] for part in parts])[order] for name in names}
        notes = one_of_each_kind(note for group in groups for note in group.notes)
        return Outcome(arrays, union_length(spans), notes)

    def _groups(self) -> Iterator[_Group]:
        """Where the guard follows a swept key, runs with an inner ellipsoid go apart from those without."""
        # With only choices to vary, a block is one run.
        values = dict(self.values) or {"simulation.seed": np.array([self.scenario.simulation.seed])}
        if (guards := member_guards(self.scenario, values)) is None:
            yield _Group(np.arange(len(next(iter(values.values())))), self.scenario, values)
            return
        designed = np.array([guard.S is not None for guard in guards])
        for rows in (np.flatnonzero(designed), np.flatnonzero(~designed)):
            if rows.size:
                own = {key: column[rows] for key, column in values.items()}
                if designed[rows[0]]:
                    own[GUARD_KEY] = np.array([guards[row].S for row in rows])
                notes = tuple(note for row in rows for note in guards[row].notes)
                yield _Group(rows, self.scenario.replace(guard_values(self.scenario, own, 0)), own, notes)
