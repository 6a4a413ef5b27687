"""The scenario: what must hold across its tables, and the defaults that follow from them."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import model_validator

from sqjax._errors import InputError, describe_shape
from sqjax._files.limits import MAX_INPUTS, MAX_STATES
from sqjax._files.writing import write_atomically
from sqjax._scenario import kinds, nonlinear
from sqjax._scenario.formulas import check_start, formulas_of, has_constraints
from sqjax._scenario.geometry import has_faces
from sqjax._scenario.guard import covered_start
from sqjax._scenario.linear import has_plant, operating_point, prior_bounds, true_plants
from sqjax._scenario.reading import read_as
from sqjax._scenario.rules import check_batch, gauge
from sqjax._scenario.schema import AbstractScenario, model_key, ranges_of, sensor_matrix
from sqjax._scenario.structure import check_sensors, check_structure
from sqjax._scenario.table import Table
from sqjax._scenario.toml import format_toml

_MOST_SET_POINTS = 64  # each is an event of the solver's clock
FOR_CONTROLLER = "controller"  # the context in which the true plant may be left out


class Scenario(AbstractScenario):
    """A checked, immutable description of one run. Make one with `load_scenario` or `example`.

    Each table of the file is an attribute, and each matrix a read-only float64 array: `scenario.plant.A`.
    """

    def replace(self, changes: Mapping[str, Any]) -> "Scenario":
        """A checked copy with other values, such as `{"safety.gain": 0.1, "plant.A[1,0]": 2}`.

        None removes a key or a table. Changing a `kind` drops the keys that the new kind does not take.
        """
        return read_as(Scenario, self, changes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a TOML file that needs no other file, and that loads back to an equal scenario."""
        write_atomically(path, format_toml(self.to_dict()).encode())

    @model_validator(mode="after")
    def _complete(self, info: Any) -> "Scenario":
        needs_truth = info.context not in (FOR_CONTROLLER, "draft")
        needed = ("A", "B") if needs_truth else ("B",) * (self._matrix("B")[1] is None)
        nonlinear.check_keys(self)
        for name in () if model_key(self) else needed:
            if getattr(self.plant, name) is None:
                hint = "[plant] needs A and B, a file that holds them, or equations"
                if info.context == FOR_CONTROLLER:
                    hint = "a controller has to know how its inputs act: give it, or prior.B"
                raise InputError(f"plant.{name}: missing; {hint}")
        self._check_dimensions()
        nonlinear.check_names(self)
        for table in self._tables().values():
            for name, numeric in table.numeric_fields().items():
                if isinstance(value := getattr(table, name), np.ndarray):
                    _fill(table, name, numeric.fit(table.PREFIX + name, value, self._sizes()))
        for name, value in nonlinear.trace_plant(self).items():
            _fill(self.plant, name, value)
        self._derive_defaults()
        formulas_of(self)
        # A draft only lends its shapes to entries that are about to be set.
        if info.context != "draft" and not nonlinear.is_absent(self):
            self._check_choices()
            batch = self._as_batch()
            check_batch(batch, list(batch), self.learner.kind)
            check_start(self, batch)
            nonlinear.check_model(self, operating_point(self), needs_truth=info.context != FOR_CONTROLLER)
            self._check_knowledge()
            self._check_plant_model()
            self._check_values()
            self._move_start_under_guard()
        return self

    def _check_dimensions(self) -> None:
        (A_key, A), (B_key, B), sizes = self._matrix("A"), self._matrix("B"), self._sizes()
        if own := model_key(self):
            A_key, A, B_key, B = own, None, own, None
        if A is not None and A.size > 1 and A.shape != (len(A), len(A)):
            raise InputError(f"{A_key}: wrong shape: expected a square matrix, got {describe_shape(A.shape)}")
        if B is not None and B.ndim == 2 and len(B) != sizes["n"]:
            hint = "; is it transposed?" if sizes["m"] == sizes["n"] else ""
            raise InputError(
                f"{B_key}: wrong shape: expected {sizes['n']} rows, one for each state of {A_key}, "
                f"got {describe_shape(B.shape)}{hint}"
            )
        if self.sensors is not None and self.sensors.names and len(self.sensors.names) != sizes["p"]:
            raise InputError(
                f"sensors.names: expected {sizes['p']}, one for each row of sensors.C, got "
                f"{len(self.sensors.names)}"
            )
        if sizes.get("steps", 0) > _MOST_SET_POINTS:
            raise InputError(
                f"reference.times: has {sizes['steps']} steps, past the limit of {_MOST_SET_POINTS}"
            )
        for key, noun, count, limit, names in (
            (A_key, "state", sizes["n"], MAX_STATES, self.plant.state_names),
            (B_key, "input", sizes["m"], MAX_INPUTS, self.plant.input_names),
        ):
            if count > limit:
                raise InputError(f"{key}: has {count} {noun}s, past the limit of {limit}")
            if names is not None and len(names) != count:
                raise InputError(
                    f"plant.{noun}_names: expected {count}, one for each {noun}, got {len(names)}"
                )

    def _derive_defaults(self) -> None:
        if "kind" not in self.safety.model_fields_set:
            self._derived |= {"safety.kind"}
            _fill(self.safety, "kind", "none" if self.safe_set is None else "safeguard")
        if self.plant.x0 is None:
            self._derived |= {"plant.x0"}
            centre, ones = operating_point(self)[0], np.ones(self.n)
            with np.errstate(all="ignore"):
                reach = gauge(self._as_batch(), (centre + ones)[None])[0]
            # A set with no finite reach is refused later, under its own key.
            _fill(self.plant, "x0", centre + ones * (0.5 / reach if 0.5 < reach < np.inf else 1.0))

    def _check_choices(self) -> None:
        learner, safety = self.learner.kind, self.safety.kind
        if safety != "none" and self.safe_set is None:
            raise InputError(f'safety.kind: "{safety}" needs a [safe_set] to guard; add one, or use "none"')
        if self.safety.traits.needs_drift and has_constraints(self):
            raise InputError(f'safety.kind: "{safety}" guards no "constraints"; use "cbf" or "safeguard"')
        if self.safety.traits.needs_drift and not self.learner.traits.estimates_drift:
            *some, last = (f'"{name}"' for name, kind in kinds.LEARNERS.items() if kind.estimates_drift)
            raise InputError(
                f'safety.kind: "{safety}" needs an estimate of the drift, which learner.kind = "{learner}" '
                f"does not give; use {', '.join(some)} or {last}"
            )
        if not self.learner.traits.fits(self.n, self.m):
            raise InputError(f'learner.kind: "{learner}" {self.learner.traits.misfit.format(n=self.n)}')
        if self.noise is not None and self.simulation.sample_time is None:
            raise InputError("noise.std: noise is drawn once a sample, so it needs simulation.sample_time")
        for path in ("actuator", "prior.actuator", "sensors"):
            if path in self._tables() and sensor_matrix(self) is None and self.simulation.sample_time is None:
                raise InputError(f"{path}: acts on samples, so it needs simulation.sample_time")

    def _check_knowledge(self) -> None:
        """Each part of the controller must be told enough of the plant."""
        plant, prior, bounds = self.plant, self.prior, prior_bounds(self)
        if plant.input_limit is not None and (plant.input_lower is not None or plant.input_upper is not None):
            raise InputError("plant.input_limit: give either it, or plant.input_lower and plant.input_upper")
        if (own := model_key(self)) and not bounds.B.any():
            raise InputError(
                f"{own}: at the operating point no input acts on the plant, as the slope of every rate in "
                f"{', '.join(self._input_names)} is 0; check plant.input_names, or move operating_point.u"
            )
        if prior is not None:
            if not prior.to_dict() or (bounds.A is None and prior.A_error is not None):
                raise InputError("prior.A: missing")
            if prior.B is None and prior.B_error is not None:
                raise InputError("prior.B: missing; prior.B_error bounds the error of prior.B")
        if sensor_matrix(self) is not None:
            if self.simulation.sample_time is None:
                raise InputError(
                    "sensors.C: the state is estimated from samples, so it needs simulation.sample_time"
                )
            if bounds.A_error is None or bounds.B_error is None:
                raise InputError(
                    "sensors.C: estimating the state needs a [prior] with bounds: A and A_error, and B_error "
                    "if it has a B. The entries whose bound is 0 fix what each state means"
                )
        if self.safety.looks_ahead:
            needs = f'safety.kind: "{self.safety.kind}" needs'
            if not has_faces(self):
                raise InputError(
                    f'{needs} a safe_set of kind "box" or "polytope"; use "safeguard" for this one'
                )
            if self.simulation.sample_time is None:
                raise InputError(f"{needs} simulation.sample_time, as it plans in samples")
            if bounds.A_error is None or bounds.B_error is None:
                raise InputError(
                    f"{needs} a [prior] with bounds: A and A_error, and B_error if it has a B. Its margins "
                    "follow from them"
                )
        if self.reference is not None and bounds.A is None and not self.learner.traits.estimates_drift:
            raise InputError(
                f'reference: its steady state needs a model, which learner.kind = "{self.learner.kind}" '
                'does not learn; give a [prior], or use "identify"'
            )

    def _check_plant_model(self) -> None:
        learner, safety = self.learner, self.safety
        if (
            safety.traits.needs_plant_model
            and prior_bounds(self).A is None
            and not learner.traits.estimates_plant
        ):
            raise InputError(
                f'safety.kind: "{safety.kind}" needs a model, which learner.kind = "{learner.kind}" does not '
                'learn; give a [prior], or use "identify"'
            )
        has_equations = learner.traits.reads_plant or bool(ranges_of(self))
        for table in (learner, safety) if has_equations else (learner,):
            if table.traits.needs_plant_model and not nonlinear.is_affine(self):
                raise InputError(
                    f'{table.PREFIX}kind: "{table.kind}" needs a plant that is affine in its input, dx/dt = '
                    f"f(x) + g(x)u, and {model_key(self)} is not. Make the input a state, and its rate the "
                    "new input"
                )

    def _check_values(self) -> None:
        for table in self._tables().values():
            for name, numeric in table.numeric_fields().items():
                if numeric.symmetric and (value := getattr(table, name)) is not None and value.ndim == 2:
                    _fill(table, name, (value + value.T) / 2)
        models = {key: plant.A for key, plant in true_plants(self).items()} if has_plant(self) else {}
        if self.plant.change is not None and models:
            models["plant.change.A"] = self.plant.change.A
        for key, A in models.items():
            check_structure(key, A, next(iter(true_plants(self).values())).B, *self.cost_matrices())
        if (C := sensor_matrix(self)) is not None:
            for key, A in {**models, "prior.A": prior_bounds(self).A}.items():
                check_sensors(key, np.asarray(A), C)

    def _move_start_under_guard(self) -> None:
        """Halfway to the faces can be outside the ellipsoid that is guarded in their place."""
        if "plant.x0" in self._derived:
            _fill(self.plant, "x0", covered_start(self))


def _fill(table: Table, name: str, value: Any) -> None:
    """Set a field of a frozen table, which only the scenario that is being built can see."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    object.__setattr__(table, name, value)
