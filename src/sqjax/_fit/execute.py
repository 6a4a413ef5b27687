"""`fit`: from logs to a plant, a prior and a score."""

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
from sqjax._fit.bounds import FitBounds, find_bounds
from sqjax._fit.estimate import PlantEstimate, Report, estimate
from sqjax._fit.excitation import check_excitation
from sqjax._fit.fitted import Intervals, find_intervals, write_scenario
from sqjax._fit.result import Fitting
from sqjax._fit.samples import check_units, make_samples
from sqjax._fit.simulation_fit import refit_by_simulation
from sqjax._fit.unknowns import Unknowns, read_unknowns
from sqjax._fit.validation import compare, default_horizon
from sqjax._scenario import Scenario
from sqjax._scenario.geometry import format_point
from sqjax._sweep.progress import progress_bar
from sqjax._xla.configure import configure_or_warn

# Judgements of when to refuse or to warn, and of how much to show. None changes the fit.
_MOST_LISTED, _READINGS_AN_UNKNOWN, _LONGEST_HORIZON = 12, 3, 10_000
_DRAWN_ROWS = 100_000  # of the fitted logs, when there is no other to draw
_FAR = 3.0  # standard deviations of a state
_NOTABLE_LEAD = 0.2  # samples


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
        fitting = _fit(unknowns, training, checking, horizon, report)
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
    samples, counts = make_samples(training, p, drop_spikes=True)
    held_out = make_samples(checking, p, drop_spikes=False)[0] if checking else None
    readings, wanted = np.isfinite(samples.y).sum(), len(unknowns.places) + unknowns.scenario.n + p
    if readings < _READINGS_AN_UNKNOWN * wanted:
        raise InputError(
            f"the logs hold {readings} readings, too few to fit {wanted} numbers; log at least "
            f"{_READINGS_AN_UNKNOWN * wanted}, and better a hundred times as many"
        )
    found = estimate(unknowns, samples, report)
    report("bounding")
    bounds, identifiability = find_bounds(found), check_excitation(found)
    intervals = find_intervals(found, bounds, identifiability)
    cautions = _cautions(found, bounds, intervals, identifiability.findings)
    if not identifiability.findings and (refitted := refit_by_simulation(found, samples, report)):
        found, intervals = refitted, intervals.holding(refitted, bounds)
        cautions.append(
            "the model's fast and slow motion call for different numbers, as when it lacks a lag or a "
            "nonlinearity. The fit is the one that simulates the logs best, and the bounds hold both"
        )
    linear, scenario, notes = write_scenario(found, intervals)
    report("validating")
    ahead = horizon or default_horizon(found)
    if held_out is None:
        held_out = samples.take(np.arange(min(len(samples.t), _DRAWN_ROWS)))
    if ahead and not (horizon and checking):
        ahead = min(ahead, max(int(held_out.age().max()) - unknowns.scenario.n - 1, 1))
    comparison = compare(found, held_out, ahead)

    at, n, labels = found.predictor.slices, unknowns.scenario.n, unknowns.labels
    table = list(zip(labels, *(part.tolist() for part in (found.plant, *intervals[:2])), strict=True))
    named = [] if unknowns.form.model is None else table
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
        undetermined=tuple(intervals.undetermined),
        counts=counts | {"rows_set_aside": int(found.set_aside.sum())},
        converged=found.converged,
        warnings=(*doubts, *identifiability.findings, *cautions, *notes),
        _unknowns=table,
        _comparison=comparison,
    )


def _cautions(
    found: PlantEstimate, bounds: FitBounds, intervals: Intervals, findings: list[str]
) -> list[str]:
    def listed(labels: list[str]) -> str:
        more = len(labels) - _MOST_LISTED
        return ", ".join(labels[:_MOST_LISTED]) + f" and {more} more" * (more > 0)

    cautions = []
    if not found.converged:
        cautions.append(
            "the search did not converge, so neither the fit nor its bounds can be trusted. Check that the "
            "scenario's structure suits the rig, and narrow the prior"
        )
    if found.set_aside.any():
        samples, firsts = found.predictor.samples, np.flatnonzero(np.diff(found.set_aside * 1, prepend=0) > 0)
        places = [
            f"{samples.t[at]:.6g} s" + f" of log {samples.log[at] + 1}" * bool(samples.log[-1])
            for at in firsts
        ]
        cautions.append(
            f"{found.set_aside.sum():,} rows were set aside, from {listed(places)}: the model cannot follow "
            "them, as in a start-up, a knock or a sensor's fault. The bounds do not cover what happened there"
        )
    if intervals.undetermined:
        is_lost = np.isinf(intervals.high).any()
        outcome = "so the fit is only a guess, with no bound" if is_lost else "so the prior's range is kept"
        advice = (
            ". Log a longer run with a larger signal of your own, both slow and fast, on top of any "
            "feedback; measure more states; or state what you know"
        )
        cautions.append(
            f"the logs do not determine {listed(intervals.undetermined)}, {outcome}{advice * (not findings)}"
        )
    if intervals.contradicted:
        cautions.append(
            f"the logs put {listed(intervals.contradicted)} outside the prior's range, and the fit is at its "
            "edge. The bounds now reach past it. Widen the range, check the units, and see that the "
            "scenario has every sensor that the rig's controller used; then fit again"
        )
    unknowns, scales, n = found.predictor.unknowns, found.scales, len(found.scales.x)
    x, u = found.innovations.after.mean(axis=0), scales.centre[n:]
    if unknowns.scenario.operating_point is None and (np.abs(x) > _FAR * scales.x).any():
        cautions.append(
            "the logs lie far from 0, to which the fitted scenario's controller will steer. To hold the rig "
            f"where it was logged, give operating_point.x = {format_point(x)} and .u = {format_point(u)}"
        )
    if unknowns.scenario.actuator is not None:
        cautions.append(
            "actuator: a fit takes the logged input to reach the plant as it is, and only keeps this table"
        )
    if abs(bounds.lead) > _NOTABLE_LEAD and not findings:
        when = "late" if bounds.lead < 0 else "early"
        cause = "a delay or a lag in the actuator or the sensors" if bounds.lead < 0 else (
            "an input that is not held between samples, or is logged a row late"
        )  # fmt: skip
        cautions.append(
            f"the input seems to act {abs(bounds.lead):.1f} samples {when}, "
            f"as from {cause}. The model has none of that, and the bounds are wider for it"
        )
    return cautions
