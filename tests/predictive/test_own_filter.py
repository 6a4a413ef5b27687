"""A user's own safety filter."""

import jax.numpy as jnp
import numpy as np
import pytest

import sqjax

pytestmark = pytest.mark.filterwarnings("ignore::sqjax._errors.SqjaxWarning")

# dx/dt = u, and the gain pushes outwards: each sample multiplies x by 1.1.
SCENARIO = {
    "plant": {"A": [[0.0]], "B": [[1.0]], "x0": [0.5]},
    "safe_set": {"kind": "box", "lower": -1, "upper": 1},
    "learner": {"kind": "fixed", "gain": [[-1.0]]},
    "simulation": {"duration": 2, "sample_time": 0.1},
}


class Stop(sqjax.AbstractFilter):
    """Lets the next sample reach `wall` and no farther, and has no proof on its first two."""

    wall: float = 0.9

    def init(self, known):
        return jnp.zeros(())

    def correction(self, known, state, now, nominal):
        return jnp.minimum((self.wall - now.x) / known.rig.sample_time - nominal, 0), state + 1

    def is_proven(self, state):
        return state > 2


def test_it_runs_and_its_times_are_counted():
    summary = sqjax.run(SCENARIO, safety=Stop(), samples=0).summary
    assert (summary.status, summary.min_margin) == ("ok", pytest.approx(0.1))
    # 0.5 times 1.1^7 is the first past 0.9.
    assert (summary.filter_time, summary.unproven_time) == pytest.approx((1.4, 0.2))


@pytest.mark.slow
def test_its_fields_are_swept_and_differentiated():
    walls = np.linspace(0.6, 1.15, 12)
    results = sqjax.sweep(SCENARIO, axes={"safety.wall": walls}, safety=Stop(), progress=False)
    assert ((results.status.values == "ok") == (walls < 0.999)).all()
    slope = sqjax.sensitivity(SCENARIO, "safety.wall", safety=Stop())["safety.wall"]
    above, below = (sqjax.run(SCENARIO, safety=Stop(0.9 + d), samples=0).summary.cost for d in (1e-6, -1e-6))
    assert slope == pytest.approx((above - below) / 2e-6, rel=1e-5)
    with pytest.raises(sqjax.InputError, match="your own safety has no such key"):
        sqjax.sweep(SCENARIO, axes={"safety.gain": [1.0]}, safety=Stop())


def test_a_controller_saves_its_state_and_its_fields(tmp_path):
    controller = sqjax.Controller(SCENARIO, safety=Stop(0.7))
    _, state, flag = controller.step(controller.init(), [0.5])
    assert flag == sqjax.Flag.UNPROVEN
    controller.save(path := tmp_path / "controller.json", controller.step(state, [0.55])[1])
    loaded, state = sqjax.Controller.load(path, safety=Stop())
    u, _, flag = loaded.step(state, [0.68])
    assert (u[0], flag) == (pytest.approx(0.2), sqjax.Flag.OK)
    with pytest.raises(sqjax.InputError, match=r"pass safety=Stop\(...\)"):
        sqjax.Controller.load(path)


def test_it_needs_a_set_and_the_right_base():
    with pytest.raises(sqjax.InputError, match=r"needs a \[safe_set\]"):
        sqjax.run({**SCENARIO, "safe_set": None}, safety=Stop())
    with pytest.raises(sqjax.InputError, match=r"sqjax\.AbstractFilter"):
        sqjax.run(SCENARIO, safety="predictive")
