"""The invariance tests, against dense sampling of the boundary and against hand calculation."""

import itertools

import numpy as np
import pytest

from sqjax._invariance.ellipsoid import examine_ellipsoid
from sqjax._invariance.faces import examine_faces
from sqjax._invariance.hazards import make_hazards

PAPER_A, PAPER_B, PAPER_S = np.array([[0, 1], [1.6, 2.8]]), np.array([[0.0], [1]]), np.eye(2) / 1.5**2


def box(*limits):
    rows = np.diag(1 / np.array(limits))[np.isfinite(limits)]
    return np.vstack([rows, -rows])


def outward_speed(normals, points, A, B, error, pushes, limit):
    """Under the worst plant and disturbance, and the best input."""
    speed = np.sum(normals * (points @ A.T) + np.abs(normals) * (np.abs(points) @ error.T), axis=1)
    return speed + np.abs(normals @ pushes).sum(axis=1) - limit * np.abs(normals @ B).sum(axis=1)


def test_the_papers_example_sits_at_zero_in_any_units():
    for units in ([1, 1], [1e-7, 3e5], [0.3, 1e-3]):
        D = np.array(units)
        A, B, S = D[:, None] * PAPER_A / D, D[:, None] * PAPER_B, PAPER_S / np.outer(D, D)
        assert examine_ellipsoid(S, make_hazards(A, B)).outcome == "holds"
        A[0, 0] = 1e-9
        finding = examine_ellipsoid(S, make_hazards(A, B))
        assert finding.outcome == "fails"
        np.testing.assert_allclose(finding.point / D, [1.5, 0], atol=1e-9)


@pytest.mark.parametrize("push", [0.0, 2.0])
def test_the_least_input_limit_for_the_papers_ball_is_found_exactly(push):
    # xᵀẋ = x₂(2.6x₁ + 2.8x₂ + u + d), so the input has to match the largest bracket.
    least = 1.5 * np.hypot(2.6, 2.8) + push
    for factor, outcome in ((1.001, "holds"), (0.999, "fails")):
        hazards = make_hazards(PAPER_A, PAPER_B, input_limit=factor * least, pushes=push * PAPER_B)
        assert examine_ellipsoid(PAPER_S, hazards).outcome == outcome


def test_ellipsoid_verdicts_agree_with_dense_sampling():
    rng, outcomes = np.random.default_rng(0), []
    sphere = rng.normal(size=(60_000, 3))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    for case in range(48):
        root = rng.normal(size=(3, 3)) * 0.3 + np.eye(3)
        S, B = root.T @ root, rng.normal(size=(3, 1 + case % 2))
        A = rng.normal(size=(3, 3)) - rng.uniform(0, 3) * np.eye(3)
        error = 0.15 * rng.random((3, 3)) * (rng.random((3, 3)) < [0, 0.3, 1][case % 3])
        pushes, limit = np.diag(rng.random(3)) * 0.2 * (case % 4 > 1), rng.uniform(0.5, 3)
        finding = examine_ellipsoid(S, make_hazards(A, B, error=error, pushes=pushes, input_limit=limit))
        points = sphere @ np.linalg.inv(root).T
        outcomes.append(finding.outcome)
        if finding.outcome == "holds":
            assert outward_speed(points @ S, points, A, B, error, pushes, limit).max() <= 0
        if finding.outcome == "fails":
            x = finding.point[None]
            assert (x @ S @ x.T).item() == pytest.approx(1)
            assert outward_speed(x @ S, x, A, B, error, pushes, limit) > 0
    assert min(outcomes.count("holds"), outcomes.count("fails")) >= 12
    assert outcomes.count("unproven") <= 3


