"""The optimal gain for a continuous and for a held input, and the algebra under it, against SciPy."""

import jax
import numpy as np
import pytest
import scipy.linalg
from arm import error, held, held_optimum
from scipy.linalg import solve_continuous_are

from sqjax._numerics.algebra import LAPACK_ABOVE, absorb, cholesky
from sqjax._numerics.hold import from_trapezoid, hold_integral, to_trapezoid
from sqjax._numerics.riccati import cayley, is_contracting, regulator

pytestmark = pytest.mark.usefixtures("float64")


def draw(seed):
    generator = np.random.default_rng(seed)
    A, B = generator.normal(size=(3, 3)) * 10 ** generator.uniform(-1, 1), generator.normal(size=(3, 2))
    return A, B, np.diag(generator.uniform(0.1, 10, 3)), np.array([[1, 0.3], [0.3, 0.5]])


@pytest.mark.parametrize("seed", range(8))
def test_both_optima_are_scipys(seed):
    A, B, M, R = draw(seed)
    continuous = np.linalg.solve(R, B.T @ scipy.linalg.solve_continuous_are(A, B, M, R))
    assert error(regulator(A, B, M, R, None).K, continuous) < 1e-10
    for h in (1e-3, 0.1):
        assert error(regulator(A, B, M, R, np.array(h)).K, held_optimum(A, B, M, R, h)) < 1e-8
    assert error(regulator(A, B, M, R, np.array(1e-6)).K, continuous) < 1e-3


def test_the_trapezoidal_rules_terms_lead_back_to_the_plant():
    (A, B, _, _), h, eye = draw(3), np.array(0.2), np.eye(3)
    A = 4 * A / np.abs(np.linalg.eigvals(A)).max()
    Phi, Gamma = np.split(held(A, B, h), [3], axis=1)
    rule = 2 / h * np.linalg.solve(eye + Phi, np.hstack([Phi - eye, Gamma]))
    np.testing.assert_allclose(hold_integral(A, h) @ B, Gamma, rtol=1e-11)
    np.testing.assert_allclose(to_trapezoid(A, h) @ np.hstack([A, B]), rule, rtol=1e-10)
    np.testing.assert_allclose(from_trapezoid(rule[:, :3], h) @ rule, np.hstack([A, B]), rtol=1e-10)


def test_stability_is_told_over_ten_decades():
    is_stable = jax.jit(lambda A: is_contracting(cayley(A)))
    for slow, expected in ((-1e-4, True), (1e-4, False)):
        assert is_stable(np.array([[slow, 1, 0], [0, -1, 5], [0, 0, -1e6]])) == expected


@pytest.mark.parametrize("size", [4, LAPACK_ABOVE + 1])
def test_a_factor_keeps_the_gram_matrix(size):
    rows = np.random.default_rng(0).normal(size=(size + 5, size + 2))
    top, left = absorb(np.zeros((size, size + 2)), rows)
    np.testing.assert_allclose(top.T @ top + left.T @ left, rows.T @ rows, atol=1e-11)
    np.testing.assert_allclose(np.tril(top[:, :size], -1), 0, atol=1e-12)


def test_cholesky_takes_a_singular_matrix():
    columns = np.random.default_rng(0).normal(size=(4, 2))
    factor = cholesky(columns @ columns.T)
    np.testing.assert_allclose(factor @ factor.T, columns @ columns.T, atol=1e-12)


@pytest.mark.parametrize("h", [None, 0.05])
def test_the_slope_of_the_gain_is_that_of_scipys(h):
    draw = np.random.default_rng(0).standard_normal
    parts, moves = (draw((3, 3)), draw((3, 2)), np.eye(3), np.eye(2)), [draw((3, 3)), draw((3, 2))]
    moves += [np.diag(draw(3)), np.diag(draw(2))]

    def theirs(step):
        A, B, M, R = (part + step * move for part, move in zip(parts, moves, strict=True))
        return (
            np.linalg.solve(R, B.T @ solve_continuous_are(A, B, M, R))
            if h is None
            else held_optimum(A, B, M, R, h)
        )

    def ours(step):
        return regulator(
            *(part + step * move for part, move in zip(parts, moves, strict=True)), h and np.array(h)
        ).K

    assert error(jax.jit(jax.jacrev(ours))(0.0), (theirs(1e-5) - theirs(-1e-5)) / 2e-5) < 1e-6
