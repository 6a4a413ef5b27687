"""Tuning: from a `[tune]` table to a verified scenario."""
