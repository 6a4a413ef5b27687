"""Balance a nonlinear cart and pendulum while learning its gain, through `Controller.step` alone.

SciPy integrates the rig, as a stand-in for hardware. The controller is told B, the cost, the limits and a
rough model, and starts from a zero gain. Run it with `python examples/cart_pendulum.py`.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import sqjax

# The state is the cart's position and speed, then the pendulum's angle from upright and its rate.
LIMITS = np.array([0.5, 2.0, 0.2, 2.0])
START = np.array([0.1, 0.0, 0.03, 0.0])
SAMPLE_TIME, DURATION = 0.002, 10.0
NOISE = 1e-4 * LIMITS

SETTINGS = {
    "plant": {"B": [0, 1.818, 0, 4.545], "x0": START, "input_limit": 10.0},
    "prior": {
        "A": [[0, 1, 0, 0], [0, -0.15, 2.4, 0], [0, 0, 0, 1], [0, -0.4, 28, 0]],
        "A_error": [[0, 0, 0, 0], [0, 0.05, 0.5, 0], [0, 0, 0, 0], [0, 0.1, 5, 0]],
    },
    "cost": {"M": [1, 0, 1, 0], "R": 1},
    "safe_set": {"kind": "box", "lower": -LIMITS, "upper": LIMITS},
    "simulation": {"sample_time": SAMPLE_TIME, "duration": DURATION},
}

# The rig, in SI units. The controller never sees these.
CART, PENDULUM, ARM, INERTIA, FRICTION, GRAVITY = 0.5, 0.2, 0.3, 0.006, 0.1, 9.81


def rig(t: float, x: np.ndarray, force: float) -> list[float]:
    _, speed, angle, rate = x
    mass, inertia, moment = CART + PENDULUM, INERTIA + PENDULUM * ARM**2, PENDULUM * ARM
    push = force - FRICTION * speed - moment * rate**2 * np.sin(angle)
    torque, coupling = moment * GRAVITY * np.sin(angle), moment * np.cos(angle)
    determinant = mass * inertia - coupling**2
    return [
        speed,
        (inertia * push + coupling * torque) / determinant,
        rate,
        (coupling * push + mass * torque) / determinant,
    ]


def optimal_gain() -> np.ndarray:
    """Of the rig's linearisation about upright. It only judges the result."""
    jacobian = np.array([rig(0, nudge[:4], nudge[4]) for nudge in 1e-6 * np.eye(5)]).T / 1e-6
    A, B = jacobian[:, :4], jacobian[:, 4:]
    return B.T @ solve_continuous_are(A, B, np.diag(SETTINGS["cost"]["M"]), 1.0)


def main() -> tuple[float, float]:
    """Returns the least margin and the relative error of the learnt gain."""
    controller = sqjax.Controller(SETTINGS)
    state, x, margin = controller.init(), START, 1.0
    sensor = np.random.default_rng(0)
    for _ in range(round(DURATION / SAMPLE_TIME)):
        u, state, flag = controller.step(state, x + NOISE * sensor.normal(size=4))
        if flag != sqjax.Flag.OK:
            raise RuntimeError(f"the measurement was {flag.name}")  # on hardware, stop safely here
        path = solve_ivp(rig, (0, SAMPLE_TIME), x, args=(u[0],), first_step=SAMPLE_TIME, rtol=1e-8).y.T
        x, margin = path[-1], min(margin, 1 - np.abs(path / LIMITS).max())

    gain, best = controller.gain(state), optimal_gain()
    error = float(np.linalg.norm(gain - best) / np.linalg.norm(best))
    print(f"least margin  {margin:.3f}")
    print(f"learnt gain   {gain[0].round(3)}")
    print(f"optimal gain  {best[0].round(3)}")
    print(f"gain error    {error:.2%} (own estimate {controller.report(state)['gain_error_estimate']:.2%})")
    return margin, error


if __name__ == "__main__":
    main()
