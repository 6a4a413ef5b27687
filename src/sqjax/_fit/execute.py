"""`fit`: from logs to a plant, a prior and a score."""

import itertools
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from sqjax._errors import InputError, SqjaxWarning, did_you_mean
from sqjax._files.logs.headings import SECONDS_IN, TIME
from sqjax._files.logs.read import LogRequest, RigLog, read_log
from sqjax._fit.cautions import cautions, delay_labels
from sqjax._fit.conclusion import conclude
from sqjax._fit.estimate import Report
from sqjax._fit.fitted import dead_time, write_scenario
from sqjax._fit.operating_point import with_first_point
from sqjax._fit.result import Fitting
from sqjax._fit.samples import check_sizes, check_units, make_samples
from sqjax._fit.unknowns import Unknowns, read_unknowns
from sqjax._fit.validation import compare, default_horizon
from sqjax._scenario import Scenario
from sqjax._sweep.progress import progress_bar
from sqjax._xla.configure import configure_or_warn

# Judgements of when to refuse, and of how much to show. None changes the fit.
_READINGS_AN_UNKNOWN, _LONGEST_HORIZON = 3, 10_000
_DRAWN_ROWS = 100_000  # of the fitted logs, when there is no other to draw


def fit(
    scenario: Scenario | str | os.PathLike[str] | Mapping[str, Any],
    logs: Any,
    *,
    validate: Any = None,
    columns: Mapping[str, str | int] | None = None,
    time_unit: str | None = None,
    sample_time: float | None = None,
    skip: float = 0.0,
    horizon: int | None = None,
    set: Mapping[str, Any] | Sequence[str] = (),
    progress: bool = True,
) -> Fitting:
    """Fit what a scenario leaves open to logs of a rig, and bound the error.

    Args:
        scenario: The structure: names, sensors, and a prior or equations. It needs no true plant.
        logs: A file, a DataFrame or a mapping of columns, or a list of them.
        validate: Another log, on which the fit is scored.
        columns: For a sensor, an input or "time", its heading or its column's number from 1.
        time_unit: That of the logs' times, such as "ms", if their heading does not give it.
        sample_time: The seconds between rows. With it, the logs' own times are not read.
        skip: The seconds to leave out at the start of each log.
        horizon: Validate by predicting this many samples ahead, even if the plant is stable.
        set: Changes to the scenario, as for `load_scenario`.
        progress: Show progress on standard error.

    Raises:
        InputError: The scenario or a log is bad. The message names the key or the file, and the cause.
    """
    configure_or_warn()
    unknowns = read_unknowns(scenario, set)
    request = _request(unknowns, columns or {}, time_unit, sample_time)
    if not (isinstance(skip, Real) and 0 <= float(skip) < math.inf):
        raise InputError(f"skip: expected seconds, zero or more, got {skip!r}")
    if horizon is not None and not (isinstance(horizon, Integral) and 1 <= horizon <= _LONGEST_HORIZON):
        raise InputError(
            f"horizon: expected a number of samples from 1 to {_LONGEST_HORIZON:,}, got {horizon!r}"
        )
    with progress_bar(progress, desc="reading", bar_format="{desc}, pass {n} [{elapsed}]", miniters=1) as bar:

        def report(stage: str) -> None:
            bar.set_description_str(stage, refresh=False)
            bar.update()

        training = _read(logs, "logs", request, skip)
        checking = [] if validate is None else _read(validate, "validate", request, skip)
        try:
            with np.errstate(all="ignore"):  # a search tries wild values, and each result is checked
                fitting = _fit(unknowns, training, checking, horizon, report)
        except np.linalg.LinAlgError:
            raise InputError(
                "the fit's equations cannot be solved within round-off, as when a signal jumps by many "
                "orders of size. Plot the logs, cut out what is not the rig's own motion, and check the units"
            ) from None
        bar.set_description_str("done", refresh=False)
    for text in fitting.warnings:
        warnings.warn(text, SqjaxWarning, stacklevel=2)
    return fitting


