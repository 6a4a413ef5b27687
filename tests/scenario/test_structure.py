import numpy as np
import pytest
import scipy.linalg

from sqjax._errors import InputError, SqjaxWarning
from sqjax._scenario import example, load_scenario
from sqjax._scenario.linear import true_plants
from sqjax._scenario.load import example_names
from sqjax._scenario.structure import undetectable_modes, unstabilisable_modes

pytestmark = pytest.mark.filterwarnings("error")

# COMPleib AC2 (Leibfritz). Its first state is an integrator.
AIRCRAFT = {
    "A": "[0 0 1.132 0 -1; 0 -0.0538 -0.1712 0 0.0705; 0 0 0 1 0; 0 0.0485 0 -0.8556 -1.013;"
    "0 -0.2909 0 1.0532 -0.6859]",
    "B": "[0 0 0; -0.12 1 0; 0 0 0; 4.419 0 -1.665; 1.575 0 -0.0732]",
}
HIDDEN = {
    "unstable": ([[0.7]], False),
    "integrator": ([[0.0]], False),
    "oscillator": ([[0, 2], [-2, 0]], False),
    "double integrator": ([[0, 1], [0, 0]], False),
    "triple integrator": (np.eye(3, k=1), False),
    "stable": ([[-0.5]], True),
    "slow": ([[-1e-4]], True),
    "damped": ([[-0.01, 2], [-2, -0.01]], True),
}


def is_stabilisable(A, B):
    return not unstabilisable_modes(A, B).size


def in_other_units(rng, A, B, decades):
    states, inputs = (10 ** rng.uniform(-decades, decades, size) for size in B.shape)
    rate = 10 ** rng.uniform(-3, 3)
    return rate * A * states[:, None] / states, B * states[:, None] * inputs


@pytest.mark.parametrize("name", HIDDEN)
@pytest.mark.parametrize("rotate", [False, True])
def test_a_mode_that_no_input_reaches_is_judged_in_any_coordinates(name, rotate):
    """The truth is built in: the plant starts in Kalman's form."""
    hidden, stabilisable = np.array(HIDDEN[name][0], float), HIDDEN[name][1]
    rng = np.random.default_rng(0)
    for trial in range(30):
        k, h = rng.integers(1, 6), len(hidden)
        reached = np.eye(k, k=1) if trial % 2 else rng.normal(size=(k, k))
        A = np.block([[reached, rng.normal(size=(k, h))], [np.zeros((h, k)), hidden]])
        B = np.eye(k + h)[:, [k - 1]]
        if rotate:
            T = np.linalg.qr(rng.normal(size=A.shape))[0]
            A, B = T @ A @ T.T, T @ B
        assert is_stabilisable(*in_other_units(rng, A, B, 6)) == stabilisable, trial


@pytest.mark.parametrize("name", example_names())
def test_published_plants_pass_in_any_units(name):
    scenario, rng = example(name), np.random.default_rng(1)
    ((A, B, _),) = true_plants(scenario).values()
    for _ in range(10):
        assert is_stabilisable(*in_other_units(rng, A, B, 8))
        units = 10 ** rng.uniform(-8, 8, scenario.n)
        M = scenario.cost_matrices()[0] / np.outer(units, units)
        assert not undetectable_modes(A * units[:, None] / units, M).size


def test_a_long_chain_of_integrators_passes_in_any_units():
    assert is_stabilisable(*in_other_units(np.random.default_rng(2), np.eye(30, k=1), np.eye(30)[:, -1:], 8))


def test_two_equal_modes_need_two_inputs():
    assert unstabilisable_modes(2 * np.eye(2), np.ones((2, 1))) == pytest.approx([2])
    assert is_stabilisable(np.diag([2, 2.001]), np.ones((2, 1)))


def test_a_stabilisable_pair_need_not_be_controllable():
    """CAREX 1.2 (Benner, Laub and Mehrmann)."""
    plant = {"A": [[4, 3], [-4.5, -3.5]], "B": [1, -1]}
    assert load_scenario({"plant": plant, "cost": {"M": [[9, 6], [6, 4]]}}).n == 2


def test_an_undetectable_cost_is_refused():
    with pytest.raises(InputError, match="not detectable: M puts no weight on the mode at 0 "):
        load_scenario({"plant": AIRCRAFT, "cost": {"M": [0, 0.5, 0.5, 0, 0]}})
    assert load_scenario({"plant": AIRCRAFT, "cost": {"M": [1e-9, 0.5, 0.5, 0, 0]}}).n == 5


def test_an_indefinite_weight_needs_a_stabilising_solution():
    """For dx/dt = -x + u and R = 1, P = -1 + sqrt(1 + M), which is real down to M = -1."""
    plant = {"A": -1, "B": 1}
    with pytest.warns(SqjaxWarning, match="indefinite"):
        load_scenario({"plant": plant, "cost": {"M": -0.9}})
    with pytest.raises(InputError, match="no stabilising solution"):
        load_scenario({"plant": plant, "cost": {"M": -1.1}})


def test_a_weight_that_is_semidefinite_up_to_round_off_gives_no_warning():
    C = np.random.default_rng(3).normal(size=(2, 12)) * np.geomspace(1e-3, 1e3, 12)
    assert scipy.linalg.eigvalsh(C.T @ C)[0] < 0
    load_scenario({"plant": {"A": -np.eye(12), "B": np.ones(12)}, "cost": {"M": C.T @ C}})
