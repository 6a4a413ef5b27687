"""From a scenario to a closed loop."""
