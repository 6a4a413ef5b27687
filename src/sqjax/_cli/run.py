"""`sqjax run`."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from sqjax._cli.common import JsonOption, SetOption, print_json, split_list
from sqjax._errors import SqjaxWarning
from sqjax._run import single
from sqjax._run.folder import check_folder
from sqjax._scenario import load_scenario
from sqjax._scenario.keys import check_numeric_key


def run(
    file: Path,
    /,
    *,
    out: Path | None = None,
    samples: int = single.DEFAULT_SAMPLES,
    sensitivity: str | None = None,
    device: str | None = None,
    set: SetOption = None,
    json: JsonOption = False,
) -> int:
    """Simulate one scenario. Exits 1 if the run's status is not `ok`.

    Args:
        file: The scenario.
        out: A folder to store the run in, for `sqjax plot`, with exports as CSV, MAT and JSON.
        samples: How many evenly spaced times of the run to keep.
        sensitivity: Keys, separated by commas, with respect to which the cost is differentiated.
        device: Where to compute, as gpu or gpu:1. By default it is the CPU.
    """
    scenario = load_scenario(file, set=set or ())
    keys = [] if sensitivity is None else split_list("--sensitivity", sensitivity)
    for key in keys:
        check_numeric_key(scenario, key)
    if out is not None:
        check_folder(out, source=file)
    if scenario.sweep:
        warnings.warn("this is one run: the [sweep] table is for `sqjax sweep`", SqjaxWarning, stacklevel=1)

    from sqjax._xla.devices import on_device

    with on_device(device):
        result = single.execute(scenario, samples)
    if out is not None:
        result.save(out)
    extras: dict[str, Any] = {}
    if keys:
        from sqjax._run.sensitivity import sensitivity as slopes_of

        extras["cost_sensitivity"] = slopes_of(scenario, keys, device=device)

    if json:
        names = {"state_names": result.state_names, "input_names": result.input_names}
        costs = {name: result.diagnostics[name] for name in ("exploration_cost", "safety_cost")}
        print_json({**result.summary, **costs, **extras, **names, "warnings": result.warnings})
    else:
        print(result)
        if keys:
            print("\ncost_sensitivity")
            for key, slope in extras["cost_sensitivity"].items():
                label = f"  {key:<26}"
                text = np.array2string(np.asarray(slope), formatter={"all": "{:.6g}".format}, prefix=label)
                print(label + text)
        if out is not None:
            print(f"\nStored in {out}. Draw it with `sqjax plot {out}`.")
    return 0 if result.summary.status == "ok" else 1
