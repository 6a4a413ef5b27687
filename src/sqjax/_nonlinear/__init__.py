"""A nonlinear plant's rate, its linearisation, and the prior that ranges of its parameters give.

`xp` is NumPy or `jax.numpy`, so `check` and a traced run share one code. Only function.py imports JAX.
"""
