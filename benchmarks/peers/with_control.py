"""python-control's `input_output_response`, a run at a time."""

import control
import numpy as np

from benchmarks import cart_pole as rig


def cart_pole(problem, runs):
    """A call a sample: python-control cannot connect a sampled controller to a continuous plant."""
    plant = control.nlsys(lambda t, y, u, _: rig.field(y, u[0]), None, inputs=1, states=5)

    def run(x0, rtol):
        y = np.append(x0, 0.0)
        options = {"rtol": rtol, "atol": rtol / 100, "first_step": rig.SAMPLE_TIME}
        for _ in range(round(problem["duration"] / rig.SAMPLE_TIME)):
            y = control.input_output_response(
                plant,
                [0, rig.SAMPLE_TIME],
                float(rig.regulator(y[:4])),
                y,
                solve_ivp_method="DOP853" if rtol < 1e-8 else "RK45",
                solve_ivp_kwargs=options,
            ).states[:, -1]
        return y[4:]

    return lambda starts, rtol: np.array([run(x0, rtol) for x0 in starts])
