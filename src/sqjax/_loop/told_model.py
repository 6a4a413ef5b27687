"""What a controller that `needs_plant_model` is told of the plant's equations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sqjax._control.known import Known, Prior, has_guess, prior_error, prior_model
from sqjax._control.plant_model import AffineRate, PlantModel
from sqjax._control.scales import input_scale
from sqjax._engine.system import varying
from sqjax._errors import InputError
from sqjax._loop.closed_loop import ClosedLoop, centred_plant, true_model
from sqjax._plant.fields import replaced
from sqjax._plant.plant import AbstractPlant, LinearPlant

# An entry with no bound is taken to be a rate of about this over tau, as the optimal loop's is.
_UNBOUNDED = 5.0


class NonlinearRate(eqx.Module):
    """A plant's rate for the first parameters, which have these `names`, plus affine terms in the others."""

    plant: AbstractPlant
    affine: AffineRate
    names: tuple[str, ...] = eqx.field(static=True, default=())

    def __call__(self, t: Array, x: Array, u: Array, parameters: Array) -> Float[Array, " n"]:
        plant = _with_parameters(self.plant, self.names, parameters)
        return plant.rate(t, x, u, False) + self.affine(t, x, u, parameters[len(self.names) :])


def wants_model(loop: ClosedLoop) -> bool:
    return loop.learner.needs_plant_model or (loop.safety is not None and loop.safety.needs_plant_model)


def is_told_equations(loop: ClosedLoop) -> bool:
    """A prior of matrices says that only the linear model is known. With no prior, only a learner is told."""
    if loop.prior is None:
        return loop.learner.needs_plant_model
    return bool(loop.prior.parameters) and wants_model(loop)


def told_model(loop: ClosedLoop, known: Known) -> PlantModel:
    """Its parameters are those that have ranges, or else the entries that the prior leaves open."""
    if loop.learner.needs_plant_model:
        _check_affine(loop, "learner", loop.learner)
    if isinstance(loop.plant, LinearPlant) or not is_told_equations(loop):
        return _linear_model(known)
    plant = centred_plant(loop)
    if loop.prior is None:
        linear, (A, B) = _linear_model(known), plant.linearise()
        # Only the nonlinear terms are told: the parameters take the place of A.
        affine = replaced(linear.function, {"matrix": -jnp.column_stack([A, 0 * B, 0 * A[0]])})  # pyright: ignore[reportArgumentType]
        return replaced(linear, {"function": NonlinearRate(plant, affine)})

    _check_affine(loop, "safety", loop.safety)
    ranges, stated, (n, m) = loop.prior.parameters or {}, loop.prior.stated or Prior(), known.B.shape
    names = tuple(sorted(ranges))
    low, high = jnp.stack([ranges[name] for name in names], axis=1)
    middle, spread, offsets = (low + high) / 2, (high - low) / 2, ()
    if stated.offset_error is not None:
        offsets = tuple(range(n + m, n * (n + m + 1), n + m + 1))
        middle, spread = jnp.pad(middle, (0, n)), jnp.append(spread, jnp.zeros(n) + stated.offset_error)
    offset = jnp.zeros(n) if stated.offset is None else stated.offset
    affine = AffineRate(jnp.column_stack([jnp.zeros((n, n + m)), offset]), offsets)
    rate = NonlinearRate(_with_parameters(plant, names, middle), affine, names)
    return PlantModel(rate, middle, spread, is_bounded=True)


def true_plant_model(loop: ClosedLoop, changed: bool) -> PlantModel:
    """For the yardstick alone."""
    rate = AffineRate(true_model(loop, changed))
    if not isinstance(loop.plant, LinearPlant):
        _check_affine(loop, "safety", loop.safety)
        rate = NonlinearRate(centred_plant(loop), AffineRate(jnp.zeros(rate.matrix.shape)))
    return PlantModel(rate, jnp.zeros(0), jnp.zeros(0), is_bounded=True)


def _linear_model(known: Known) -> PlantModel:
    (n, m), prior, rig = known.B.shape, known.prior or Prior(), known.rig
    free, bounded = np.zeros((2, n, n + m + 1), bool)
    free[:, :n] = not has_guess(known) or prior.A_error is None
    free[:, n:-1] = prior.B is not None and prior.B_error is None
    # With nothing unknown there is still one parameter, whose spread is zero.
    bounded[np.divmod(prior.uncertain or (0,), n + m)] = True
    bounded[:, -1] = prior.offset_error is not None
    units = jnp.concatenate([rig.size, _UNBOUNDED * input_scale(known), jnp.ones(1)])
    spread = jnp.where(free, _UNBOUNDED / rig.time_scale * rig.size[:, None] / units, prior_error(known))
    guess, entries = prior_model(known), np.flatnonzero(free | bounded)
    rate = AffineRate(jnp.where(free | bounded, 0, guess), tuple(entries.tolist()))
    return PlantModel(rate, guess.ravel()[entries], spread.ravel()[entries], is_bounded=not free.any())


def _with_parameters(plant: AbstractPlant, names: tuple[str, ...], values: Array) -> AbstractPlant:
    return replaced(
        plant, {"parameters": plant.parameters | {name: values[at] for at, name in enumerate(names)}}
    )


def _check_affine(loop: ClosedLoop, role: str, part: object) -> None:
    """By the trace, which needs no value: the slope in u must not be computed from u."""
    if isinstance(loop.plant, LinearPlant):
        return
    n, m = loop.plant.sizes
    slope = jax.jacfwd(lambda u: loop.plant.rate(jnp.zeros(()), jnp.zeros(n), u, False))
    if any(varying(slope, jnp.zeros((2, m)))):
        raise InputError(
            f"{role}: {type(part).__name__} needs a plant that is affine in its input, dx/dt = f(x) + "
            "g(x)u, and this one is not. Make the input a state, and its rate the new input"
        )
