"""Why a step has no proof of safety, and what would mend that. `check` reads it, so it has no JAX."""

import enum


class Cause(enum.IntEnum):
    """Its value is stored, as the diagnostic `unproven_cause`."""

    NONE = 0
    # The predictive filter's own, by what takes the most of the limits.
    ESTIMATE = 1
    MODEL = 2
    DISTURBANCE = 3
    PREDICTION = 4
    LIMITS = 5
    # Premises that do not hold.
    HARDWARE = 6
    CONTRADICTED = 7
    STUCK = 8


_TEXTS = {
    Cause.ESTIMATE: "The estimate of the state is too uncertain for its limits. That passes as it settles; "
    "if it lasts, add a sensor for each hidden state that has a near limit, or narrow the prior on what "
    "moves that state.",
    Cause.MODEL: "The plants that are still possible differ too much for one plan. Narrow the prior, explore "
    "more, or shorten simulation.sample_time.",
    Cause.DISTURBANCE: "The disturbance, stated or seen, takes up too much of the limits. Widen them or the "
    "input's, or lower disturbance.amplitude if it is overstated.",
    Cause.PREDICTION: "The state cannot be predicted well enough across the actuator's delay and lag. Narrow "
    "their ranges in prior.actuator, or the prior.",
    Cause.LIMITS: "The state is too near a limit, or moves towards one too fast, for the input and its rate. "
    "Start nearer, or raise the input's limits.",
    Cause.HARDWARE: "The filter's proof does not allow for the hardware. `sqjax check` names the key.",
    Cause.CONTRADICTED: "The data contradict every plant of the prior. State any delay, lag or dead zone in "
    "[actuator], or widen the prior.",
    Cause.STUCK: "A sensor is stuck. Mend it, or stop the rig.",
}


def explained(cause: int) -> str | None:
    return _TEXTS.get(Cause(cause))
