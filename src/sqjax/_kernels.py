"""The functions that the commands compile. Each returns plain dicts, so that its trace can be stored."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from sqjax._blueprint import Blueprint
from sqjax._loop.dynamics import make_dynamics
from sqjax._result import Result, Series, Summary
from sqjax._simulate import simulate_alone, simulate_together

Values = dict[str, Array]
Plain = dict[str, Any]
Kernel = Callable[[Blueprint, Values, int], Plain]

# A chunk keeps a short history, which stays in cache. A run that outgrows it is redone alone with a long one.
_CHUNK_HISTORY, _LONE_HISTORY = 256, 8192


def quick(blueprint: Blueprint, samples: int) -> Plain:
    """One run with no implicit method, which halves the compile time. A stiff run is set aside."""
    return _to_plain(simulate_alone(blueprint.build(), samples, _LONE_HISTORY, may_evict=True))


def thorough(blueprint: Blueprint, samples: int) -> Plain:
    return _to_plain(simulate_alone(blueprint.build(), samples, _LONE_HISTORY))


def together(blueprint: Blueprint, values: Values, samples: int) -> Plain:
    """A chunk on one clock. Runs that are stiff, or that hold the others back, are set aside."""
    result = simulate_together(
        lambda row: blueprint.with_values(row).build(),
        values,
        samples=samples,
        history=_CHUNK_HISTORY,
        may_evict=True,
    )
    return _to_plain(result)


def apart(blueprint: Blueprint, values: Values, samples: int) -> Plain:
    """Each run on its own clock."""

    def alone(row: Values) -> Plain:
        return thorough(blueprint.with_values(row), samples)

    if len(next(iter(values.values()))) > 1:
        return jax.vmap(alone)(values)
    return jax.tree.map(lambda leaf: leaf[None], alone({key: column[0] for key, column in values.items()}))


def across_devices(kernel: Kernel, blueprint: Blueprint, values: Values, samples: int) -> Plain:
    """A share of `values` on each local device. Sharded automatically, they would all agree on every step."""
    arrays, rest = eqx.partition(blueprint, eqx.is_array)
    runs = PartitionSpec("runs")
    return jax.shard_map(
        lambda arrays, values: kernel(eqx.combine(arrays, rest), values, samples),
        mesh=Mesh(np.array(jax.local_devices()), ("runs",)),
        in_specs=(PartitionSpec(), runs),
        out_specs=runs,
        check_vma=False,
    )(arrays, values)


def schedules(blueprint: Blueprint, values: Values) -> Array:
    """The times at which each run's steps must end."""

    def times(row: Values) -> Array:
        return jnp.stack(jax.tree.leaves(make_dynamics(blueprint.with_values(row).build()).schedule))

    return jax.vmap(times)(values)


def to_result(plain: Plain) -> Result:
    series = plain["series"] and Series(**plain["series"])
    return Result(Summary(**plain["summary"]), series, plain["diagnostics"])


def _to_plain(result: Result) -> Plain:
    def fields(module: eqx.Module) -> Plain:
        return {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}

    series = None if result.series is None else fields(result.series)
    return {"summary": fields(result.summary), "series": series, "diagnostics": result.diagnostics}
