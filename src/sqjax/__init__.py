"""Safe learning control of continuous-time linear systems, in JAX.

Names load on first use, so that a command imports only what it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sqjax import plot
    from sqjax._blueprint import closed_loop
    from sqjax._controller import Controller
    from sqjax._errors import InputError, SqjaxWarning
    from sqjax._learners.base import AbstractLearner, LearnerState
    from sqjax._loop.barriers import AbstractBarrier
    from sqjax._loop.closed_loop import ClosedLoop
    from sqjax._loop.controller import Flag
    from sqjax._loop.known import Known, Observation
    from sqjax._process import configure
    from sqjax._reproduce import Reproduction, reproduce
    from sqjax._result import STATUS_NAMES, Result, Series, Summary
    from sqjax._run import Run, load_run, run
    from sqjax._safety import CheckReport, check
    from sqjax._scenario import Scenario, example, load_scenario
    from sqjax._sensitivity import sensitivity
    from sqjax._simulate import simulate
    from sqjax._sweep import sweep, violation_rate
    from sqjax._tune import Tuning, tune

__all__ = [
    "STATUS_NAMES",
    "AbstractBarrier",
    "AbstractLearner",
    "CheckReport",
    "ClosedLoop",
    "Controller",
    "Flag",
    "InputError",
    "Known",
    "LearnerState",
    "Observation",
    "Reproduction",
    "Result",
    "Run",
    "Scenario",
    "Series",
    "SqjaxWarning",
    "Summary",
    "Tuning",
    "check",
    "closed_loop",
    "configure",
    "example",
    "load_run",
    "load_scenario",
    "plot",
    "reproduce",
    "run",
    "sensitivity",
    "simulate",
    "sweep",
    "tune",
    "violation_rate",
]

_HOMES = {
    "_blueprint": ["closed_loop"],
    "_controller": ["Controller"],
    "_errors": ["InputError", "SqjaxWarning"],
    "_learners.base": ["AbstractLearner", "LearnerState"],
    "_loop.barriers": ["AbstractBarrier"],
    "_loop.closed_loop": ["ClosedLoop"],
    "_loop.controller": ["Flag"],
    "_loop.known": ["Known", "Observation"],
    "_process": ["configure"],
    "_reproduce": ["Reproduction", "reproduce"],
    "_result": ["STATUS_NAMES", "Result", "Series", "Summary"],
    "_run": ["Run", "load_run", "run"],
    "_safety": ["CheckReport", "check"],
    "_scenario": ["Scenario", "example", "load_scenario"],
    "_sensitivity": ["sensitivity"],
    "_simulate": ["simulate"],
    "_sweep": ["sweep", "violation_rate"],
    "_tune": ["Tuning", "tune"],
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("sqjax.plot")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"sqjax.{home}"), name)
    raise AttributeError(f"module 'sqjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
