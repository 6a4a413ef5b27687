"""What a proof of the predictive filter rests on. `check` reads this too, so it imports no JAX.

1. The plant is dx/dt = T (x, u, 1) + w, with T constant and within the prior's bounds.
2. Each entry of w is within the stated amplitude. It is otherwise any signal, of either sign.
3. The readings are y = Cx + v, where v is white Gaussian noise of the stated size.
4. A state that no sensor gives starts within its two limits in a box, or else within `START` scales.

Under a disturbance `enclosure` bounds x and T from these alone. With none, the bounds are the observer's,
which are tighter, and it is assumed too that its linearisation is good enough for its errors to be Gaussian.

Gaussian noise has no bound. The chance that it passes any of those that the proofs take, at any sample of a
run, is at most `RISK`: a third each for the state, the model, and the readings that a fallback acts on.
"""

RISK = 1e-4
START = 10.0
