"""An uncertain B, offsets and uneven input limits, against brute force on what the guard really does."""

import itertools

import numpy as np
import pytest
from safety_cases import cart_pendulum

from sqjax._invariance.design import cover, design_ellipsoid
from sqjax._invariance.ellipsoid import examine_ellipsoid
from sqjax._invariance.faces import examine_faces
from sqjax._invariance.hazards import make_hazards
from sqjax._scenario.geometry import own_faces

HUGE = 1e7  # an input with no limit
ARM = {"A": np.array([[0.0, 1], [16, 0]]), "error": np.array([[0.0, 0], [5, 1]]), "input_limit": 4.0}
ARM_BOX = np.vstack([np.diag([2.5, 0.5]), -np.diag([2.5, 0.5])])


def speeds(c, x, A, B, error=0.0, B_error=0.0, offset=0.0, offset_error=0.0, R=None, **limits):
    """cᵀẋ on the worst plant: under the saturated guard, and under the best input for that plant."""
    (n, m), limit = B.shape, min(limits.get("input_limit", HUGE), HUGE)
    lower = np.maximum(limits.get("input_lower", -HUGE), -limit)
    upper = np.minimum(limits.get("input_upper", HUGE), limit)
    rest = c * (x @ A.T + offset) + np.abs(c) * (np.abs(x) @ np.broadcast_to(error, (n, n)).T + offset_error)
    u = np.where(c @ B @ np.linalg.inv(np.eye(m) if R is None else R) > 0, lower, upper)
    nominal, spread = c @ B, np.abs(c) @ np.broadcast_to(B_error, (n, m))
    guarded = nominal * u + spread * np.abs(u)
    weakest = np.sign(nominal) * np.maximum(np.abs(nominal) - spread, 0)
    best = np.minimum(weakest * lower, weakest * upper)
    return rest.sum(1) + guarded.sum(1), rest.sum(1) + best.sum(1)


def draw(rng, n):
    m = rng.integers(1, 3)
    B = rng.normal(size=(n, m)) if rng.random() < 0.5 else np.eye(n)[:, -m:] * rng.normal(size=m) * 2
    sides = rng.uniform(0.3, 4, (2, m)) * np.where(rng.random((2, m)) < 0.2, np.inf, 1)
    return {
        "A": rng.normal(size=(n, n)) - rng.uniform(0, 3) * np.eye(n),
        "B": B,
        "error": 0.1 * rng.random((n, n)) * (rng.random((n, n)) < 0.2),
        "B_error": np.abs(B) * rng.choice([0, 0.1, 0.3, 1.2], m) + 0.05 * (rng.random() < 0.2),
        "offset": rng.choice([0, 0.5]) * B @ rng.normal(size=m) + rng.choice([0, 0.3]) * rng.normal(size=n),
        "offset_error": rng.choice([0, 0.2]) * rng.random(n),
        "input_lower": -sides[0],
        "input_upper": sides[1],
        "R": np.eye(m) + rng.choice([0, 0, 0.2]) * (1 - np.eye(m)),
    }


def boundary(S, count=40_000):
    z = np.random.default_rng(0).normal(size=(count, len(S)))
    x = z / np.linalg.norm(z, axis=1, keepdims=True) @ np.linalg.inv(np.linalg.cholesky(S))
    return x @ S, x


def test_ellipsoid_verdicts_agree_with_dense_sampling():
    rng, outcomes = np.random.default_rng(0), []
    for case in range(120):
        n = 2 + case % 2
        problem, root = draw(rng, n), np.eye(n) + 0.3 * rng.normal(size=(n, n))
        S = root.T @ root
        finding = examine_ellipsoid(S, make_hazards(**problem))
        outcomes.append(finding.outcome)
        if finding.outcome == "holds":
            assert speeds(*boundary(S), **problem)[0].max() <= 0
        if finding.outcome == "fails":
            x = finding.point[None]
            assert (x @ S @ x.T).item() == pytest.approx(1)
            assert speeds(x @ S, x, **problem)[1] > 0
    assert min(outcomes.count("holds"), outcomes.count("fails")) >= 20


def test_polygon_verdicts_agree_with_dense_sampling_of_the_corners():
    rng, outcomes, share = np.random.default_rng(1), [], np.linspace(0, 1, 4001)[:, None]
    for case in range(120):
        angles = np.pi / 2 * (np.arange(4) + rng.uniform(-0.2, 0.2, 4))
        F = np.stack([np.cos(angles), np.sin(angles)], axis=1) * rng.uniform(0.7, 1.4, (4, 1))
        problem = draw(rng, 2) | ({"B_error": 0.0, "R": None} if case % 2 else {})
        corners = [np.linalg.solve(F[[i - 1, i]], np.ones(2)) for i in range(4)]
        normals = [share * F[i - 1] + (1 - share) * F[i] for i in range(4)]
        for i, column in itertools.product(range(4), problem["B"].T):  # and where an input has no effect
            a, b = F[i - 1] @ column, F[i] @ column
            if a * b < 0:
                normals[i] = np.vstack([normals[i], (b * F[i - 1] - a * F[i]) / (b - a)])
        guarded, best = np.max(
            [np.max(speeds(c, x[None], **problem), 1) for c, x in zip(normals, corners, strict=True)], 0
        )
        outcome = examine_faces(F, make_hazards(**problem)).outcome
        outcomes.append(outcome)
        assert outcome != "holds" or guarded <= 0
        assert outcome != "fails" or best > 0
        assert outcome != "unproven" or not case % 2  # with B known and R diagonal the test is exact
    assert min(outcomes.count("holds"), outcomes.count("fails")) >= 20


