"""What a loop's controller is told, and the defaults and the control law that follow from that alone."""

import jax.numpy as jnp
from jaxtyping import Array

from sqjax._control.exploration import Exploration
from sqjax._control.known import InputLimits, Known, Rig, Span, ToldActuator
from sqjax._control.learners.fixed import LQR, KnownModel
from sqjax._control.optimum import optimum
from sqjax._control.policy import Policy, make_policy
from sqjax._control.probing import exploration_defaults
from sqjax._control.scales import state_scales, time_scale
from sqjax._control.servo import reference_defaults
from sqjax._loop.closed_loop import ClosedLoop, centre_of, centred_plant, true_model
from sqjax._loop.contracts import check_functions, check_methods
from sqjax._loop.told_model import told_model, true_plant_model, wants_model
from sqjax._numerics.algebra import divide, dot, greatest, root, solve, symmetric
from sqjax._numerics.ties import difference
from sqjax._plant.cost import Cost, RunningCost, in_full, quadratic_part
from sqjax._plant.fields import filled, replaced
from sqjax._plant.plant import LinearPlant
from sqjax._plant.sets import Ellipsoid

ATOL = 1e-12
MAX_STEPS = 2_000_000  # half an hour at 1 kHz
_FLOAT32 = {"rtol": 1e-5, "atol": 1e-8}  # a few times the finest that it can meet


def known_of(loop: ClosedLoop) -> Known:
    """All that the controller is told. Of the plant, that is x0, the limits, B if no prior has it, and for a
    part that asks, the `told_model`.
    """
    n, point, centre, simulation = loop.plant.sizes[0], loop.operating_point, centre_of(loop), loop.simulation
    safe_set, reference, start = loop.safe_set, loop.reference, loop.plant.x0
    if point is not None:
        safe_set, start = safe_set and safe_set.about(point.x), difference(start, point.x)
    safe_set, size = safe_set and safe_set.sized_by(start), start
    if reference is not None:
        H, steps = reference.output, reference.values
        if point is not None:
            reference = replaced(reference, {"values": steps - dot(H, point.x)})
            steps = difference(steps, dot(H, point.x))
        moves = steps @ (H / jnp.sum(H**2, axis=1, keepdims=True))
        size = jnp.maximum(jnp.abs(size), greatest(jnp.abs(moves), 0))
    C, pushes = loop.sensors and loop.sensors.C, loop.disturbance
    bounds = {} if pushes is None else {pushes.bound_name: _spread(pushes.amplitude, n)}
    sensors = n if C is None else len(C)
    noise, step = _spread(loop.noise, sensors), _spread(loop.sensors and loop.sensors.resolution, sensors)
    if step is not None:
        noise = root(step**2 / 12 + (0 if noise is None else noise**2))
    cost = quadratic_part(loop.cost, centre.x, centre.u)
    scale, size = state_scales(size, cost, safe_set)
    rig = Rig(
        size=size,
        starts_at_rest=jnp.all(start == 0),
        duration=simulation.duration,
        seed=simulation.seed,
        # Its default follows from the rest.
        time_scale=simulation.duration if simulation.time_scale is None else simulation.time_scale,
        sample_time=simulation.sample_time,
        held=simulation.sample_time is not None and loop.target == "held",
        proves=loop.safety is not None and loop.safety.needs_model,
        limits=_input_limits(loop),
        safe_set=safe_set,
        guarded=loop.guarded,
        operating_point=point,
        reference=reference,
        running_cost=loop.cost if isinstance(loop.cost, RunningCost) else None,
        C=C,
        noise=noise,
        resolution=step,
        actuator=_told_actuator(loop),
        load=bounds.get("load"),
        disturbance=bounds.get("disturbance"),
    )
    B = centred_plant(loop).linearise()[1] if loop.prior is None or loop.prior.B is None else loop.prior.B
    known = Known(B, cost, solve(cost.R, B.T), scale, loop.prior, loop.exploration, rig)
    return replaced(known, {"_plant_model": told_model(loop, known)}) if wants_model(loop) else known


