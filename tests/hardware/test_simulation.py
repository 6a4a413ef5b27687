"""Actuators and sensors against SciPy, their keys, and the state that the controller predicts across them."""

import functools
import itertools

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sqjax
from sqjax._build.blueprint import make_blueprint
from sqjax._control import compensation

pytestmark = pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")

A, B = np.array([[0, 1.0], [-2, -0.3]]), np.array([[0.2, 0], [1, 0.7]])
K, H, SAMPLES = np.array([[1.0, 1.2], [0.5, 0.4]]), 0.1, 30
CENTRE, HOLDING, START = np.array([0.33, 0]), np.array([0.2, -0.05]), np.array([1.5, -0.4])
# Told of an ideal actuator, the controller is u = -Kx.
PLAIN = {
    "plant": {"A": A, "B": B, "x0": START, "input_limit": 0.9},
    "operating_point": {"x": CENTRE, "u": HOLDING},
    "prior": {"actuator": {"rate_limit": np.inf, "delay": 0, "dead_zone": 0, "lag": 0}},
    "learner": {"kind": "fixed", "gain": K},
    "simulation": {"duration": SAMPLES * H, "sample_time": H, "rtol": 1e-10},
}


def by_scipy(rate_limit=np.inf, delay=0.0, dead_zone=0.0, lag=0.0, bias=0.0, resolution=0.0):
    """The last state and the cost. The lag is a state, and the solver is restarted at every event."""
    delay, lag, step = np.broadcast_arrays(delay, lag, resolution, np.zeros(2))[:3]
    times = np.arange(SAMPLES) * H
    events = np.unique(np.round(np.r_[times, times + delay[0], times + delay[1], SAMPLES * H], 12))
    events, y, sent = events[events <= SAMPLES * H + 1e-9], np.r_[START, HOLDING, 0], [HOLDING]
    for begin, end in itertools.pairwise(events):
        if np.isclose(times, begin, rtol=0, atol=1e-11).any():
            read = y[:2] + bias
            read = np.where(step > 0, step * np.round(read / np.where(step > 0, step, 1)), read)
            u = np.clip(HOLDING - K @ (read - CENTRE), -0.9, 0.9)
            sent.append(
                sent[-1] + np.clip(u - sent[-1], -np.multiply(rate_limit, H), np.multiply(rate_limit, H))
            )
        arrived = np.maximum(np.floor(((begin + end) / 2 - delay) / H).astype(int) + 1, 0)
        v = np.array([sent[k][j] for j, k in enumerate(arrived)])
        v = np.sign(v) * np.maximum(np.abs(v) - dead_zone, 0)

        def rate(t, y, u=u, v=v):
            x, w = y[:2] - CENTRE, np.where(lag > 0, y[2:4], v)
            cost = (x @ x + (u - HOLDING) @ (u - HOLDING)) / 2
            return np.r_[A @ x + B @ (w - HOLDING), (v - w) / np.where(lag > 0, lag, 1), cost]

        y = solve_ivp(rate, (begin, end), y, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    return y[:2], y[-1]


def drawn(random):
    """Each key is ideal in a third of the draws, and a delay is whole samples in another third."""
    most = {"delay": 0.45, "dead_zone": 0.3, "lag": 0.3, "bias": 0.1, "resolution": 0.1}
    keys = {
        name: random.uniform(0.05, 1, 2) * size * (random.uniform(size=2) > 1 / 3)
        for name, size in most.items()
    }
    keys["delay"] = np.where(random.uniform(size=2) < 1 / 3, H * np.round(keys["delay"] / H), keys["delay"])
    return keys | {"rate_limit": np.where(random.uniform(size=2) < 1 / 3, np.inf, random.uniform(0.3, 3, 2))}


def key_of(name):
    return f"{'sensors' if name in ('bias', 'resolution') else 'actuator'}.{name}"


def test_drawn_hardware_agrees_with_scipy():
    random = np.random.default_rng(0)
    draws = [drawn(random) for _ in range(12)]
    columns = {key_of(name): np.array([one[name] for one in draws]) for name in draws[0]}
    found = sqjax.sweep(PLAIN, axes={"draw": columns}, progress=False)
    states, costs = zip(*(by_scipy(**one) for one in draws), strict=True)
    np.testing.assert_allclose(found.x.values, states, atol=1e-8)
    np.testing.assert_allclose(found.cost.values, costs, rtol=1e-8)


def test_parts_give_the_run_and_its_slopes(float64):
    keys = {"rate_limit": 2.0, "delay": 0.234, "dead_zone": 0.07, "lag": 0.12, "bias": 0.03}

    def cost(keys):
        loop = sqjax.ClosedLoop(
            sqjax.LinearPlant(A, B, START, input_limit=0.9),
            sqjax.Cost(1.0, 1.0),
            sqjax.FixedGain(K),
            sqjax.Simulation(SAMPLES * H, sample_time=H, rtol=1e-10),
            operating_point=sqjax.OperatingPoint(CENTRE, HOLDING),
            prior=sqjax.Prior(actuator=sqjax.Actuator(**PLAIN["prior"]["actuator"])),
            actuator=sqjax.Actuator(**{name: value for name, value in keys.items() if name != "bias"}),
            sensors=sqjax.Sensors(bias=keys["bias"]),
        )
        return sqjax.simulate(loop).summary.cost

    assert cost(keys) == pytest.approx(by_scipy(**keys)[1], rel=1e-8)
    for name, slope in jax.jacfwd(cost)(keys).items():
        ahead, behind = (by_scipy(**keys | {name: keys[name] + step})[1] for step in (1e-5, -1e-5))
        assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-4), name


