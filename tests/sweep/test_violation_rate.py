import numpy as np
import pytest
import xarray as xr
from scipy.stats import binomtest

from sqjax._errors import InputError
from sqjax._sweep.statistics import violation_rate


def results(status, times=None, dims="seed"):
    status = np.array(status)
    times = np.where(status == "unsafe", 1.0, np.nan) if times is None else times
    return xr.Dataset({"status": (dims, status), "violation_time": (dims, times)})


@pytest.mark.parametrize(("violations", "runs"), [(0, 1024), (3, 50), (7, 7)])
def test_the_interval_is_clopper_pearson(violations, runs):
    found = violation_rate(results(["unsafe"] * violations + ["ok"] * (runs - violations)), confidence=0.9)
    truth = binomtest(violations, runs).proportion_ci(0.9, method="exact")
    assert float(found.rate) == violations / runs
    assert [float(found.lower), float(found.upper)] == pytest.approx(list(truth), abs=1e-9)


def test_runs_that_did_not_end_are_not_counted_as_safe():
    status = ["ok", "ok", "unfinished", "solver-failed", "diverged", "diverged"]
    found = violation_rate(results(status, [np.nan] * 5 + [0.5]))
    assert (int(found.violations), int(found.undecided), float(found.rate)) == (1, 3, 4 / 6)
    assert float(found.lower) == pytest.approx(binomtest(1, 6).proportion_ci().low)
    assert float(found.upper) == pytest.approx(binomtest(4, 6).proportion_ci().high)


def test_a_rate_for_each_value_of_the_other_axes():
    grid = results([["ok", "unsafe"], ["ok", "ok"], ["unsafe", "unsafe"]], dims=("gain", "seed"))
    assert violation_rate(grid, dim="seed").rate.values.tolist() == [0.5, 0, 1]
    with pytest.raises(InputError, match="not an axis"):
        violation_rate(grid, dim="sed")
    with pytest.raises(InputError, match="confidence"):
        violation_rate(grid, confidence=95)