def with_defaults(loop: ClosedLoop) -> ClosedLoop:
    """The loop with every number written out. It is traceable, so a default follows what is varied."""
    (n, m), cost, point, safe_set = loop.plant.sizes, loop.cost, loop.operating_point, loop.safe_set
    stated = {
        "cost": replaced(cost, {"M": in_full(cost.M, n), "R": in_full(cost.R, m)})
        if isinstance(cost, Cost)
        else cost,
        "operating_point": point and filled(point, lambda: {"x": jnp.zeros(n), "u": jnp.zeros(m)}),
        "safe_set": Ellipsoid(symmetric(safe_set.S)) if isinstance(safe_set, Ellipsoid) else safe_set,
    }
    loop = replaced(loop, stated)
    check_functions(loop)
    if loop.plant.x0 is None:
        loop = replaced(loop, {"plant": replaced(loop.plant, {"x0": _default_start(loop)})})

    timed = filled(loop.simulation, lambda: {"time_scale": time_scale(known_of(loop))})
    loop = replaced(loop, {"simulation": timed})
    known, learner, safety, signal = known_of(loop), loop.learner, loop.safety, loop.exploration
    exact = jnp.result_type(float) == jnp.float64
    rtol = learner.default_rtol if safety is None else min(learner.default_rtol, safety.default_rtol)
    simulation = filled(loop.simulation, lambda: {"rtol": rtol, "atol": ATOL} if exact else _FLOAT32)
    if simulation.max_steps is None:
        simulation = replaced(simulation, {"max_steps": jnp.int32(MAX_STEPS)})
    if isinstance(signal, Exploration):
        signal = filled(sines := signal, lambda: exploration_defaults(sines, known, learner))
    parts = {
        "simulation": simulation,
        "learner": filled(learner, lambda: learner.default_fields(known)),
        "safety": safety and filled(safety, lambda: safety.default_fields(known)),
        "exploration": signal,
        "reference": loop.reference and filled(loop.reference, lambda: reference_defaults(known)),
    }
    return replaced(loop, parts)


def known_to_policy(loop: ClosedLoop, *, changed: bool = False) -> Known:
    """`known_of`; but under the yardstick, a filter that asks for a model is given the plant."""
    if isinstance(loop.learner, LQR) and wants_model(loop):
        return replaced(known_of(loop), {"_plant_model": true_plant_model(loop, changed)})
    return known_of(loop)


def policy_of(loop: ClosedLoop, *, changed: bool = False) -> Policy:
    """The control law. Only the yardstick is given the plant: its first, or the one it has `changed` to."""
    known, learner = known_to_policy(loop, changed=changed), loop.learner
    if isinstance(learner, LQR):
        model = true_model(loop, changed)
        is_complete = (
            loop.disturbance is None
            and (loop.prior is None or loop.prior.B is None)
            and known.rig.limits is None
            and isinstance(loop.plant, LinearPlant)
        )
        learner = KnownModel(model, optimum(known, model).K, is_complete)
    policy = make_policy(known, learner, loop.safety)
    check_methods(policy)
    return policy


def _default_start(loop: ClosedLoop) -> Array:
    """A step of 1 in each state, shortened to halfway to the boundary."""
    centre = centre_of(loop).x
    ones = jnp.ones_like(centre)
    region = loop.guarded or (loop.safe_set and loop.safe_set.about(centre).sized_by(ones))
    return centre + (
        ones if region is None else ones * jnp.minimum(divide(0.5, region.gauge(ones), otherwise=1.0), 1)
    )


def _input_limits(loop: ClosedLoop) -> InputLimits | None:
    plant, centre = loop.plant, centre_of(loop).u
    if plant.input_limit is None and plant.input_lower is None and plant.input_upper is None:
        return None
    limit = jnp.inf if plant.input_limit is None else plant.input_limit
    lower = -limit if plant.input_lower is None else plant.input_lower
    return InputLimits(lower - centre, (limit if plant.input_upper is None else plant.input_upper) - centre)


def _told_actuator(loop: ClosedLoop) -> ToldActuator | None:
    """Each key as the prior has it, or else as it is."""
    m, stated, true = loop.plant.sizes[1], loop.prior and loop.prior.actuator, loop.actuator
    if stated is None and true is None:
        return None

    def is_range(name: str) -> bool:
        return getattr(getattr(stated, name, None), "shape", ()) in ((2,), (m, 2))

    def ends(name: str) -> Array | None:
        value = getattr(true if getattr(stated, name, None) is None else stated, name, None)
        if value is None:
            return None
        return jnp.broadcast_to(value if is_range(name) else jnp.asarray(value)[..., None], (m, 2)).T

    def span(name: str) -> Span:
        low, high = jnp.zeros((2, m)) if (both := ends(name)) is None else both
        return Span((low + high) / 2, (high - low) / 2)

    rates, has_range = ends("rate_limit"), is_range("delay") or is_range("lag")
    lowest = None if rates is None else rates[0]
    return ToldActuator(lowest, span("delay"), span("dead_zone"), span("lag"), has_range)


def _spread(bound: Array | None, size: int) -> Array | None:
    return None if bound is None else jnp.broadcast_to(jnp.abs(bound), size)
