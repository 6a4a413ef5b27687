"""From a scenario to a `Run`."""

import dataclasses
import warnings
from numbers import Integral
from typing import Any

from sqjax._build.problem import open_problem
from sqjax._check.certify import warn_if_uncertified
from sqjax._check.own_parts import can_certify
from sqjax._errors import InputError, SqjaxWarning
from sqjax._run.advice import scenario_advice
from sqjax._run.record import as_record
from sqjax._run.result import Run
from sqjax._scenario import Scenario
from sqjax._scenario.guard import GUARD_KEY
from sqjax._xla.configure import configure_or_warn

DEFAULT_SAMPLES = 2001  # 2,000 intervals, so that round times are among them
_MAX_SERIES_BYTES = 2 * 10**9  # a judgement of what a laptop can spare


def run(
    scenario: Any,
    *,
    samples: int = DEFAULT_SAMPLES,
    learner: Any = None,
    barrier: Any = None,
    safety: Any = None,
    device: Any = None,
) -> Run:
    """Simulate one scenario or closed loop, in float64.

    A run that fails or leaves its set raises nothing: it warns, and `summary.status` tells.

    Args:
        scenario: A `ClosedLoop`, a scenario, or anything that `load_scenario` reads.
        samples: How many evenly spaced times to keep in `series`, or 0 for none. Peaks and margins
            do not depend on it.
        learner: A learner of your own, in place of the scenario's.
        barrier: A barrier of your own, in place of the scenario's.
        safety: A safety filter of your own, in place of the scenario's.
        device: Where to compute, as "gpu", "gpu:1" or a `jax.Device`. By default it is the CPU.
    """
    configure_or_warn()
    scenario, own = open_problem(scenario, learner=learner, barrier=barrier, safety=safety)

    from sqjax._xla.devices import on_device

    with on_device(device):
        return execute(scenario, samples, **own)


def as_run(source: Any) -> Run:
    return source if isinstance(source, Run) else run(source)


def execute(scenario: Scenario, samples: Any, **modules: Any) -> Run:
    check_samples(scenario, samples)

    from sqjax._build.blueprint import make_blueprint
    from sqjax._control.servo import REACH
    from sqjax._loop.result import STATUS_NAMES, advice, fields_of, has_not_learnt, is_costly
    from sqjax._runtime.batches import run_with_settings

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SqjaxWarning)
        blueprint = make_blueprint(scenario, **modules)
        if can_certify(modules):
            warn_if_uncertified(scenario)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=3)
    result, settings = run_with_settings(blueprint, int(samples))
    beforehand = [str(warning.message) for warning in caught if warning.category is SqjaxWarning]

    summary = fields_of(result.summary) | {"status": STATUS_NAMES[int(result.summary.status)]}
    # The cause of a failure is told in words, among the warnings.
    del summary["failure"]
    series = fields_of(result.series)
    S = blueprint.numbers.get("guarded.S", blueprint.numbers.get(GUARD_KEY))
    guard = {} if S is None else {"guarded_S": S}
    finished = Run(
        scenario=scenario,
        summary=as_record(summary),
        series=as_record({name: values for name, values in series.items() if values is not None}),
        diagnostics=as_record(result.diagnostics | guard),
        settings=as_record(settings),
        warnings=tuple(beforehand),
        own=modules,
    )
    marks = {"not_learnt": bool(has_not_learnt(result.summary)), "costly": bool(is_costly(result.summary))}
    afterwards = [*advice(result), *scenario_advice(finished, reach=REACH, **marks)]
    for message in afterwards:
        warnings.warn(message, SqjaxWarning, stacklevel=3)
    return dataclasses.replace(finished, warnings=(*beforehand, *afterwards))


def check_samples(scenario: Scenario, samples: Any) -> None:
    if isinstance(samples, bool) or not isinstance(samples, Integral) or int(samples) < 0 or samples == 1:
        raise InputError(f"samples: expected 0, or a whole number from 2 up, got {samples!r}")
    # The state, the inputs, the gain and a critic take fewer numbers than this.
    most = _MAX_SERIES_BYTES // (8 * (scenario.n + scenario.m + 3) ** 2)
    if int(samples) > most:
        raise InputError(f"samples: at most {most} fit in {_MAX_SERIES_BYTES / 1e9:g} GB, got {samples}")
