"""The printed algorithm against SciPy's solution of its delay equation, window by window at rtol 1e-11."""

import numpy as np
import pytest

import sqjax
from sqjax._build.blueprint import make_blueprint
from sqjax._runtime.batches import run_batch, run_one

PAPER = sqjax.example("paper")
# COMPleib REA1 (Leibfritz), an unstable reactor with two inputs.
REACTOR = {
    "plant": {
        "A": [
            [1.38, -0.2077, 6.715, -5.676],
            [-0.5814, -4.29, 0.0, 0.675],
            [1.067, 4.273, -6.654, 5.893],
            [0.048, 4.273, 1.343, -2.104],
        ],
        "B": [[0.0, 0.0], [5.679, 0.0], [1.136, -3.146], [1.136, 0.0]],
        "x0": [1.0, -0.5, 0.3, 0.2],
    },
    "cost": {
        "M": [[1.0, 0.0, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0], [0.0, 0.0, 1.0, 0.0], [0.0, 0.0, 0.0, 1.0]],
        "R": [[1.0, 0.0], [0.0, 1.0]],
    },
    "safe_set": {
        "kind": "ellipsoid",
        "S": [
            [0.5922, -0.0139, 0.3221, -0.2995],
            [-0.0139, 0.0674, 0.0056, 0.0481],
            [0.3221, 0.0056, 0.2296, -0.1463],
            [-0.2995, 0.0481, -0.1463, 0.2952],
        ],
    },
    "safety": {"kind": "safeguard", "barrier": "reciprocal", "gain": 0.1},
    "learner": {
        "kind": "paper",
        "critic_gain": 20.0,
        "actor_gain": 0.3,
        "window": 0.02,
        "quu": "known",
        "critic0": [
            4.92,
            0.11,
            7.28,
            -4.82,
            0.05,
            -2.75,
            0.63,
            0.8,
            1.93,
            1.49,
            0.15,
            2.31,
            -2.57,
            0.57,
            -1.9,
            1.86,
            1.49,
            1.54,
            0.7,
            0.2,
            0.7,
        ],
        "actor0": [[0.12, 2.36], [-1.03, 0.04], [-0.29, 1.68], [-1.03, -1.07]],
        "actor_bound": 100.0,
    },
    "exploration": {"amplitude": 0.4, "frequencies": [[0.9, 3.1, 7.7], [1.7, 4.3, 11.0]], "until": 4.0},
    "simulation": {"duration": 6.0},
}
SCENARIOS = {
    "printed": PAPER,
    "log-barrier": PAPER.replace({"safety.barrier": "log", "simulation.duration": 12.0}),
    "near-boundary": PAPER.replace({"plant.x0": [0.9, 1.19], "simulation.duration": 2.0}),
    "no-safeguard": PAPER.replace({"safety.gain": 0.0, "simulation.duration": 12.0}),
    "printed-from-ideal": PAPER.replace(
        {
            "learner.quu": "estimated",
            "learner.critic0": [2.0388, 4.6829, 0.5144, 3.6886, 0.8104, 0.05],
            "learner.actor0": [[-5.144], [-8.1036]],
        }
    ),
    "reactor-two-inputs": sqjax.load_scenario(REACTOR),
}
EXPECTED = {
    "log-barrier": {
        "status": "ok",
        "cost": 7.937774188695285,
        "peak_input": 23.999999999999993,
        "min_margin": 0.11111111111111116,
        "x": [0.038441826649016075, -0.03129823762938049],
        "gain": [[5.413711893322109, 6.477936296271069]],
        "critic": [
            1.0073391649696148,
            1.022443097142746,
            0.7896622615554352,
            1.0334054831339199,
            0.6372072886678474,
            0.05140906802844322,
        ],
    },
    "near-boundary": {
        "status": "ok",
        "cost": 869.6256409237528,
        "peak_input": 3492782.2300365358,
        "min_margin": 0.01062222222222231,
        "x": [1.032037841873694, -0.27266308706430503],
        "gain": [[3.7625288950418905, 5.50318745371732]],
        "critic": [
            0.9976275420816215,
            1.0015181125396455,
            1.1193408898446988,
            1.0010368940078502,
            1.0281659559181189,
            0.2911374407019774,
        ],
    },
    "no-safeguard": {
        "status": "unsafe",
        "cost": 15.465712215844452,
        "peak_input": 11.281643964217729,
        "min_margin": -0.8350956347668232,
        "x": [-0.016369293559212517, 0.026463521178468362],
        "gain": [[5.559546281064135, 6.141730925950566]],
        "critic": [
            1.0012165646077718,
            1.0385402848153136,
            0.8292576488614836,
            1.0083826210980031,
            0.519588984399231,
            0.047824959699948266,
        ],
    },
    "printed-from-ideal": {
        "status": "ok",
        "cost": 12.236542378883643,
        "peak_input": 2317.247599999997,
        "min_margin": 0.11111111111111116,
        "x": [2.8641640908441433e-05, -2.7959237966214365e-05],
        "gain": [[4.592651907403436, 6.824994423624932]],
        "critic": [
            2.0418155943403398,
            4.671898528223691,
            0.4687559563427655,
            3.6854083653424317,
            0.6316672955509582,
            0.0534272153231896,
        ],
    },
    "printed": {
        "status": "ok",
        "cost": 12.903294333450363,
        "peak_input": 2311.999999999997,
        "min_margin": 0.11111111111111116,
        "x": [-5.276319938019644e-10, 1.0375324686154188e-09],
        "gain": [[7.1474438321263625, 6.791567966121418]],
        "critic": [
            1.0047289889850166,
            1.011983644860609,
            0.9341629900416117,
            1.0280423985203067,
            0.6979348754010238,
            0.05923247274708359,
        ],
    },
    "reactor-two-inputs": {
        "status": "ok",
        "cost": 1.7868068320879318,
        "peak_input": 14.34331160034775,
        "min_margin": 0.2999740000000001,
        "x": [0.00021885920447141965, 4.176819477721662e-05, -0.0001606655422161797, -5.205892057858724e-06],
        "gain": [
            [0.013863237519745063, 1.4095660577864586, 0.5225532395276802, 1.4051723875379585],
            [-2.696789766124499, 0.1165502391179706, -1.8493786758695987, 1.4634316284674527],
        ],
        "critic": [
            4.9110593906076385,
            0.10591727573066606,
            7.275007455973415,
            -4.825316385944246,
            0.0401093384313515,
            -2.7584890541426152,
            0.622381619252524,
            0.7943648700719821,
            1.923509727945903,
            1.4831495709398952,
            0.1438437570808937,
            2.2965667899918736,
            -2.5768463534108776,
            0.5670696470732777,
            -1.8819800265252704,
            1.856223353447457,
            1.4760916766238168,
            1.5414499009766758,
            0.7070512771175914,
            0.16346355169866117,
            0.6286248056775228,
        ],
    },
}


