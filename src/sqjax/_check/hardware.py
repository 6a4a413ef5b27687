"""What an actuator and imperfect sensors do to the verdict: each is allowed for, or is named."""

import dataclasses

import numpy as np
from jaxtyping import Float

from sqjax._check.invariance import Objection
from sqjax._check.report import CheckReport
from sqjax._invariance.ties import TIE
from sqjax._scenario import Scenario
from sqjax._scenario.geometry import format_point
from sqjax._scenario.tables import IDEAL

_DYNAMICS = ("delay", "lag", "rate_limit")
_MEASURE = "Sweep it, with simulation.seed and plant.x0, to measure a violation rate."


def true_values(scenario: Scenario, name: str) -> Float[np.ndarray, " m"]:
    """Of a key of [actuator]."""
    value = getattr(scenario.actuator, name, None)
    return np.broadcast_to(IDEAL[f"actuator.{name}"] if value is None else value, scenario.m)


def told_ends(scenario: Scenario, name: str) -> Float[np.ndarray, "2 m"]:
    """The range of that key that the controller is told."""
    value = getattr(scenario.prior and scenario.prior.actuator, name, None)
    if value is not None and value.shape[-1:] == (2,):
        return np.broadcast_to(value, (scenario.m, 2)).T
    return np.broadcast_to(true_values(scenario, name) if value is None else value, (2, scenario.m))


def is_ideal(scenario: Scenario) -> bool:
    return not any(_stated_key(scenario, name) for name in (*_DYNAMICS, "dead_zone"))


def for_hardware(report: CheckReport, scenario: Scenario) -> CheckReport:
    """`report` is on the loop as its filter takes it."""
    objections = [] if scenario.safe_set is None else [*_of_signals(scenario), *_of_dynamics(scenario)]
    # The barrier QP is never certified, so only its warnings are given before a run.
    is_said = report.guard == "cbf"
    return dataclasses.replace(
        report,
        certified=report.certified and not objections,
        problems=(*(one.problem for one in objections), *report.problems),
        advice=tuple(dict.fromkeys((*(one.advice for one in objections), *report.advice))),
        warnings=(*report.warnings, *(one.problem for one in objections if is_said)),
        assumptions=(*report.assumptions, *_assumptions(scenario)),
        savable=None if objections and report.savable else report.savable,
    )


def _of_signals(scenario: Scenario) -> list[Objection]:
    stated = {f"sensors.{name}": getattr(scenario.sensors, name, None) for name in ("bias", "resolution")}
    keys = [key for key, value in stated.items() if value is not None and value.any()]
    keys += filter(None, [_stated_key(scenario, "dead_zone")])
    return [Objection(f"No proof allows for {key}.", _MEASURE) for key in keys]


def _of_dynamics(scenario: Scenario) -> list[Objection]:
    found = []
    for name in _DYNAMICS:
        true, (low, high) = true_values(scenario, name), told_ends(scenario, name)
        if (key := _stated_key(scenario, name)) is None:
            continue
        # The controller keeps to the lowest rate that it is told, so a faster actuator does no harm.
        if np.any((true < low * (1 - TIE)) | ((true > high * (1 + TIE)) & (name != "rate_limit"))):
            problem = f"actuator.{name} = {format_point(true)} is outside prior.actuator.{name}."
            found.append(Objection(problem, "Tell the controller: widen that range, or leave it out."))
        elif not scenario.safety.looks_ahead:
            problem = f'No proof for safety.kind = "{scenario.safety.kind}" allows for {key}.'
            found.append(Objection(problem, 'Use safety.kind = "predictive", whose proof does.'))
        elif name != "rate_limit" and any(np.ptp(one) > 0 for one in (true, low + high)):
            problem = f"The proof is for one {name} in all inputs, and {key} differs among them."
            found.append(Objection(problem, _MEASURE))
    return found


def _stated_key(scenario: Scenario, name: str) -> str | None:
    """The key by which the actuator is not ideal in that respect, or is not thought to be."""
    ideal = IDEAL[f"actuator.{name}"]
    if np.any(true_values(scenario, name) != ideal):
        return f"actuator.{name}"
    return f"prior.actuator.{name}" if np.any(told_ends(scenario, name) != ideal) else None


def _assumptions(scenario: Scenario) -> list[str]:
    absent = [name.replace("_", " ") for name in (*_DYNAMICS, "dead_zone") if not _stated_key(scenario, name)]
    late = [name for name in ("delay", "lag") if name not in absent]
    found = []
    if not late:
        found.append("The actuator has no delay or lag.")
        absent = absent[2:]
    elif scenario.safety.looks_ahead:
        found.append(
            f"The actuator's {' and '.join(late)}: as the controller is told, constant, and alike in all "
            "inputs. Before the start, the input was at the operating point."
        )
    bias = getattr(scenario.sensors, "bias", None)
    absent += ["sensor bias"] * (bias is None or not bias.any())
    return found + [f"There is no {' and no '.join(absent)}."] * bool(absent)