def test_polygon_verdicts_agree_with_dense_sampling_of_the_corners():
    # The outward speed is convex along an edge, so the corners, with every mix of their normals, decide.
    rng, outcomes = np.random.default_rng(1), []
    for case in range(40):
        angles = 2 * np.pi * (np.arange(5) + rng.uniform(-0.15, 0.15, 5)) / 5
        F = np.stack([np.cos(angles), np.sin(angles)], axis=1) * rng.uniform(0.9, 1.1, (5, 1))
        A = rng.normal(size=(2, 2)) - rng.uniform(0, 2) * np.eye(2)
        B, limit = rng.normal(size=(2, 1 + case % 2)), rng.uniform(0.3, 3)
        error, pushes = 0.1 * rng.random((2, 2)) * (case % 3 == 0), 0.1 * rng.normal(size=(2, 1))
        worst, share = -np.inf, np.linspace(0, 1, 20_001)[:, None]
        for i in range(5):
            corner = np.linalg.solve(F[[i - 1, i]], np.ones(2))
            normals = share * F[i - 1] + (1 - share) * F[i]
            worst = max(worst, outward_speed(normals, corner[None], A, B, error, pushes, limit).max())
        finding = examine_faces(F, make_hazards(A, B, error=error, pushes=pushes, input_limit=limit))
        outcomes.append(finding.outcome)
        assert finding.outcome == ("fails" if worst > 0 else "holds")
    assert min(outcomes.count("holds"), outcomes.count("fails")) >= 8


@pytest.mark.parametrize(
    ("A", "B", "limits", "options", "outcome"),
    [
        ([[0, 1], [0, 0]], [[0], [1]], (1, 1), {}, "fails"),  # a position
        ([[0, 1], [0, 0]], [[0], [1]], (1, np.inf), {}, "fails"),
        ([[0, 1], [0, 0]], [[0], [1]], (np.inf, 1), {}, "holds"),  # a speed
        ([[-1, 1], [5, 5]], [[0], [1]], (1, 1), {}, "holds"),  # x₁ respects its limit by itself, only just
        ([[-1, 1], [5, 5]], [[0], [1]], (1, 1.001), {}, "fails"),
        ([[-1, 1], [5, 5]], [[0], [1]], (1, 0.5), {"error": 0.3}, "holds"),
        ([[-1, 1], [5, 5]], [[0], [1]], (1, 0.5), {"error": 0.4}, "fails"),
        ([[1, 0], [0, 2]], [[1], [1]], (1, 1), {}, "fails"),  # each face has authority, but not (1, -1)
        ([[0, 0], [1, 0]], [[0], [1]], (np.inf, 1), {"input_limit": 100.0}, "fails"),  # x₁ has no bound
        ([[0, 0], [0, 0]], [[0], [1]], (np.inf, 1), {"input_limit": 100.0, "error": 0.1}, "fails"),
    ],
)
def test_boxes_by_hand(A, B, limits, options, outcome):
    hazards = make_hazards(np.array(A, float), np.array(B, float), **options)
    assert examine_faces(box(*limits), hazards).outcome == outcome


@pytest.mark.parametrize("limit", [np.inf, 40.0])
def test_a_large_fully_actuated_box_needs_no_search_of_its_corners(limit):
    A = np.random.default_rng(2).uniform(-1, 1, (30, 30))
    assert examine_faces(box(*[1.0] * 30), make_hazards(A, np.eye(30), input_limit=limit)).outcome == "holds"


def test_what_is_assured_with_a_coupled_r_is_what_the_saturated_barrier_delivers():
    rng = np.random.default_rng(3)
    B, limit, R = rng.normal(size=(3, 2)), np.array([1.0, 2.0]), np.array([[1.0, 0.3], [0.3, 2.0]])
    assured = make_hazards(np.zeros((3, 3)), B, input_limit=limit, R=R).assured
    normals = rng.normal(size=(5000, 3))
    delivered = np.sum(normals @ B * limit * np.sign(normals @ B @ np.linalg.inv(R)), axis=1)
    promised = np.abs(normals @ assured).sum(axis=1)
    assert (delivered >= promised - 1e-12).all()
    assert (delivered - promised).min() < 1e-9


def test_many_uncertain_entries_are_proven_only_if_every_corner_holds():
    rng, proven = np.random.default_rng(4), 0
    signs = np.array(list(itertools.product((-1, 1), repeat=9))).reshape(-1, 3, 3)
    for size in np.linspace(0.1, 1.0, 8):
        A, B = 0.3 * rng.normal(size=(3, 3)) - np.eye(3), rng.normal(size=(3, 1))
        N = np.linalg.svd(B)[0][:, 1:]
        corners = N.T @ (A + size * signs) @ N
        worst = np.linalg.eigvalsh(corners + corners.swapaxes(1, 2)).max()
        outcome = examine_ellipsoid(np.eye(3), make_hazards(A, B, error=size)).outcome
        assert outcome == "fails" if worst > 0 else outcome != "fails"
        proven += outcome == "holds"
    assert proven >= 2
