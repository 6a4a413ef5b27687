"""From a closed loop back to tables, which the checks, the stores and the pictures read."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from sqjax._build.formulas import with_formulas_read
from sqjax._build.keys import checked, choices_of, numbers_of, tabled_parts, texts_of
from sqjax._build.own import ROLES
from sqjax._control.barriers import BARRIERS
from sqjax._control.learners.fixed import FixedGain
from sqjax._errors import InputError
from sqjax._loop.closed_loop import ClosedLoop
from sqjax._loop.contracts import check_functions, is_own
from sqjax._nonlinear.function import TracedFunction
from sqjax._nonlinear.plant import NonlinearPlant
from sqjax._plant.cost import RunningCost, hessian_of
from sqjax._plant.fields import unwrapped
from sqjax._plant.plant import LinearPlant
from sqjax._xla.options import prepare_xla


def take_apart(given: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The tables of a scenario, and by role the parts that no table can state."""
    prepare_xla()
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(given)):
        raise InputError("the loop holds traced values; under jit, vmap or grad, use sqjax.simulate")
    loop = checked(given)
    if type(loop.plant) not in (LinearPlant, NonlinearPlant):
        raise InputError(
            f"plant: only simulate takes a {type(loop.plant).__name__}; give its rate to NonlinearPlant"
        )
    parts = tabled_parts(loop)
    if loop.prior is not None:
        parts["prior"] = loop.prior.stated or loop.prior
    if "safe_set" not in parts:  # a table's filter guards a table's set
        parts.pop("safety", None)
    own = {
        role: part for role in ROLES if role not in parts and (part := getattr(loop, role, None)) is not None
    }

    document: dict[str, Any] = {"learner": {"target": loop.target}, "safety": {"kind": "none"}}
    for key, value in (numbers_of(parts) | choices_of(parts) | texts_of(parts)).items():
        *path, name = key.split(".")
        table = document
        for step in path:
            table = table.setdefault(step, {})
        table[name] = value
    if loop.target == "held":
        del document["learner"]["target"]
    if (barrier := getattr(parts.get("safety"), "barrier", None)) is not None:
        document["safety"]["barrier"] = _barrier_name(barrier)
        own |= {"barrier": barrier} if is_own(barrier) else {}
    document["plant"] = document.get("plant", {}) | _plant_keys(loop)
    if "prior" in parts and parts["prior"].parameters:
        document.setdefault("prior", {})["parameters"] = parts["prior"].parameters
    if loop.sensors is not None:
        document.setdefault("sensors", {})["names"] = loop.sensors.names
    if loop.noise is not None:
        document["noise"] = {"std": loop.noise}
    if loop.exploration is None and loop.learner.learns:
        document["exploration"] = {"amplitude": 0.0}
    with jax.enable_x64(True):
        check_functions(with_formulas_read(loop))
        if weights := check_weights(loop):
            document["cost"] = weights
    return document, own


def table_of(path: str, part: Any) -> dict[str, Any]:
    """Of a built-in learner or filter."""
    keys = numbers_of({path: part}) | choices_of({path: part}) | texts_of({path: part})
    barrier = {"barrier": _barrier_name(part.barrier)} if hasattr(part, "barrier") else {}
    return {key.removeprefix(f"{path}."): value for key, value in keys.items()} | barrier


def check_weights(loop: ClosedLoop) -> dict[str, np.ndarray]:
    """Those of a running cost's M and R that are positive definite. A built-in learner must have its R."""
    if not isinstance(loop.cost, RunningCost):
        return {}
    point = loop.operating_point
    x, u = (getattr(point, name, None) for name in "xu")
    at = [
        np.zeros(size) if value is None else value
        for value, size in zip((x, u), loop.plant.sizes, strict=True)
    ]
    found = _hessian(loop.cost, *map(jnp.asarray, at))
    if isinstance(found.M, Tracer) or isinstance(found.R, Tracer):
        return {}
    weights = {name: np.asarray(getattr(found, name), float) for name in "MR"}
    weights = {
        name: W for name, W in weights.items() if np.isfinite(W).all() and np.linalg.eigvalsh(W)[0] > 0
    }
    if "R" not in weights and not (is_own(loop.learner) or isinstance(loop.learner, FixedGain)):
        raise InputError(
            f"cost: {type(loop.learner).__name__} needs R, the Hessian of f in u at the operating point, and "
            "that is not positive definite; add a term such as u @ u"
        )
    return weights


_hessian = eqx.filter_jit(hessian_of)


def _barrier_name(barrier: Any) -> str:
    return next((name for name, cls in BARRIERS.items() if isinstance(barrier, cls)), "reciprocal")


def _plant_keys(loop: ClosedLoop) -> dict[str, Any]:
    plant: Any = loop.plant
    keys = {"state_names": plant.state_names, "input_names": plant.input_names}
    keys["parameters"] = plant.parameters or None
    if isinstance(plant, NonlinearPlant):
        source = unwrapped(plant.function)
        source = source.source if isinstance(source, TracedFunction) else source
        keys |= {"function": source, "equations": plant.equations}
    return keys
