"""Linear algebra, Riccati equations and least squares, on JAX arrays."""
