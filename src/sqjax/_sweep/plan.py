"""A sweep that has been read and checked, and is ready to be cut into jobs."""

import math
import time
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from sqjax._axes import validate
from sqjax._axes.axes import Axis, Block, count_runs, members, parse_axes
from sqjax._axes.certificates import Examined, warn_of_uncertified
from sqjax._axes.kinds_of_warning import each_kind_once
from sqjax._axes.variants import Variant, make_variants, variant_position
from sqjax._check.own_parts import can_certify
from sqjax._errors import InputError, SqjaxWarning
from sqjax._scenario import Scenario
from sqjax._sweep import describe, sizes
from sqjax._sweep.job import Job
from sqjax._sweep.layout import Layout
from sqjax._sweep.options import Options
from sqjax._sweep.variables import DIAGNOSTICS, merge, trace


@dataclass(frozen=True)
class Plan:
    options: Options
    axes: tuple[Axis, ...]
    variants: Mapping[tuple[int, ...], Variant]
    digests: Mapping[tuple[int, ...], str]
    layout: Layout
    left_out: Mapping[str, str]
    """The diagnostics that are not stored, with the cause."""
    trace_seconds: float
    own_keys: Collection[str]

    def job(self, block: Block) -> Job:
        position = variant_position(self.axes, block)
        variant, values = self.variants[position], members(self.axes, block.slices)
        values = {key: values[key] for key in variant.keys}
        return Job(
            variant.scenario,
            self.options.choosing(variant.chosen),
            values,
            self.digests[position],
            tuple(self.left_out),
            math.prod(self.layout.chunks),
        )

    def warn_of_uncertified(self) -> Examined:
        choosers = [axis for axis in self.axes if axis.choices]
        variants = [
            (
                {axis.name: list(axis.choices)[at] for axis, at in zip(choosers, position, strict=True)},
                variant,
            )
            for position, variant in self.variants.items()
            if can_certify({**self.options.own, **variant.chosen})
        ]
        return warn_of_uncertified(variants, self.axes, self.own_keys)


def make_plan(scenario: Scenario, options: Options, *, block_size: int | None, in_memory: bool) -> Plan:
    if not scenario.sweep:
        raise InputError(
            'sweep: there is nothing to vary; add a [sweep] table, such as "safety.gain" = [0.1, 0.2]'
        )
    runs = count_runs(scenario.sweep)
    sizes.check_size(runs, sizes.bytes_a_run(scenario, options.samples), in_memory=in_memory)

    with each_kind_once():
        own_keys, choices = options.own_keys(scenario), options.choices(scenario)
        of_choices = {
            key: shape
            for some in choices.values()
            for one in some.values()
            for key, shape in one.keys.items()
        }
        axes = parse_axes(scenario.sweep, scenario, own_keys=own_keys | of_choices)
        if not 1 <= len(axes) <= sizes.MAX_AXES:
            raise InputError(f"sweep: expected from 1 to {sizes.MAX_AXES} axes, got {len(axes)}")
        options.check_axes(axes, list(own_keys))
        variants = make_variants(scenario, axes, own_keys, choices)
        for variant in variants.values():
            validate.check_members(variant, axes, {*own_keys, *variant.chosen_keys})

    started = time.perf_counter()
    traced = {
        position: trace(variant.scenario, options.choosing(variant.chosen))
        for position, variant in variants.items()
    }
    digests = {position: one.digest for position, one in traced.items()}
    seconds = time.perf_counter() - started
    stored, left_out = merge(one.variables for one in traced.values())
    estimate = max(sizes.bytes_a_run(variant.scenario, options.samples) for variant in variants.values())
    sizes.check_size(runs, estimate, in_memory=in_memory)
    diagnostics = [name for name in stored if name.startswith(DIAGNOSTICS)]
    run_bytes = estimate + sum(stored[name].nbytes for name in diagnostics)
    try:
        sizes.check_size(runs, run_bytes, in_memory=in_memory)
    except InputError:
        left_out |= dict.fromkeys(diagnostics, "the results would be too large")
        stored, run_bytes = {name: one for name, one in stored.items() if name not in left_out}, estimate
    attributes = describe.attributes(scenario, axes, options, list(digests.values()))
    if left_out:
        attributes["left_out"] = ", ".join(f"{name} ({cause})" for name, cause in left_out.items())
        warnings.warn(f"not stored: {attributes['left_out']}. `run` gives them", SqjaxWarning, stacklevel=2)
    chunks = sizes.block_shape(axes, run_bytes, scenario.n, block_size, options.device)
    taken = {*stored, *(dim for variable in stored.values() for dim in variable.dims)}
    coordinates = describe.coordinates(scenario, axes, taken)
    durations = {variant.scenario.simulation.duration for variant in variants.values()}
    if options.samples and len(durations) == 1 and all("simulation.duration" not in a.values for a in axes):
        coordinates["time"] = (("time",), np.linspace(0, durations.pop(), options.samples))
        del stored["series.t"]
    layout = Layout({axis.name: axis.size for axis in axes}, chunks, stored, coordinates, attributes)
    return Plan(options, axes, variants, digests, layout, left_out, seconds, own_keys)
