"""Readers for plants as people keep them. Nothing here executes or unpickles what it reads."""
