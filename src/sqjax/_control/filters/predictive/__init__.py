"""The predictive safety filter. `plan` proposes, `tube` proves, `search` joins them, and `fallback` chooses."""