def assert_matches(summary, name, index=()):
    expected = EXPECTED[name]
    assert sqjax.STATUS_NAMES[summary.status[index]] == expected["status"]
    for key, limit in {
        "cost": 1e-5,
        "gain": 1e-5,
        "critic": 1e-5,
        "x": 1e-5,
        "peak_input": 1e-4,
        "min_margin": 1e-4,
    }.items():
        error = np.linalg.norm(getattr(summary, key)[index] - np.array(expected[key]))
        assert error <= limit * np.linalg.norm(expected[key]), key


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_single_run_matches(name):
    assert_matches(run_one(make_blueprint(SCENARIOS[name])).summary, name)


def batch(**columns):
    count = len(next(iter(columns.values())))
    values = {
        "safety.gain": np.array(columns.get("gain", [0.2] * count), float),
        "plant.x0": np.array(columns.get("x0", [[1.0, 1.0]] * count), float),
        "plant.A[1,1]": np.array(columns.get("a22", [2.8] * count), float),
        "learner.actor0": np.array(columns.get("actor0", [[[-3.0], [-5.0]]] * count), float),
        "simulation.duration": np.array(columns.get("duration", [20.0] * count), float),
    }
    return run_batch(make_blueprint(PAPER), values).summary


def test_runs_match_inside_a_batch_with_three_clocks():
    rows = [(0.2, [1, 1], 20.0), (0.2, [0.9, 1.19], 2.0), (0.0, [1, 1], 12.0)]
    rows += [(gain, [0.5, -0.5], duration) for gain in np.linspace(0.05, 0.5, 20) for duration in (20, 2, 12)]
    gain, x0, duration = zip(*rows, strict=True)
    summary = batch(gain=gain, x0=x0, duration=duration)
    for index, name in enumerate(["printed", "near-boundary", "no-safeguard"]):
        assert_matches(summary, name, index)


