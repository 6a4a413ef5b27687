"""Designs and proofs that are kept on disk, and believed only once they are proven again."""

import numpy as np
import pytest

from sqjax._invariance import design, ellipsoid, lmi, proposals
from sqjax._invariance.hazards import make_hazards

A, B = np.array([[0.0, 1.0], [1.6, 2.8]]), np.array([[0.0], [1.0]])
F = np.vstack([np.eye(2), -np.eye(2)])
HAZARDS = make_hazards(A, B, error=0.05)
START = np.array([0.85, 0.4])
IN_MEMORY = design._designs_by_growth


@pytest.fixture(autouse=True)
def solved(tmp_path, monkeypatch):
    """The calls of the solver. Each design is as a new process's, which has only the disk."""
    monkeypatch.setattr(design, "_designs_by_growth", lambda problem: {})
    calls, solve = [], lmi.solve
    monkeypatch.setenv("SQJAX_CACHE_DIR", str(tmp_path))
    for module in (lmi, ellipsoid):
        monkeypatch.setattr(module, "solve", lambda *problem: calls.append(None) or solve(*problem))
    return calls


def test_a_kept_design_needs_no_solver_and_has_the_same_bits(solved, monkeypatch):
    def shapes(*starts):
        first = design.design_ellipsoid(F, HAZARDS)
        return [one.S.tobytes() for one in (first, *(design.cover(first, F, x0) for x0 in starts))]

    fresh = shapes(START)
    solved.clear()
    assert shapes(START) == fresh and not solved
    from_kept = shapes(0.98 * START)
    monkeypatch.setenv("SQJAX_CACHE_DIR", "")
    assert shapes(0.98 * START) == from_kept


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda frame, *rest: (1.5 * frame, *rest), id="outside the limits"),
        pytest.param(lambda frame, *rest: (0.5 * np.eye(2), *rest), id="not invariant"),
        pytest.param(lambda frame, *rest: (0 * frame, *rest), id="singular"),
        pytest.param(lambda frame, *rest: (np.nan * frame, *rest), id="not finite"),
        pytest.param(lambda frame, *rest: (np.eye(3), *rest), id="another size"),
        pytest.param(lambda frame, *rest: (frame,), id="incomplete"),
    ],
)
def test_a_wrong_design_is_replaced(solved, spoil):
    right = design.design_ellipsoid(F, HAZARDS)
    proposals.remember(("design", F, HAZARDS, (right.lmi.growth,)), *spoil(*design._as_arrays(right, 0)))
    for solves in (True, False):
        solved.clear()
        np.testing.assert_array_equal(design.design_ellipsoid(F, HAZARDS).S, right.S)
        assert bool(solved) == solves


def test_sample_times_that_bound_the_growth_alike_share_a_design(solved, monkeypatch):
    design.design_ellipsoid(F, HAZARDS, sample_time=0.01)
    solved.clear()
    shared = design.design_ellipsoid(F, HAZARDS, sample_time=0.02).S
    assert not solved
    monkeypatch.setenv("SQJAX_CACHE_DIR", "")
    np.testing.assert_array_equal(design.design_ellipsoid(F, HAZARDS, sample_time=0.02).S, shared)


def test_sample_times_share_a_design_when_the_cache_is_off(solved, monkeypatch):
    monkeypatch.setenv("SQJAX_CACHE_DIR", "")
    monkeypatch.setattr(design, "_designs_by_growth", IN_MEMORY)
    IN_MEMORY.cache_clear()
    first = design.design_ellipsoid(F, HAZARDS, sample_time=0.01)
    solved.clear()
    assert design.design_ellipsoid(F, HAZARDS, sample_time=0.02) is first and not solved
    assert design.design_ellipsoid(F, HAZARDS, sample_time=0.001) is not first and solved


def test_a_kept_cover_must_hold_the_start():
    first = design.design_ellipsoid(F, HAZARDS)
    assert START @ first.S @ START > 1
    proposals.remember(("cover", first, F, START), *design._as_arrays(first, 0))
    assert START @ design.cover(first, F, START).S @ START < 1


def test_a_damaged_or_stale_design_or_that_of_another_problem_is_not_used(solved, tmp_path, monkeypatch):
    def solves(hazards=HAZARDS, **options):
        solved.clear()
        assert design.design_ellipsoid(F, hazards, **options)
        return bool(solved)

    assert (solves(), solves()) == (True, False)
    for stored in (tmp_path / "proposals").iterdir():
        stored.write_bytes(stored.read_bytes()[:-1] + b"x")
    assert (solves(), solves()) == (True, False)
    assert solves(sample_time=0.01) and solves(make_hazards(A, B, error=0.04))
    monkeypatch.setattr(proposals, "code_version", lambda: "another")
    assert solves()


def test_a_proof_s_multipliers_are_kept_and_tried_again(solved, monkeypatch):
    S = design.design_ellipsoid(F, HAZARDS).S
    # A disturbance leaves the proof no closed form.
    pushed = make_hazards(A, B, pushes=np.array([[0.17], [0.0]]), input_limit=6.0)

    def solves():
        solved.clear()
        assert ellipsoid.examine_ellipsoid(S, pushed).outcome == "holds"
        return bool(solved)

    def remember_wrongly(question, feedback, entry, push):
        proposals.remember(question, feedback, entry, -push)

    with monkeypatch.context() as patch:
        patch.setattr(ellipsoid, "remember", remember_wrongly)
        assert solves()
    assert (solves(), solves()) == (True, False)
