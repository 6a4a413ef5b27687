"""Scenarios: what a user asks for, read and checked without JAX."""

from sqjax._scenario.load import example, load_scenario
from sqjax._scenario.scenario import Scenario

__all__ = ["Scenario", "example", "load_scenario"]
