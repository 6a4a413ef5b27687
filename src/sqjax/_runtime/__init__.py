"""Compiling, caching, batching and differentiating closed loops."""
