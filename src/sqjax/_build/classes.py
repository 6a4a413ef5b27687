"""The class of each kind in `_scenario/kinds.py`. Its fields are the kind's keys."""

from typing import Any

from sqjax._control.filters.kkt import KKT
from sqjax._control.filters.predictive.filter import Predictive
from sqjax._control.filters.safeguard import Safeguard
from sqjax._control.learners.fixed import LQR, FixedGain
from sqjax._control.learners.identify import Identify
from sqjax._control.learners.paper import PaperLearner
from sqjax._control.learners.published import PublishedLearner
from sqjax._control.learners.value_iteration import ValueIteration
from sqjax._methods.actor_critic import ActorCritic
from sqjax._methods.cbf import CBF
from sqjax._methods.policy_iteration import PolicyIteration
from sqjax._plant.constraints import Constraints
from sqjax._plant.disturbances import RandomDisturbance, SineDisturbance, StepDisturbance
from sqjax._plant.fields import Formulas
from sqjax._plant.sets import Ball, Box, Ellipsoid, Polytope

# By table, and then by kind.
CLASSES: dict[str, dict[str, Any]] = {
    "learner": {
        "identify": Identify,
        "value-iteration": ValueIteration,
        "policy-iteration": PolicyIteration,
        "actor-critic": ActorCritic,
        "paper": PaperLearner,
        "published": PublishedLearner,
        "lqr": LQR,
        "fixed": FixedGain,
    },
    "safety": {"safeguard": Safeguard, "kkt": KKT, "cbf": CBF, "predictive": Predictive},
    "safe_set": {
        "ball": Ball,
        "ellipsoid": Ellipsoid,
        "box": Box,
        "polytope": Polytope,
        "constraints": Constraints,
    },
    "disturbance": {"step": StepDisturbance, "sine": SineDisturbance, "random": RandomDisturbance},
}


def kind_of(table: str, part: Any) -> str | None:
    """None for a part of the user's own, though it be a subclass of ours, or ours with a function in it."""
    if not all(isinstance(getattr(part, name, None), Formulas | None) for name in ("h", "basis")):
        return None
    return next((kind for kind, cls in CLASSES[table].items() if type(part) is cls), None)
