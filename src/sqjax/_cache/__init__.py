"""The per-user cache on disk, and the versions that its entries are filed under. No JAX."""
