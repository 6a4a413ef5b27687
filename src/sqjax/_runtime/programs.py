"""The functions that the commands compile. Each returns plain dicts, so that its trace can be stored."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from sqjax._build.blueprint import Blueprint
from sqjax._engine.clock import longest_step
from sqjax._engine.staggered import rhythm
from sqjax._loop.dynamics import make_dynamics
from sqjax._loop.result import Result, Series, Summary, fields_of
from sqjax._loop.simulate import CHUNK_HISTORY, LONGEST_HISTORY, simulate_alone, simulate_together
from sqjax._xla.devices import devices

Values = dict[str, Array]
Plain = dict[str, Any]
Program = Callable[[Blueprint, Values, int], Plain]


def one_run(blueprint: Blueprint, samples: int, explicit: bool) -> Plain:
    """With its settings. `explicit` leaves out the implicit method, which halves the time to compile."""
    loop = blueprint.build()
    result = simulate_alone(loop, samples, LONGEST_HISTORY, may_evict=explicit, itemised=True)
    return _to_plain(result) | {"settings": blueprint.settings(loop)}


def shared_clock(blueprint: Blueprint, values: Values, samples: int, staggered: bool = False) -> Plain:
    """A chunk on one clock. Runs that are stiff, or that hold the others back, are set aside."""
    result = simulate_together(
        lambda row: blueprint.with_values(row).build(),
        values,
        samples=samples,
        history=CHUNK_HISTORY,
        may_evict=True,
        staggered=staggered,
    )
    return _to_plain(result)


def staggered_clocks(blueprint: Blueprint, values: Values, samples: int) -> Plain:
    """`shared_clock`, for runs whose schedules agree only in their rhythm."""
    return shared_clock(blueprint, values, samples, staggered=True)


def own_clocks(blueprint: Blueprint, values: Values, samples: int, history: int = LONGEST_HISTORY) -> Plain:
    """Each run on its own clock."""

    def alone(row: Values) -> Plain:
        return _to_plain(simulate_alone(blueprint.with_values(row).build(), samples, history))

    if len(next(iter(values.values()))) > 1:
        return jax.vmap(alone)(values)
    return jax.tree.map(lambda leaf: leaf[None], alone({key: column[0] for key, column in values.items()}))


def wide_batch(blueprint: Blueprint, values: Values, samples: int) -> Plain:
    """`own_clocks`, for so many runs that they can afford only a short history."""
    return own_clocks(blueprint, values, samples, CHUNK_HISTORY)


def across_devices(program: Program, blueprint: Blueprint, values: Values, samples: int) -> Plain:
    """A share of `values` on each chosen device. Sharded automatically, they would agree on every step."""
    arrays, rest = eqx.partition(blueprint, eqx.is_array)
    runs = PartitionSpec("runs")
    return jax.shard_map(
        lambda arrays, values: program(eqx.combine(arrays, rest), values, samples),
        mesh=Mesh(np.array(devices()), ("runs",)),
        in_specs=(PartitionSpec(), runs),
        out_specs=runs,
        check_vma=False,
    )(arrays, values)


def schedules(blueprint: Blueprint, values: Values) -> Plain:
    """For each run: the fewest steps that it can take and then all its schedule's times; and its rhythm.

    A grid of saved samples also needs the `span` to agree.
    """

    def times(row: Values) -> Plain:
        schedule = make_dynamics(blueprint.with_values(row).build()).schedule
        return {
            "times": jnp.stack([schedule.duration / longest_step(schedule), *jax.tree.leaves(schedule)]),
            "rhythm": rhythm(schedule),
            "span": jnp.stack(jax.tree.leaves(schedule._replace(stops={}))),
        }

    return jax.vmap(times)(values)


def to_result(plain: Plain) -> Result:
    series = plain["series"] and Series(**plain["series"])
    return Result(Summary(**plain["summary"]), series, plain["diagnostics"])


def _to_plain(result: Result) -> Plain:
    series = None if result.series is None else fields_of(result.series)
    return {"summary": fields_of(result.summary), "series": series, "diagnostics": result.diagnostics}
