"""The pieces of a proof, each against SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are
from scipy.optimize import nnls

from sqjax._control.filters.predictive.hold import hold_bounds
from sqjax._control.filters.predictive.problem import HOLDS, Limits, PlantSet
from sqjax._control.filters.predictive.search import Setup, search
from sqjax._control.filters.predictive.tube import Feedback, envelope
from sqjax._invariance.viability import can_be_saved
from sqjax._numerics.qp import least_distance

pytestmark = pytest.mark.usefixtures("float64")


def integral(A, t):
    n = len(A)
    return expm(t * np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n, n:]


def test_the_least_distance_is_that_of_nonnegative_least_squares():
    random, solve = np.random.default_rng(0), jax.jit(least_distance)
    slope = jax.jit(lambda G, b, dG, db: jax.jvp(least_distance, (G, b), (dG, db))[1])
    for _ in range(30):
        G = random.normal(size=(8, 90))
        G[:, 60:] = G[:, :30] + 1e-7 * random.normal(size=(8, 30))  # rows that all but repeat
        b = 3 * random.normal(size=8) @ G + random.uniform(0, 2, 90)
        # Lawson and Hanson's reduction.
        table, unit = -np.vstack([G, b]), np.eye(9)[-1]
        residual = table @ nnls(table, unit)[0] - unit
        assert np.asarray(solve(G, b)) == pytest.approx(-residual[:-1] / residual[-1], abs=1e-7)
        dG, db = random.normal(size=G.shape), random.normal(size=b.shape)
        difference = (solve(G + 1e-7 * dG, b + 1e-7 * db) - solve(G - 1e-7 * dG, b - 1e-7 * db)) / 2e-7
        assert np.asarray(slope(G, b, dG, db)) == pytest.approx(np.asarray(difference), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    "A",
    [
        [[0, 1, 0], [30, -0.5, 2], [0, 0, -1]],
        [[0, 40, 0], [-40, 0, 1], [0, 0, 0]],
        [[0, 1, 0], [0, -1, 50], [0, -200, -9000]],
    ],
    ids=["unstable", "oscillating", "stiff"],
)
def test_the_bounds_of_a_hold_cover_all_of_it(A):
    A, h = np.array(A, float), 0.1
    hold = jax.tree.map(np.asarray, jax.jit(hold_bounds)(jnp.array(A), jnp.array(h)))
    shares = np.unique(np.r_[np.linspace(0, 1, 201), np.geomspace(1e-6, 1, 200)])
    G, s = np.array([integral(A, share * h) for share in shares]), shares[:, None, None]
    assert hold.accurate
    assert hold.whole == pytest.approx(G[-1], rel=1e-9, abs=1e-14)
    assert (np.abs(G - 2 * s * (1 - s) * hold.control - s**2 * hold.whole) <= hold.residual + 1e-14).all()
    assert (np.abs(np.diff(G, axis=0)).sum(axis=0) <= hold.reach + 1e-14).all()
    assert (np.abs(np.diff(G - s * G[-1], axis=0)).sum(axis=0) <= hold.variation + 1e-14).all()
    assert hold.reach.max() < 5 * np.abs(G).max()


def test_a_hold_that_is_too_stiff_says_so():
    assert not hold_bounds(jnp.array([[-1e6]]), jnp.array(0.1)).accurate


def test_no_plant_of_the_set_leaves_the_envelope():
    n, m, times, points = 3, 2, (0.05, 0.15), np.linspace(0, 1, 7)
    bound, random, used = jax.jit(envelope), np.random.default_rng(1), []
    holds_of = jax.jit(jax.vmap(hold_bounds, (None, 0)))
    for case in range(12):
        centre, C = random.normal(size=(n, n + m + 1)), np.vstack([np.eye(n), random.normal(size=n)])
        directions = 0.02 * random.normal(size=(2, n, n + m + 1))
        if case % 2:  # an uncertain mass, which scales a row of B
            directions[..., n:-1] = 0.05 * random.normal(size=(2, n, 1)) * centre[:, n:-1]
        disturbance, x_error = 0.003 * random.uniform(size=n), 0.001 * random.normal(size=(n, n))
        step = integral(centre[:, :n], times[1]) @ centre
        A, B = np.eye(n) + step[:, :n], step[:, n:-1]
        P = solve_discrete_are(A, B, np.eye(n), np.eye(m))
        K = np.linalg.solve(np.eye(m) + B.T @ P @ B, B.T @ P @ A)
        x0, aims = random.normal(size=n), random.normal(size=(HOLDS + 1, m))
        given = PlantSet(centre, directions, np.ones(2, bool), disturbance, x0, x_error, np.zeros(n))
        plants, plan = jax.tree.map(jnp.asarray, (given, Feedback(aims[0], aims, K, x0)))
        found = bound(plants, holds_of(plants.centre[:, :n], jnp.array(times)), jnp.array(C), plan)
        found = jax.tree.map(np.asarray, found)
        if found.is_void:
            continue
        paths = []
        for corner in itertools.product((-1, 1), repeat=2):
            T = centre + np.tensordot(corner, directions, 1)
            flows = [np.array([integral(T[:, :n], point * time) for point in points]) for time in times]
            misread, pushed = random.normal(size=n), disturbance * random.choice((-1, 1), n)
            misread = x_error @ misread / np.linalg.norm(misread)
            x, path = x0 + misread, []
            for k in range(2 * HOLDS):
                u = aims[0] if k == 0 else aims[min(k, HOLDS)] - K @ (x + misread)
                within = x + flows[k > 0] @ (T @ np.r_[x, u, 1] + pushed)
                seen = np.hstack([within @ C.T, np.tile(u, (len(points), 1))])
                path.append([seen.max(axis=0), -seen.min(axis=0)])
                x = within[-1]
            paths.append(path)
        paths = np.swapaxes(paths, 1, 2)
        during = np.concatenate([found.faces.max(axis=2), found.inputs], axis=2)
        assert (paths[:, :, :HOLDS] <= during + 1e-12).all()
        assert (paths[:, :, HOLDS:] <= found.after[:, None]).all()
        # The share of the envelope's width, in the inputs, that the corners fill.
        used.append(
            np.mean(paths[:, :, 1:HOLDS, -m:].max(axis=0).sum(axis=0) / found.inputs[:, 1:].sum(axis=0))
        )
    assert len(used) >= 8
    assert np.median(used) > 0.3


@pytest.mark.slow
def test_the_change_of_input_has_the_slope_of_its_differences():
    limits = Limits(jnp.eye(2), jnp.ones((2, 3)))
    design = Setup(limits, jnp.stack([jnp.eye(3)] * 2), jnp.array(0.05), jnp.array(2.0))

    @jax.jit
    def change(numbers):
        def of(numbers):
            stiffness, error, speed = numbers
            centre = jnp.array([[0, 1, 0, 0], [stiffness, 0, 3, 0]])
            directions = jnp.array([[[0, 0, 0, 0], [error, 0, 0, 0]]])
            x, none, yes = jnp.array([0.8, speed]), jnp.zeros(2), jnp.array(True)
            plants = PlantSet(centre, directions, yes[None], none, x, jnp.zeros((2, 2)), none)
            guess, target = jnp.zeros((2, 5 * HOLDS + 3)), jnp.zeros(3)
            found = search(design, plants, jnp.ones(1), target, guess=guess, may_split=yes, must_act=yes)
            return found.change[0], found.is_proven

        return jax.jvp(of, (numbers[0],), (numbers[1],), has_aux=True)

    numbers = np.array([1.0, 0.05, 0.75])
    for along in np.eye(3):
        _, slope, is_proven = change((numbers, along))
        above, below = (change((numbers + sign * 1e-6 * along, along))[0] for sign in (1, -1))
        assert is_proven
        assert abs(slope) > 1e-3
        assert float(slope) == pytest.approx(float(above - below) / 2e-6, rel=1e-4)


@pytest.mark.parametrize(("speed", "expected"), [(1.40, True), (1.43, False)])
def test_a_mass_can_be_saved_only_within_its_braking_distance(speed, expected):
    """From 0, with |u| <= 1, it stops at speed^2 / 2."""
    model, F = np.array([[0.0, 1, 0, 0], [0, 0, 1, 0]]), np.array([[1.0, 0], [-1, 0]])
    inputs, x0 = (-np.ones(1), np.ones(1)), np.array([0, speed])
    for duration in (5.0, 500.0):
        assert can_be_saved(model, F, inputs, x0, sample_time=0.02, duration=duration) is expected
