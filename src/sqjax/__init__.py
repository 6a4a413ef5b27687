"""Safe learning control in JAX."""
