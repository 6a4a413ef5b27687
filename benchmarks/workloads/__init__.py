"""The workloads. Each takes the plan, and yields the rows of one table, its heading first."""

from benchmarks.workloads.controllers import cart_pole, predictive, step
from benchmarks.workloads.races import identify, printed, published, single, starts
from benchmarks.workloads.sweeps import large, monte_carlo, scaling, schedules, stiff, vmap
from benchmarks.workloads.waits import gradients, network, release, waiting


def tuning(plan):
    """`tune` against a grid and differential evolution; docs/tuning.md has the problem."""
    from benchmarks.tuning import tuning

    return tuning(plan.quick)


def fit(plan):
    """`fit` against a subspace method on closed-loop logs, and on a million rows."""
    from benchmarks.fitting import fitting

    return fitting(plan.quick)


WORKLOADS = {
    workload.__name__.replace("_", "-"): workload
    for workload in (
        *(printed, published, identify, single, starts),
        *(monte_carlo, schedules, large, stiff, scaling, vmap),
        *(step, predictive, cart_pole),
        *(waiting, gradients, network, release, tuning, fit),
    )
}
# Each of these takes minutes by itself.
DEFAULT = [name for name in WORKLOADS if name not in ("release", "tuning")]
