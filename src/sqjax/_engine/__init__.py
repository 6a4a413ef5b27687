"""The integrator. It knows delays, clocks and batches, and nothing of Q-learning."""