def test_a_loop_of_parts_and_its_scenario_are_one():
    changes = {"actuator.delay": [0.1, 0.25], "prior.actuator.lag": [0, 0.1], "sensors.resolution": 0.01}
    scenario = sqjax.load_scenario(PLAIN).replace(changes)
    with jax.enable_x64(True):
        again = sqjax.run(sqjax.closed_loop(scenario), samples=31)
    assert {key: again.scenario.numbers()[key].tolist() for key in changes} == changes
    assert again.diagnostics.u_delivered[:2, 1] == pytest.approx(HOLDING[1])
    assert again.diagnostics.u_delivered[5, 1] == pytest.approx(again.series.u[2, 1])


def test_the_controller_is_not_given_what_it_is_not_told():
    changes = {"actuator.delay": 0.2, "actuator.lag": 0.1, "prior.actuator.lag": None, "sensors.bias": 0.1}
    told = make_blueprint(sqjax.load_scenario(PLAIN).replace(changes)).for_controller().numbers
    assert told["actuator.lag"] == 0.1 and not {"actuator.delay", "sensors.bias"} & told.keys()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"actuator.delay": -1}, "actuator.delay: must be zero or more"),
        ({"actuator.rate_limit": 0}, "actuator.rate_limit: must be positive"),
        ({"actuator.lag": [1, 2, 3]}, "actuator.lag: wrong shape"),
        ({"actuator.delay": 26}, "actuator.delay: is 260 samples, past the limit of 250"),
        ({"prior.actuator.delay": [0, 30]}, "prior.actuator.delay: is 300 samples"),
        ({"prior.actuator.lag": [0.2, 0.1]}, r"prior.actuator.lag: expected \[low, high\]"),
        ({"actuator.backlash": 1}, "actuator.backlash: unknown key"),
        ({"sensors.bias": [1, 2, 3]}, "sensors.bias: wrong shape"),
        ({"sensors.resolution": np.nan}, "sensors.resolution: must be a finite number"),
        ({"simulation.sample_time": None}, "prior.actuator: acts on samples"),
        ({"simulation.sample_time": None, "prior": None, "actuator.lag": 1}, "actuator: acts on samples"),
        ({"simulation.sample_time": None, "prior": None, "sensors.bias": 1}, "sensors: acts on samples"),
    ],
)
def test_bad_keys_are_named(changes, message):
    with pytest.raises(sqjax.InputError, match=f"^{message}"):
        sqjax.load_scenario(PLAIN).replace(changes)


def test_a_swept_delay_that_is_too_long_is_refused():
    with pytest.raises(sqjax.InputError, match="past the limit of 250"):
        sqjax.sweep(PLAIN, axes={"actuator.delay": [0.1, 30]}, progress=False)


@pytest.mark.parametrize(("delay", "lag"), [(0, 0), (0.3, 0), (0, 0.2), (0.234, 0.12), (24.95, 0.05)])
def test_the_lead_state_is_that_of_the_plant_with_an_ideal_actuator(float64, delay, lag):
    """x is z behind the delay and the lag, so the z that is predicted from x must be the z it came from."""
    changes = {"prior": None, "operating_point": None, "actuator.delay": delay, "actuator.lag": lag}
    known = make_blueprint(sqjax.load_scenario(PLAIN).replace(changes)).build_law().policy.known
    inputs = np.random.default_rng(1).normal(size=(int(delay / H) + 8, 2))
    pipeline, command = compensation.start_pipeline(known), jax.jit(compensation.commanded)
    for u in inputs:
        pipeline = command(known, pipeline, np.zeros(2), u)

    def flow(until):
        """z, and z behind the lag, from rest."""
        y = np.zeros(4)
        for k, u in enumerate(inputs[: int(np.ceil(until / H - 1e-9))]):
            rate = functools.partial(
                lambda t, y, u: np.r_[A @ y[:2] + B @ u, (y[:2] - y[2:]) / (lag or 1)], u=u
            )
            y = solve_ivp(rate, (k * H, min(until, (k + 1) * H)), y, "DOP853", rtol=1e-12, atol=1e-14).y[
                :, -1
            ]
        return y[:2], y[2:] if lag else y[:2]

    now, model = len(inputs) * H, np.column_stack([A, B, np.zeros(2)])
    z, _ = jax.jit(compensation.lead_state)(known, pipeline, model, flow(now - delay)[1], np.zeros(2))
    np.testing.assert_allclose(z, flow(now)[0], atol=1e-8)
