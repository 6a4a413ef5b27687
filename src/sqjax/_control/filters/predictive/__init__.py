"""The predictive safety filter. `plan` proposes, `tube` proves, `search` joins them, `fallback` chooses."""
