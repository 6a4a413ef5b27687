"""do-mpc on the cart and pole, with the true nonlinear equations, and its own collocation and IPOPT."""

import time
import warnings

import casadi
import numpy as np
from scipy.linalg import solve_continuous_are

from benchmarks import cart_pole as rig

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # of its optional parts
    import do_mpc

HORIZON = 20


def make_mpc():
    model = do_mpc.model.Model("continuous")
    x, force = model.set_variable("_x", "x", (4, 1)), model.set_variable("_u", "force")
    rate = casadi.vertcat(*rig.rates(x, force, casadi.sin, casadi.cos))
    jacobian = casadi.Function("jacobian", [x, force], [casadi.jacobian(rate, casadi.vertcat(x, force))])
    model.set_rhs("x", rate)
    model.setup()

    # The plan ends with the cost to go of the linear-quadratic regulator.
    A, B = np.split(np.array(jacobian(np.zeros(4), 0)), [4], axis=1)
    P = solve_continuous_are(A, B, np.eye(4), rig.FORCE_WEIGHT) / rig.SAMPLE_TIME
    error, force = model.x["x"] - rig.GOAL, model.u["force"]
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, rig.SAMPLE_TIME
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=error.T @ error + rig.FORCE_WEIGHT * force**2, mterm=error.T @ P @ error)
    mpc.set_rterm(force=0.0)
    for side, sign in (("lower", -1), ("upper", 1)):
        mpc.bounds[side, "_x", "x"] = sign * rig.LIMITS
        mpc.bounds[side, "_u", "force"] = sign * rig.FORCE_LIMIT
    mpc.setup()
    return mpc


def drive(count):
    started = time.perf_counter()
    mpc = make_mpc()
    compile_seconds = time.perf_counter() - started

    def start(x0):
        mpc.reset_history()
        mpc.x0, mpc.u0 = x0, np.zeros(1)
        mpc.set_initial_guess()
        return lambda x: mpc.make_step(x[:, None]).item()

    return rig.drive(start, count) | {"compile_seconds": compile_seconds}
