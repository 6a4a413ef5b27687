"""A rig's logs, as columns of signals against time."""
