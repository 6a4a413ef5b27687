"""Seeded campaigns of drawn problems: small in the tests, and large by `python -m benchmarks.campaigns`."""
