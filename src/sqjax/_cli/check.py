"""`sqjax check`."""

import dataclasses
import warnings
from pathlib import Path

from sqjax._check import certify
from sqjax._cli.common import JsonOption, SetOption, print_json
from sqjax._errors import SqjaxWarning
from sqjax._scenario import load_scenario


def check(file: Path, /, *, set: SetOption = None, json: JsonOption = False) -> int:
    """Tell what can be told about a scenario without simulating it. Exits 1 if its set is not certified.

    Args:
        file: The scenario.
    """
    report = certify.check(load_scenario(file, set=set or ()))
    for message in report.warnings:
        warnings.warn(message, SqjaxWarning, stacklevel=1)
    if json:
        print_json(dataclasses.asdict(report))
    else:
        print(dataclasses.replace(report, warnings=()))
    return 0 if report.certified else 1
