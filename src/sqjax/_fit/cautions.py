"""What a user must be told of a fit."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from sqjax._check.hardware import true_values
from sqjax._errors import entry_name
from sqjax._fit.bounds import SIGNIFICANT
from sqjax._fit.conclusion import LEAST_DELAY, Conclusion
from sqjax._fit.estimate import PlantEstimate
from sqjax._fit.excitation import count_sines, too_few_sines
from sqjax._fit.fitted import dead_time
from sqjax._fit.unknowns import Unknowns
from sqjax._scenario.geometry import format_point
from sqjax._scenario.tables import IDEAL

# Judgements of when to warn, and of how much to show. None changes the fit.
_MOST_LISTED = 12
_FAR = 3.0  # standard deviations of a state
_NOTABLE_LATENESS = 0.2  # samples
_WIDE = 0.3  # of a number's size


def cautions(conclusion: Conclusion) -> list[str]:
    parts = _of_the_signals, _of_the_search, _of_the_ranges, _of_the_timing
    return [text for part in parts for text in part(conclusion)]


def delay_labels(unknowns: Unknowns) -> list[str]:
    m = len(unknowns.delay)
    return ["delay"] if m == 1 else [entry_name("delay", [at]) for at in range(m)]


def _of_the_signals(conclusion: Conclusion) -> Iterator[str]:
    """How the plant starts up may make up for too few sines, so they are blamed only for wide bounds."""
    found, findings = conclusion.found, conclusion.identifiability.findings
    yield from findings
    unknowns, (low, high) = found.predictor.unknowns, conclusion.intervals.of_plant
    is_asked = ~unknowns.is_unstated_offset
    if not findings and (is_asked & (high - low > _WIDE * np.abs(found.plant))).any():
        sines = [count_sines(signal) for signal in found.predictor.samples.u.T]
        for name, count in zip(unknowns.scenario._input_names, sines, strict=True):
            if 2 * sum(sines) < is_asked.sum():
                yield too_few_sines(name, count)


def _of_the_search(conclusion: Conclusion) -> Iterator[str]:
    found = conclusion.found
    if not found.converged:
        yield (
            "the search did not converge, so neither the fit nor its bounds can be trusted. Check that the "
            "scenario's structure suits the rig, and narrow the prior"
        )
    if (is_lost := found.innovations.is_lost).any():
        yield (
            f"the equations have no value at {is_lost.sum():,} rows, from {_places(found, is_lost)}, as when "
            "a tank runs dry under a root. The state was estimated afresh after each"
        )
    if (aside := found.set_aside).any():
        yield (
            f"{aside.sum():,} rows were set aside, from {_places(found, aside)}: the model cannot follow "
            "them, as in a start-up, a knock or a sensor's fault. The bounds do not cover what happened there"
        )
    if rivals := conclusion.rivals:
        more = f", as do {len(rivals) - 1} more" * (len(rivals) > 1)
        yield (
            f"a second solution fits the logs about as well{more}: {_solution(rivals[0])}. The bounds hold "
            "each. To tell them apart, measure more states, log a richer input, or narrow the prior"
        )
    if conclusion.is_by_simulation:
        yield (
            "the model's fast and slow motion call for different numbers, as when it lacks a lag or a "
            "nonlinearity. The fit is the one that simulates the logs best, and the bounds hold both"
        )


def _of_the_ranges(conclusion: Conclusion) -> Iterator[str]:
    found, intervals = conclusion.found, conclusion.intervals
    unknowns, scales = found.predictor.unknowns, found.scales
    if undetermined := _listed(itertools.compress(unknowns.labels, intervals.is_undetermined(unknowns))):
        is_lost = np.isinf(intervals.high).any()
        outcome = "so the fit is only a guess, with no bound" if is_lost else "so the prior's range is kept"
        advice = (
            ". Log a longer run with a larger signal of your own, both slow and fast, on top of any "
            "feedback; measure more states; or state what you know"
        ) * (not conclusion.identifiability.findings)
        yield f"the logs do not determine {undetermined}, {outcome}{advice}"
    if contradicted := _listed(itertools.compress(unknowns.labels, intervals.is_contradicted)):
        yield (
            f"the logs put {contradicted} outside the prior's range, and the fit is at its "
            "edge. The bounds now reach past it. Widen the range, check the units, and see that the "
            "scenario has every sensor that the rig's controller used; then fit again"
        )
    x, u = found.innovations.after.mean(axis=0), scales.centre[len(scales.x) :]
    is_about_zero = unknowns.scenario.operating_point is None and not unknowns.needs_point
    if is_about_zero and (np.abs(x) > _FAR * scales.x).any():
        yield (
            "the logs lie far from 0, to which the fitted scenario's controller will steer. To hold the rig "
            f"where it was logged, give operating_point.x = {format_point(x)} and .u = {format_point(u)}"
        )


def _of_the_timing(conclusion: Conclusion) -> Iterator[str]:
    found, scenario = conclusion.found, conclusion.found.predictor.unknowns.scenario
    keys = {f"actuator.{name}": true_values(scenario, name) for name in ("rate_limit", "dead_zone", "lag")}
    if stated := _listed(key for key, values in keys.items() if (values != IDEAL[key]).any()):
        yield f"{stated}: kept as stated, though the model that is fitted has only the actuator's dead time"
    parts = conclusion.bounds.shift, found.box.lower, found.box.upper
    shifts, least, most = (part[found.predictor.slices.delay] for part in parts)
    is_unstated = np.isinf(found.predictor.unknowns.delay).any()
    for at, (delay, low, high) in enumerate(dead_time(found, conclusion.intervals).T):
        name, samples, shift = scenario._input_names[at], found.delay[at], shifts[at]
        if conclusion.fits_delay:
            if is_unstated and samples > LEAST_DELAY:
                yield (
                    f"the input {name} acts {samples:.1f} samples late, as from a dead time or a lag in the "
                    f"actuator or the sensors. That is written as actuator.delay = {delay:.4g}, within "
                    f"{low:.4g} to {high:.4g} s"
                )
            is_beyond = not least[at] - _NOTABLE_LATENESS <= samples + shift <= most[at] + _NOTABLE_LATENESS
            if is_beyond and abs(conclusion.bounds.lateness[at]) > SIGNIFICANT:
                yield (
                    f"the input {name} seems to act {'later' if shift > 0 else 'earlier'} than the dead "
                    "times that were tried, so its range may not hold. Give a wider prior.actuator.delay"
                )
        elif abs(shift) > _NOTABLE_LATENESS and not conclusion.identifiability.findings:
            cause = (
                "late, as from a delay or a lag in the actuator or the sensors"
                if shift > 0
                else "early, as from an input that is not held between samples, or is logged a row late"
            )
            yield (
                f"the input {name} seems to act {abs(shift):.1f} samples {cause}. The model has none of "
                "that, and the bounds are wider for it"
            )


def _places(found: PlantEstimate, marked: np.ndarray) -> str:
    """Where each stretch of these rows begins."""
    t, log = found.predictor.samples.t, found.predictor.samples.log
    firsts = np.flatnonzero(np.diff(marked * 1, prepend=0) > 0)
    return _listed(f"{t[at]:.6g} s" + f" of log {log[at] + 1}" * bool(log[-1]) for at in firsts)


def _solution(found: PlantEstimate) -> str:
    unknowns = found.predictor.unknowns
    pairs = list(
        itertools.compress(zip(unknowns.labels, found.plant, strict=True), ~unknowns.is_unstated_offset)
    )
    if found.delay.any():
        pairs[:0] = zip(delay_labels(unknowns), found.scales.sample_time * found.delay, strict=True)
    return _listed(f"{label} = {value:.4g}" for label, value in pairs)


def _listed(texts: Iterable[str]) -> str:
    texts = list(texts)
    more = len(texts) - _MOST_LISTED
    return ", ".join(texts[:_MOST_LISTED]) + f" and {more} more" * (more > 0)