@pytest.mark.parametrize(
    ("options", "outcome"),
    [
        ({"offset": -3.0, "input_lower": -0.1, "input_upper": 4.01}, "holds"),  # a heater against a loss
        ({"offset": -3.0, "input_lower": -0.1, "input_upper": 3.99}, "fails"),
        ({"offset": -3.0, "input_lower": -0.1}, "holds"),
        ({"offset": -0.8, "input_lower": -0.1}, "fails"),
        ({"offset": -3.0, "offset_error": 0.5, "input_lower": -0.1, "input_upper": 4.51}, "holds"),
        ({"offset": -3.0, "offset_error": 0.5, "input_lower": -0.1, "input_upper": 4.49}, "fails"),
        ({"B_error": 0.5, "input_limit": 2.01}, "holds"),
        ({"B_error": 0.5, "input_limit": 1.99}, "fails"),
        ({"B_error": 0.99}, "holds"),
        ({"B_error": 1.01}, "unproven"),  # the sign of B is not known
    ],
)
def test_a_scalar_plant_by_hand(options, outcome):
    hazards = make_hazards(np.eye(1), np.eye(1), **options)
    assert examine_ellipsoid(np.eye(1), hazards).outcome == outcome
    assert examine_faces(np.array([[1.0], [-1]]), hazards).outcome == outcome


def test_an_unlimited_input_has_no_proof_if_its_direction_is_uncertain():
    hazards = make_hazards(-np.eye(2), np.ones((2, 1)), B_error=0.01)
    assert examine_ellipsoid(np.eye(2), hazards).outcome == "unproven"
    assert examine_faces(ARM_BOX, hazards).outcome == "unproven"
    assert design_ellipsoid(ARM_BOX, hazards) is None


def test_r_may_not_couple_an_unlimited_input_to_a_limited_one():
    # R⁻¹Bᵀ is negative in its first entry, so the unlimited input pushes outwards.
    R, limit = np.array([[1, 0.9], [0.9, 1]]), np.array([np.inf, 1])
    hazards = make_hazards(np.eye(1), np.array([[1.0, 2]]), input_limit=limit, R=R)
    assert examine_ellipsoid(np.eye(1), hazards).outcome == "unproven"


@pytest.mark.parametrize(
    ("gain", "error", "more"),
    [
        (5, 1.5, {}),
        (3, 1.25, {}),
        (4, 0.5, {"offset": np.array([0, -6.0]), "offset_error": np.array([0, 0.5]), "input_lower": -0.5}),
    ],
)
def test_the_arm_gets_an_ellipsoid_that_covers_its_start(gain, error, more):
    problem = ARM | {"B": np.array([[0.0], [gain]]), "B_error": np.array([[0], [error]])} | more
    hazards, x0 = make_hazards(**problem), np.array([0.2, 0])
    design = design_ellipsoid(ARM_BOX, hazards)
    covering = cover(design, ARM_BOX, x0)
    assert x0 @ covering.S @ x0 < 1
    for S in (design.S, covering.S):
        assert examine_ellipsoid(S, hazards).outcome == "holds"
        assert speeds(*boundary(S), **problem)[0].max() <= 0
        assert np.diag(ARM_BOX @ np.linalg.solve(S, ARM_BOX.T)).max() <= 1


@pytest.mark.parametrize(("limit", "share", "found"), [(1.0, 0.05, True), (5.0, 0.2, False)])
def test_the_cart_bears_only_a_small_error_in_the_direction_of_b(limit, share, found):
    # Just beside BᵀSx = 0 the guard saturates, so the error acts like a constant push of ±limit·error. With 5
    # and 20% that push has its equilibrium at an angle of over 0.4, and an invariant set would contain it.
    cart = cart_pendulum()
    problem = {"A": cart.prior.A, "error": cart.prior.A_error, "B": cart.plant.B, "input_limit": limit}
    problem["B_error"] = share * cart.plant.B
    design = design_ellipsoid(own_faces(cart)[0], make_hazards(**problem))
    assert (design is not None) == found
    if found:
        assert speeds(*boundary(design.S, 200_000), **problem)[0].max() <= 0
