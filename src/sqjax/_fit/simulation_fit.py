"""The output-error fit, for a stable plant that was logged in open loop and that its model only approximates.

One-step errors weigh the fast motion most. If the model is right that is best; if it lacks a mode, the slow
motion and the steady gain can come out far off. Without feedback, the errors of a free simulation are
unbiased as well, so their fit is taken where it simulates the log much better. It is the same
likelihood with no process noise, so that the filter's gain vanishes and e = y − Cx(θ).
"""

import numpy as np

from sqjax._fit.estimate import PlantEstimate, Report, make_predictor, smooth_starts
from sqjax._fit.excitation import has_feedback
from sqjax._fit.likelihood import Values, descend
from sqjax._fit.samples import Samples
from sqjax._fit.validation import compare, default_horizon

# The thresholds are judgements that favour the one-step fit, which is the better one if the model is right.
_MOST_ROWS, _MOST_STEPS = 50_000, 40  # they bound the wait
# Nothing is to be gained unless the simulation's errors are this many times those of one step, and the
# output-error fit is taken if it leaves this share of them.
_WORTH_TRYING, _MUCH_BETTER = 3.0, 0.7


def refit_by_simulation(found: PlantEstimate, samples: Samples, report: Report) -> PlantEstimate | None:
    if default_horizon(found) is not None or has_feedback(found):
        return None
    box, at, unknowns = found.box, found.predictor.slices, found.predictor.unknowns
    samples = samples._replace(step=found.predictor.samples.step)
    part = samples.take(np.arange(min(len(samples.t), _MOST_ROWS)))

    def simulation_error(values: Values) -> np.ndarray:
        return compare(found._replace(values=values), part, None).error

    def pinned(values: Values, which: slice) -> tuple[Values, bool]:
        predictor = smooth_starts(make_predictor(unknowns, part, found.scales, values), values)
        narrow, on_step = box.fixing(which, values), lambda: report("fitting a simulation")
        best = descend(predictor, narrow, values, steps=_MOST_STEPS, on_step=on_step)
        return best.values, best.converged

    before, one_step = simulation_error(found.values), np.median(np.sqrt(found.innovations.s), axis=0)
    if not (before > _WORTH_TRYING * one_step).any():
        return None
    start = found.values.copy()
    start[at.process] = box.lower[at.process]
    start[at.sensor] = np.clip(np.log(before + one_step), box.lower[at.sensor], box.upper[at.sensor])
    plant, converged = pinned(start, at.process)
    # The noise is still that of the predictor, which a controller's filter needs.
    values = pinned(np.concatenate([plant[at.rig], found.values[at.rig.stop :]]), at.rig)[0]
    refitted = found._replace(values=values, predictor=smooth_starts(found.predictor, values))
    gain = np.exp(np.nanmean(np.log((simulation_error(values) + one_step) / (before + one_step))))
    return refitted if converged and gain < _MUCH_BETTER and default_horizon(refitted) is None else None