def test_failed_and_stiff_members_leave_their_neighbours_right():
    gain, a22, actor0 = [0.2] * 40, [2.8] * 40, [[[-3.0], [-5.0]]] * 40
    gain[1], a22[1] = 0.0, 60.0
    gain[2], actor0[2] = 1e-4, [[0.0], [0.0]]
    a22[3] = np.nan
    summary = batch(gain=gain, a22=a22, actor0=actor0)
    assert [sqjax.STATUS_NAMES[code] for code in summary.status[:4]] == ["ok", "unsafe", "ok", "diverged"]
    assert summary.end_time[1] < 1
    assert 0 < summary.min_margin[2] < 0.02
    for index in (0, 39):
        assert_matches(summary, "printed", index)


def test_one_very_stiff_start_does_not_send_its_whole_chunk_to_be_redone():
    summary = batch(x0=[[0.9, 1.19999]] + [[1.0, 1.0]] * 39, gain=np.linspace(0.1, 0.5, 40))
    assert np.all(summary.status == 0)
    # Runs that stayed on one clock took the same steps.
    assert len(set(summary.steps[1:])) == 1


def test_a_window_need_not_divide_the_duration_or_the_exploration():
    """With the actor at rest the state cannot depend on the window, so neither may the cost."""
    frozen = PAPER.replace(
        {"learner.actor_gain": 0.0, "simulation.duration": 3.1, "exploration.until": 1.234}
    )
    costs = [
        run_one(make_blueprint(frozen.replace({"learner.window": T}))).summary.cost
        for T in (0.01, 0.0377, 5.0)
    ]
    np.testing.assert_allclose(costs, costs[0], rtol=1e-6)


def test_the_projection_keeps_the_actor_within_its_bound():
    summary = run_one(
        make_blueprint(PAPER.replace({"learner.actor_bound": 6.0, "learner.actor_gain": 2.0}))
    ).summary
    assert 5.9 < np.linalg.norm(summary.gain) <= 6.0 * (1 + 1e-6)


def test_the_paper_s_diagnostics():
    ideal = SCENARIOS["printed-from-ideal"]
    run = sqjax.run(ideal.replace({"learner.quu": "known"}))
    np.testing.assert_allclose(run.diagnostics["ideal_critic"], ideal.learner.critic0, atol=1e-4)
    np.testing.assert_allclose(run.diagnostics["ideal_actor"], ideal.learner.actor0, atol=1e-4)
    # With ideal weights, V(0) is the optimal cost plus the gain times the barrier, (s / (1 - s))^2 = 64.
    assert run.series["lyapunov"][0] == pytest.approx(1.635378 + 0.2 * 64, rel=1e-5)
    parts = run.series["u_actor"] + run.series["u_safety"] + run.series["u_exploration"]
    np.testing.assert_allclose(parts, run.series["u"], atol=1e-12)
    tenths = run.diagnostics["excitation_by_tenth"]
    assert tenths[1] > 1e4 * tenths[-1]
