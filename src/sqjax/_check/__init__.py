"""The verdict on a scenario, in words."""
