"""Whatever a log holds, a fit ends with a result or with a message."""

import numpy as np
import pytest
from logged_rig import ANGLE_ONLY, BOTH_STATES, simulate

import sqjax
from benchmarks.campaigns import fitting as drawn


def damage(log, random):
    """One fault, in a stretch or the whole of one signal, or in the rows and their times."""
    time, *signals = log
    rows, name = len(log[time]), random.choice(signals)
    first = random.integers(rows)
    part = slice(None) if random.random() < 0.3 else slice(first, first + random.integers(1, rows))
    signal, size = log[name].copy(), 10.0 ** random.choice([-300, -30, -6, -1, 1, 6, 30, 300])
    faults = [
        lambda old: 0.0,
        lambda old: old[0],
        lambda old: np.nan,
        lambda old: -old,
        lambda old: size * old,
        lambda old: size + old,
        lambda old: np.minimum(old, np.median(old)),
        lambda old: np.round(old),
        lambda old: random.permutation(old),
        lambda old: size * random.standard_cauchy(len(old)),
        lambda old: np.where(random.random(len(old)) < 0.95, np.nan, old),
        lambda old: np.exp(np.linspace(0, 60, len(old))),
        lambda old: log[random.choice(signals)][part],
    ]
    kind = random.integers(len(faults) + 4) - len(faults)
    if kind < 0:
        signal[part] = faults[kind](signal[part])
        return log | {name: signal}
    if kind < 2:
        return log | {time: size * log[time] if kind else np.cumsum(random.lognormal(0, 3, rows))}
    kept = np.arange(rows) < random.integers(10, 40) if kind == 2 else random.random(rows) < 0.3
    return {name: column[kept] for name, column in log.items()}


def rig(name, seed):
    if name == "tanks":
        return drawn.TANKS, drawn.tanks(np.random.default_rng(seed)).log
    return {"both states": BOTH_STATES, "angle": ANGLE_ONLY}[name], simulate(seed, rows=300)


def outcome(name, seed):
    random, (scenario, log) = np.random.default_rng(seed), rig(name, seed)
    with np.errstate(all="ignore"):
        for _ in range(random.integers(1, 3)):
            log = damage(log, random) if len(log[next(iter(log))]) > 1 else log
    try:
        found = sqjax.fit(scenario, log, validate=log, progress=False)
    except sqjax.InputError:
        return "refused"
    assert found.ok or found.warnings, seed
    assert not found.ok or np.isfinite([*found.A.flat, *found.B.flat, *found.noise]).all(), seed
    assert not np.isnan(found.A_error).any() and "fit" in repr(found), seed
    return "fitted"


@pytest.mark.filterwarnings("ignore::sqjax._errors.SqjaxWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(("name", "count"), [("both states", 24), ("angle", 6), ("tanks", 6)])
def test_no_log_ends_in_a_traceback(name, count):
    assert [outcome(name, seed) for seed in range(count)].count("fitted") >= count / 2
