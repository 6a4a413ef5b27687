"""Proofs and designs of invariant sets, on NumPy arrays. CVXPY is loaded on demand."""
