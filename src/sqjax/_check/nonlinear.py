"""What a proof for the linear model leaves open of a nonlinear plant. These are samples, and no proof."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sqjax._check.effort import stated_input
from sqjax._check.gauge import Gauge, guarded_gauge
from sqjax._check.invariance import Objection
from sqjax._invariance.algebra import reciprocal
from sqjax._invariance.ties import exceeds, first_largest
from sqjax._scenario import Scenario
from sqjax._scenario.geometry import format_state, own_faces
from sqjax._scenario.linear import input_range, operating_point, prior_bounds, start, true_plants
from sqjax._scenario.nonlinear import model_of
from sqjax._scenario.schema import parameters_of, ranges_of

_SAMPLES = 4096  # a judgement: more would find smaller regions of departure, and slow every run's check
_FAR = 0.5  # a departure past this share of the linear rate is warned of. A judgement: less warns of more
# A rate at the operating point below this share of its terms is the rounding of a typed number.
_AT_REST = 1e-3
# The guard is tried at these shares of an input's limit or, with no limit, multiples of its size.
_LIMITED_PUSHES, _FREE_PUSHES = (0.0, 0.1, 0.3, 0.6, 1.0), (0.0, 1.0, 30.0, 1e3, 1e6)
_ROUND_OFF = 1e-9
# A plan brakes as late as its model allows, so a plant that falls short of that model by this share of a rate
# is warned of. A judgement, well above what the filter leaves room for.
_SHORT = 0.15
# A plan is followed for at most this many holds, five times its length, and looked at so often in each.
_FOLLOWED, _LOOKS = 200, 4
# The solver's tolerance is well within a proof's clearance. It is implicit past this |λ| times a hold.
_ACCURACY, _STIFF = 1e-6, 50


class Nonlinearity(NamedTuple):
    departure: Float[np.ndarray, " n"] | None = None
    objections: tuple[Objection, ...] = ()
    cautions: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()


def judge_nonlinearity(
    scenario: Scenario, S: Float[np.ndarray, "n n"] | None, needed: Float[np.ndarray, " m"], *, proven: bool
) -> Nonlinearity:
    """`proven` says whether a barrier on S, or else on the faces, holds the linear model with `needed`."""
    if (model := model_of(scenario)) is None:
        return Nonlinearity()
    (A, B, offset), names = true_plants(scenario)[model.key], scenario._state_names
    gauge, random = _region(scenario, S), np.random.default_rng(0)
    x, t = _states(gauge, random), random.uniform(0, scenario.simulation.duration, _SAMPLES)
    sides = _input_sides(scenario, gauge, needed, x)
    u = sides[0] + (sides[1] - sides[0]) * np.clip(random.uniform(-0.5, 1.5, (_SAMPLES, scenario.m)), 0, 1)
    linear, rates = x @ A.T + u @ B.T + offset, _rates(scenario, t, x, u)
    gaps, size = np.where(np.isfinite(rates), np.abs(rates - linear), np.inf), np.abs(linear).max(axis=0)
    departure = np.where(gaps > _ROUND_OFF * size, gaps, 0.0).max(axis=0)
    shares = departure / np.where(
        size > 0, size, np.where(np.isfinite(departure) & (departure > 0), departure, 1)
    )

    worst, objections, cautions = first_largest(shares), [], outside_ranges(scenario)
    where = "the guarded set" if scenario.safe_set else "the size of the start"
    found = (
        f"Within {where}, the rate of {names[worst]} departs from the linear model's by up to "
        f"{departure[worst]:.3g}, which is {shares[worst]:.0%} of its largest"
    )
    if np.isinf(departure[worst]):
        point = x[np.argmax(gaps[:, worst])]
        found = (
            f"Within {where}, the rate of {names[worst]} is not finite at x = {format_state(scenario, point)}"
        )
        if scenario.safe_set is not None:
            advice = f"Narrow the set or the input's limits, or guard {model.key} with max and min."
            objections.append(Objection(f"{found}.", advice))
    elif not departure.any():
        found = f"Within {where}, the plant was not found to depart from it"
    elif proven and (point := _escape(scenario, gauge, sides, t, x)) is not None:
        problem = (
            f"The guard holds the linear model, but at the boundary point x = "
            f"{format_state(scenario, point)} the nonlinear plant moves outwards against it. {found}."
        )
        objections.append(Objection(problem, "Shrink the set, or raise the input's limits.", point))
    elif proven and exceeds(shares[worst], _FAR):
        cautions.append(f"the proof is for the linear model only. {found}. Sweep plant.x0 to test the plant.")
    elif (
        scenario.safety.looks_ahead and (short := _shortfall(scenario, sides, t, x) * reciprocal(size)).any()
    ):
        at, state = np.unravel_index(first_largest(short.ravel()), short.shape)
        if exceeds(short[at, state], _SHORT):
            cautions.append(
                f"the proof is for the linear model only. At x = {format_state(scenario, x[at])} no input "
                f"gives {names[state]} the rate that a plan counts on: it falls short by "
                f"{short[at, state]:.0%} of its largest. Sweep plant.x0 to test the plant."
            )
    assumptions = [
        f"The plant is nonlinear, and the proof is for its linear model at the operating point. {found} "
        f"(over {_SAMPLES} samples of the state, the input and the time)."
    ]
    if ranges_of(scenario):
        how = "proven over the whole of" if model.is_proven else "estimated, not proven, from a grid over"
        assumptions.append(f"The prior's matrices and their bounds are {how} prior.parameters.")
    terms = np.abs(x @ A.T).max(axis=0) + np.abs(B) @ np.abs(operating_point(scenario)[1])
    moving = exceeds(np.abs(offset), np.maximum(_AT_REST * terms, _ROUND_OFF * size))
    if scenario.reference is None and moving.any():
        at = int(np.argmax(moving))
        cautions.append(
            f"the operating point is no equilibrium: there the rate of {names[at]} is {offset[at]:.4g}, "
            "so the state will settle elsewhere. Correct operating_point.u, or add a [reference]."
        )
    return Nonlinearity(departure, tuple(objections), tuple(cautions), tuple(assumptions))


def outside_ranges(scenario: Scenario) -> list[str]:
    true = parameters_of(scenario)
    return [
        f"plant.parameters.{name} = {true[name]:g} is outside its range in prior.parameters, "
        f"[{low:g}, {high:g}], so the prior's bounds need not hold."
        for name, (low, high) in ranges_of(scenario).items()
        if not low <= true[name] <= high
    ]


def _region(scenario: Scenario, S: Float[np.ndarray, "n n"] | None) -> Gauge:
    if scenario.safe_set is not None:
        return guarded_gauge(scenario, S)
    sizes = np.abs(start(scenario))
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    return Gauge(np.zeros((1, scenario.n)), np.diag(sizes), round_rows=False, round_frame=False)


def _states(gauge: Gauge, random: np.random.Generator) -> Float[np.ndarray, "samples n"]:
    """In the set, and mostly on its boundary, where a departure is usually largest."""
    z = np.clip(random.uniform(-1.5, 1.5, (_SAMPLES, len(gauge.frame))), -1, 1)
    if gauge.round_frame:
        z = random.normal(size=z.shape)
        z /= np.linalg.norm(z, axis=1, keepdims=True)
    x = z @ gauge.frame.T
    return x * (np.minimum(random.uniform(0, 3, _SAMPLES), 1) / np.maximum(gauge.of_state(x), 1))[:, None]


def _input_sides(
    scenario: Scenario, gauge: Gauge, needed: Float[np.ndarray, " m"], x: Float[np.ndarray, "samples n"]
) -> Float[np.ndarray, "2 m"]:
    """The limits. With none: what the guard needs, the scenario states, and would cancel the drift."""
    A, B, offset = next(iter(true_plants(scenario).values()))
    size = np.abs((x @ A.T + offset) @ np.linalg.pinv(B).T).max(axis=0)
    if scenario.safe_set is not None:
        size = np.maximum(size, np.where(np.isfinite(needed), needed, 0.0) + stated_input(scenario, gauge))
    limits = np.stack(input_range(scenario))
    return np.where(np.isfinite(limits), limits, np.outer([-1, 1], np.where(size > 0, size, 1.0)))


def _rates(scenario: Scenario, t: np.ndarray, x: np.ndarray, u: np.ndarray) -> Float[np.ndarray, "samples n"]:
    model, (x_bar, u_bar) = model_of(scenario), operating_point(scenario)
    assert model is not None
    with np.errstate(all="ignore"):
        return model.rate(t, x + x_bar, u + u_bar, parameters_of(scenario), np)


def _shortfall(
    scenario: Scenario, sides: Float[np.ndarray, "2 m"], t: np.ndarray, x: np.ndarray
) -> Float[np.ndarray, "samples n"]:
    """How far the linear model can drive each rate, either way, beyond where the plant can."""
    A, B, offset = next(iter(true_plants(scenario).values()))
    inputs = np.vstack([np.where(B > 0, *sides), np.where(B < 0, *sides), sides, 0 * sides[0]])
    linear = x @ A.T + offset + (inputs @ B.T)[:, None]
    rates = np.array([_rates(scenario, t, x, np.tile(u, (len(x), 1))) for u in np.unique(inputs, axis=0)])
    above, below = linear.max(axis=0) - np.fmax.reduce(rates), np.fmin.reduce(rates) - linear.min(axis=0)
    return np.fmax(np.fmax(above, below), 0)


def follow_plan(scenario: Scenario, law: Callable[[int, np.ndarray], np.ndarray], hold: float) -> str | None:
    """How the plant itself fails under a plan, in words; None if it keeps its limits.

    The input is law(k, x) in hold k. The first lasts a sample, and the others `hold`.
    """
    from scipy.integrate import solve_ivp

    (F, names), x, simulation = own_faces(scenario), start(scenario), scenario.simulation
    assert simulation.sample_time is not None
    times = np.unique(
        np.minimum(np.r_[0, simulation.sample_time + hold * np.arange(_FOLLOWED)], simulation.duration)
    )
    A, limits = next(iter(true_plants(scenario).values())).A, input_range(scenario)
    options = {
        "method": "Radau" if hold * np.abs(np.linalg.eigvals(A)).max() > _STIFF else "RK45",
        "rtol": _ACCURACY,
        "atol": _ACCURACY * np.diag(guarded_gauge(scenario, None).frame),
        "max_step": hold / _LOOKS,
    }

    def rate(t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        if not np.isfinite(found := _rates(scenario, np.array([t]), x[None], u[None])[0]).all():
            raise FloatingPointError
        return found

    def room(t: float, x: np.ndarray, u: np.ndarray) -> float:
        return 1 - (F @ x).max()

    room.terminal = True  # pyright: ignore[reportFunctionMemberAccess]
    for k, span in enumerate(itertools.pairwise(times)):
        u = np.clip(law(k, x), *limits)
        try:
            path = solve_ivp(rate, span, x, events=room, args=(u,), **options)
        except FloatingPointError:
            return f"has a rate that is not finite soon after t = {span[0]:.3g}"
        x = path.y[:, -1]
        if path.status != 0 or room(0, x, u) < 0:
            return f"breaks the limit {names[int(np.argmax(F @ x))]} at t = {path.t[-1]:.3g}"
    return None


def _escape(
    scenario: Scenario, gauge: Gauge, sides: Float[np.ndarray, "2 m"], t: np.ndarray, x: np.ndarray
) -> Float[np.ndarray, " n"] | None:
    """The boundary point at which the plant leaves fastest, however hard the guard pushes; or None.

    The guard pushes along -R⁻¹Bᵀc at the normal c. Half of an ellipsoid's points are put where that is zero.
    """
    B, x = prior_bounds(scenario).B, x.copy()
    if gauge.round_rows and np.linalg.matrix_rank(acting := gauge.rows @ B) < scenario.n:
        z = x[::2] @ gauge.rows.T
        x[::2] = (z - z @ acting @ np.linalg.pinv(acting)) @ gauge.frame.T
    levels = gauge.of_state(x)
    on_boundary = levels > (0 if gauge.round_rows else 1 - _ROUND_OFF)
    t, x = t[on_boundary], x[on_boundary] / levels[on_boundary, None]
    seen = x @ gauge.rows.T
    normals = seen @ gauge.rows if gauge.round_rows else gauge.rows[np.argmax(seen, axis=1)]
    steer = np.linalg.solve(scenario.cost_matrices()[1], B.T).T
    push = normals @ steer
    push = np.where(np.abs(push) > _ROUND_OFF * np.abs(normals) @ np.abs(steer), push, 0.0)
    is_limited, outward = np.isfinite(input_range(scenario)), np.full(len(x), np.inf)
    for limited, free in zip(_LIMITED_PUSHES, _FREE_PUSHES, strict=True):
        lower, upper = sides * np.where(is_limited, limited, free)
        terms = normals * _rates(scenario, t, x, np.where(push > 0, lower, np.where(push < 0, upper, 0.0)))
        outward = np.fmin(outward, terms.sum(axis=1) - _ROUND_OFF * np.abs(terms).sum(axis=1))
    return x[first_largest(outward)] if (outward > 0).any() else None
