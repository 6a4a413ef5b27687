"""Sweeps: from a table of axes to a dataset, block by block, in memory or in a store that can be resumed."""
