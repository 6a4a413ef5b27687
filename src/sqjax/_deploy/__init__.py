"""The controller for a user's own loop."""
