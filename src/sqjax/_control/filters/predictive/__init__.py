"""The predictive safety filter: `plan` proposes inputs, `tube` proves them safe, and `filter` chooses."""