def _request(
    unknowns: Unknowns, columns: Mapping[str, str | int], time_unit: str | None, sample_time: float | None
) -> LogRequest:
    names = unknowns.sensor_names + unknowns.scenario._input_names
    for name in names:
        if names.count(name) > 1 or name == TIME:
            raise InputError(f"sensors.names, plant.input_names: {name} would name two columns of a log")
    for name in columns:
        if name not in (*names, TIME):
            raise InputError(f"columns: {name} is no sensor or input; {did_you_mean(name, (*names, TIME))}")
    if time_unit is not None and time_unit not in SECONDS_IN:
        raise InputError(f"time_unit: unknown unit {time_unit!r}; choose from ns, us, ms, s, min, h, d")
    if sample_time is not None and not (isinstance(sample_time, Real) and 0 < float(sample_time) < math.inf):
        raise InputError(f"sample_time: expected a positive number of seconds, got {sample_time!r}")
    step = None if sample_time is None else float(sample_time)
    return LogRequest(names, columns, time_unit, step, unknowns.scenario.simulation.sample_time)


def _read(sources: Any, argument: str, request: LogRequest, skip: float) -> list[RigLog]:
    sources = sources if isinstance(sources, list | tuple) else [sources]
    if not sources:
        raise InputError(f"{argument}: expected at least one log")
    logs = []
    for at, source in enumerate(sources):
        log = read_log(source, request, f"{argument}[{at}]" if len(sources) > 1 else argument)
        kept = log.times >= skip
        if kept.sum() < 10 or np.isnan(log.values[kept]).all(axis=0).any():
            raise InputError(f"skip: {skip:g} s leaves too little of {log.source}")
        logs.append(log._replace(times=log.times[kept], values=log.values[kept]))
    return logs


def _fit(
    unknowns: Unknowns, training: list[RigLog], checking: list[RigLog], horizon: int | None, report: Report
) -> Fitting:
    names, p = unknowns.sensor_names + unknowns.scenario._input_names, len(unknowns.C)
    check_units([*training, *checking], names)
    check_sizes([*training, *checking], names)
    samples, counts = make_samples(training, p, drop_spikes=True)
    held_out = make_samples(checking, p, drop_spikes=False)[0] if checking else None
    readings, wanted = np.isfinite(samples.y).sum(), len(unknowns.places) + unknowns.scenario.n + p
    if readings < _READINGS_AN_UNKNOWN * wanted:
        raise InputError(
            f"the logs hold {readings} readings, too few to fit {wanted} numbers; log at least "
            f"{_READINGS_AN_UNKNOWN * wanted}, and better a hundred times as many"
        )
    conclusion = conclude(
        with_first_point(unknowns, samples) if unknowns.needs_point else unknowns, samples, report
    )
    found, intervals = conclusion.found, conclusion.intervals
    linear, scenario, notes = write_scenario(found, intervals)
    report("validating")
    ahead = horizon or default_horizon(found)
    if held_out is None:
        held_out = samples.take(np.arange(min(len(samples.t), _DRAWN_ROWS)))
    if ahead and not (horizon and checking):
        ahead = min(ahead, max(int(held_out.age().max()) - unknowns.scenario.n - 1, 1))
    comparison = compare(found, held_out, ahead)

    at, n, labels = found.predictor.slices, unknowns.scenario.n, unknowns.labels
    table = list(zip(labels, *(part.tolist() for part in (found.plant, *intervals.of_plant)), strict=True))
    named = [] if unknowns.form.model is None else table
    delay = dead_time(found, intervals)
    if conclusion.fits_delay:
        table = [*table, *zip(delay_labels(unknowns), *delay.tolist(), strict=True)]
    doubts = [f"{log.source}: {doubt}" for log in (*training, *checking) for doubt in log.doubts]
    is_log_start = np.diff(samples.log[found.predictor.samples.is_first], prepend=-1) > 0
    return Fitting(
        scenario,
        *(part for matrix in linear for part in (matrix[:, :n], matrix[:, n:-1], matrix[:, -1])),
        parameters={name: value for name, value, _, _ in named},
        parameter_ranges={name: (low, high) for name, _, low, high in named},
        noise=np.exp(found.values[at.sensor]),
        process_noise=np.exp(found.values[at.process]),
        first_states=found.predictor.starts[is_log_start],
        sample_time=found.scales.sample_time,
        sensor_names=unknowns.sensor_names,
        validation_error=comparison.error if checking else None,
        horizon=ahead,
        undetermined=tuple(itertools.compress(labels, intervals.is_undetermined(unknowns))),
        counts=counts | {"rows_set_aside": int(found.set_aside.sum())},
        converged=found.converged,
        warnings=(*doubts, *cautions(conclusion), *notes),
        delay=delay[0],
        delay_range=delay[1:].T,
        _unknowns=table,
        _comparison=comparison,
    )
