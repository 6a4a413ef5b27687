"""One block of runs, as a value that can be sent to another process and simulated there."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sqjax._scenario import Scenario
from sqjax._scenario.keys import parse_key
from sqjax._sweep.layout import Arrays
from sqjax._sweep.options import Options
from sqjax._sweep.timing import CompileClock

if TYPE_CHECKING:
    from sqjax._result import Result


class Outcome(NamedTuple):
    arrays: Arrays
    """By variable, with the runs first."""
    compile_seconds: float
    guard_note: str | None
    """Why the guard of some member fell short, if one did."""
    worker: str = ""


class _Group(NamedTuple):
    rows: np.ndarray
    scenario: Scenario
    values: Arrays
    note: str | None = None


@dataclass(frozen=True)
class Job:
    scenario: Scenario
    options: Options
    values: Mapping[str, np.ndarray]

    def run(self) -> Outcome:
        options, clock = self.options, CompileClock()
        with clock.counting():
            from sqjax._batch import run_batch
            from sqjax._blueprint import make_blueprint

        groups, parts = list(self._groups()), []
        with clock.listening():
            for group in groups:
                blueprint = make_blueprint(group.scenario, **options.modules())
                parts.append(
                    _named(run_batch(blueprint, group.values, samples=options.samples, dtype=options.dtype))
                )
        order = np.argsort(np.concatenate([group.rows for group in groups]))
        arrays = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
        return Outcome(arrays, clock.seconds, next((group.note for group in groups if group.note), None))

    def _groups(self) -> Iterator[_Group]:
        """Where the guard follows a swept key, runs with an inner ellipsoid go apart from those without."""
        from sqjax._blueprint import GUARD_KEY
        from sqjax._safety import choose_guard, guard_keys

        # With only choices to vary, a block is one run.
        values = dict(self.values) or {"simulation.seed": np.array([self.scenario.simulation.seed])}
        count = len(next(iter(values.values())))
        keys = [key for key in values if parse_key(key)[0] in guard_keys(self.scenario)]
        if not keys:
            yield _Group(np.arange(count), self.scenario, values)
            return

        def member(row: int) -> Scenario:
            return self.scenario.replace({key: values[key][row] for key in keys})

        table = np.hstack([values[key].reshape(count, -1) for key in keys])
        _, firsts, labels = np.unique(table, axis=0, return_index=True, return_inverse=True)
        distinct = [choose_guard(member(row)) for row in firsts]
        guards = [distinct[label] for label in labels.ravel()]
        designed = np.array([guard.S is not None for guard in guards])
        for rows in (np.flatnonzero(designed), np.flatnonzero(~designed)):
            if rows.size:
                own = {key: column[rows] for key, column in values.items()}
                if designed[rows[0]]:
                    own[GUARD_KEY] = np.array([guards[row].S for row in rows])
                note = next((note for row in rows for note in guards[row].notes), None)
                yield _Group(rows, member(rows[0]), own, note)


def _named(result: "Result") -> Arrays:
    from sqjax._engine.failure import Failure
    from sqjax._result import STATUS_NAMES, has_not_learnt

    arrays = {
        prefix + field.name: np.asarray(getattr(part, field.name))
        for prefix, part in (("", result.summary), ("series.", result.series))
        if part is not None
        for field in dataclasses.fields(part)
        if getattr(part, field.name) is not None
    }
    causes = np.array([failure.name.lower().replace("_", "-") for failure in Failure])
    return arrays | {
        "status": np.array(STATUS_NAMES)[arrays["status"]],
        "failure": causes[arrays["failure"]],
        "not_learnt": has_not_learnt(result.summary) & (arrays["failure"] == Failure.NONE),
    }
