"""Move the cart of Gymnasium's MuJoCo `InvertedPendulum-v5` between ±0.8 m, within limits of ±0.9 m.

The controller is told a model whose A is 20% too large and whose B is 20% too small, and learns the rest.
It needs `pip install "gymnasium[mujoco]"`. Run it with `python examples/mujoco_pendulum.py`.
"""

import gymnasium
import mujoco
import numpy as np

import sqjax

# The state is the cart's position and the pole's angle, then their rates. An episode ends at 0.2 rad.
LIMITS = np.array([0.9, 0.19, np.inf, np.inf])
GOAL, STEPS, STEPS_A_MOVE = 0.8, 1000, 200


def linearise(model: mujoco.MjModel) -> tuple[np.ndarray, np.ndarray]:
    """The accelerations' rows of A and B, upright. They serve only to make a model that is wrong."""
    data = mujoco.MjData(model)

    def accelerations(point: np.ndarray) -> np.ndarray:
        data.qpos, data.qvel, data.ctrl = point[:2], point[2:4], point[4:]
        mujoco.mj_forward(model, data)
        return data.qacc.copy()

    slopes = np.array([accelerations(nudge) - accelerations(-nudge) for nudge in 1e-6 * np.eye(5)]).T / 2e-6
    return slopes[:, :4].round(6), slopes[:, 4:]


def make_controller(environment: gymnasium.Env) -> sqjax.Controller:
    A, B = linearise(environment.unwrapped.model)
    A, B = np.vstack([np.zeros((2, 4)), 1.2 * A]), np.vstack([np.zeros((2, 1)), 0.8 * B])
    return sqjax.Controller(
        {
            "plant": {"x0": np.zeros(4), "input_limit": environment.action_space.high.astype(float)},
            "prior": {"A": A + np.eye(4, k=2), "A_error": 0.2 * abs(A), "B": B, "B_error": 0.3 * abs(B)},
            "cost": {"M": [10, 1, 0.1, 0.1], "R": 0.1},
            "safe_set": {"kind": "box", "lower": -LIMITS, "upper": LIMITS},
            "safety": {"kind": "predictive"},
            "reference": {"output": [[1, 0, 0, 0]], "values": [[0.0]]},
            "simulation": {"sample_time": environment.unwrapped.dt},
        }
    )


def main(controller: sqjax.Controller | None = None) -> np.ndarray:
    """Returns the state after each step of the episode."""
    environment = gymnasium.make("InvertedPendulum-v5")
    controller = controller or make_controller(environment)
    state, (x, _), path, unproven = controller.init(), environment.reset(seed=0), [], 0
    for step in range(STEPS):
        goal = GOAL * (-1) ** (step // STEPS_A_MOVE)
        u, state, flag = controller.step(state, x, reference=goal)
        x, _, has_fallen, _, _ = environment.step(u)
        path.append(x)
        unproven += flag == sqjax.Flag.UNPROVEN
        if has_fallen:
            break

    path = np.array(path)
    print(f"steps          {len(path)}, of which {unproven} had no proof")
    print(f"farthest cart  {abs(path[:, 0]).max():.4f} m")
    print(f"largest angle  {abs(path[:, 1]).max():.4f} rad")
    print(f"moves ended at {path[STEPS_A_MOVE - 1 :: STEPS_A_MOVE, 0].round(4)} m")
    return path


if __name__ == "__main__":
    main()
