"""Which fit is reported, and which others its bounds must hold.

A bound from the likelihood's curvature speaks of one valley. So each other minimum that fits about as well
gets bounds of its own, and the ranges hold them all. A dead time is reported only if the logs show it, as any
makes a certificate harder to get. If they only hint at one, the fit that has it is one of those others.
"""

from typing import NamedTuple

import numpy as np

from sqjax._fit.bounds import FitBounds, find_bounds
from sqjax._fit.estimate import PlantEstimate, Report, Search
from sqjax._fit.excitation import Identifiability, check_excitation
from sqjax._fit.intervals import Intervals, about, find_intervals
from sqjax._fit.likelihood import Values
from sqjax._fit.samples import Samples
from sqjax._fit.simulation_fit import refit_by_simulation
from sqjax._fit.unknowns import Unknowns
from sqjax._fit.valleys import find_valleys

# These are judgements. A fit is about as good within this much log-likelihood, and so much for each reading:
# no model of a real rig is so exact that innovations which are 0.5% larger would refute it.
_AS_GOOD, _AS_GOOD_A_READING = 10.0, 0.005
_HINT = 1.5  # standard deviations of lateness, past which a dead time is fitted
LEAST_DELAY = 0.1  # in samples; the bounds cover a shorter one


class Conclusion(NamedTuple):
    found: PlantEstimate
    bounds: FitBounds
    identifiability: Identifiability
    intervals: Intervals
    rivals: tuple[PlantEstimate, ...] = ()  # those that the fit's own bounds would not have held
    is_by_simulation: bool = False

    @property
    def fits_delay(self) -> bool:
        return bool(self.found.box.is_free[self.found.predictor.slices.delay].any())

    def shows_delay(self) -> bool:
        """By its bounds, or by the richer model, which a misfit does not make so unsure."""
        at, delay = self.found.predictor.slices.delay, self.found.delay
        least = delay + np.maximum(self.bounds.shift - self.bounds.shift_error, -self.bounds.error)[at]
        return bool(((least > 0) & (delay > LEAST_DELAY)).any()) and not self.identifiability.findings

    def holding(self, other: "Conclusion") -> "Conclusion":
        rivals = () if self.intervals.holds(other.found.values) else (other.found,)
        return self._replace(intervals=self.intervals.joined(other.intervals), rivals=self.rivals + rivals)


def conclude(unknowns: Unknowns, samples: Samples, report: Report) -> Conclusion:
    valleys, with_delay = find_valleys(unknowns, samples, report)

    def follow(search: Search, values: Values) -> Conclusion:
        return _bounded(search.estimate(samples, values), report)

    search, best = valleys[0].search, follow(*valleys[0][:2])
    if np.isinf(unknowns.delay).any() and (best.fits_delay or (best.bounds.lateness > _HINT).any()):
        late = best if best.fits_delay else follow(search._replace(box=with_delay), best.found.values)
        if late.shows_delay() and not best.fits_delay:
            # Without the dead time, the misfit may have hidden a valley.
            valleys = find_valleys(unknowns, samples, report, late.found.delay)[0]
            best = late if late.intervals.holds(valleys[0].values) else follow(*valleys[0][:2])
        elif not late.shows_delay():
            prompt = [one[:2] for one in valleys if one.search.box is not with_delay]
            best = (follow(*prompt[0]) if best.fits_delay and prompt else best).holding(late)

    search = Search(unknowns, best.found.scales, best.found.box, report)
    worst = best.found.cost + _AS_GOOD + _AS_GOOD_A_READING * np.isfinite(samples.y).sum()
    for valley in valleys:
        if not best.intervals.holds(valley.values):
            other = search.beside(best.found, np.clip(valley.values, search.box.lower, search.box.upper))
            if other.cost < worst and not best.intervals.holds(other.values):
                best = best.holding(_bounded(other, report))

    if not best.identifiability.findings and (refitted := refit_by_simulation(best.found, samples, report)):
        intervals = best.intervals.joined(about(refitted, best.bounds))
        return best._replace(found=refitted, intervals=intervals, is_by_simulation=True)
    return best


def _bounded(found: PlantEstimate, report: Report) -> Conclusion:
    report("bounding")
    bounds, identifiability = find_bounds(found), check_excitation(found)
    return Conclusion(found, bounds, identifiability, find_intervals(found, bounds, identifiability))
