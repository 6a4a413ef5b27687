"""What a step costs on an NVIDIA A100, from XLA's compiled program. It needs no GPU, and times nothing.

make test-a100                                  # makes the environment, and holds the counts
.venv-a100-3.11/bin/python -m benchmarks.a100   # prints them
"""

import os
import re
import sys
import sysconfig
import time
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import sqjax
from benchmarks.scenarios import filtered_cart_pole
from sqjax._build.blueprint import make_blueprint
from sqjax._runtime.programs import wide_batch
from sqjax._xla.hints import MAIN_LOOP
from sqjax._xla.tracing import for_accelerator

RUNS = 8192

# The SXM card with 80 GB, from NVIDIA's data sheet and the CUDA programming guide's compute capability 8.0.
_CARD = {
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
# These only name or order buffers. So does the end of an asynchronous operation.
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
_SAMPLED = {
    "plant": {"A": [[0, 1], [1.6, 2.8]], "B": [0, 1], "x0": [0.6, 0.5]},
    "safe_set": {"kind": "ball", "radius": 1.5},
    "noise": {"std": 1e-3},
    "simulation": {"sample_time": 0.01},
}
SCENARIOS = {
    "paper": lambda: sqjax.example("paper"),
    "sampled lqr": lambda: sqjax.load_scenario(_SAMPLED | {"learner": {"kind": "lqr"}}),
    "default learner": lambda: sqjax.load_scenario(_SAMPLED),
    # The default horizon takes eigenvalues, which JAX lowers only where cuSOLVER can start.
    "predictive filter": lambda: sqjax.load_scenario(filtered_cart_pole(), set={"safety.horizon": 2.0}),
}


class Work(NamedTuple):
    launches: int = 0
    waits: int = 0  # for the host, which reads the predicate of each branch and of each open loop's test

    def plus(self, other, times=1):
        return Work(self.launches + times * other.launches, self.waits + times * other.waits)


class _Operation(NamedTuple):
    kind: str
    calls: list[str]  # a loop's test and body, a conditional's branches, or what a call runs
    turns: int | None
    text: str


class Program:
    """XLA's optimised text."""

    def __init__(self, text):
        self._computations, name = defaultdict(list), None
        for line in text.splitlines():
            if line.endswith("{") and (header := re.match(r"(?:ENTRY )?(%\S+) \(", line)):
                name = header[1]
            elif found := re.match(r" +(?:ROOT )?%\S+ = (?:\(.*?\)|\S+) ([\w-]+)\(", line):
                self._computations[name].append(_operation(found[1], line))
        self.loops = [one for some in self._computations.values() for one in some if one.kind == "while"]

    @property
    def longest_known_loop(self):
        return max((loop.turns or 0 for loop in self.loops), default=0)

    def step(self, *, dearest):
        """One step. If `dearest`, by the dearest branches, and with one turn of each open loop."""
        (main,) = (loop for loop in self.loops if re.search(rf'{MAIN_LOOP}\)*/while"', loop.text))
        test, body = (self._work(name, dearest) for name in main.calls)
        return test.plus(body).plus(Work(waits=1))

    def _work(self, name, dearest):
        total = Work()
        for kind, calls, turns, _ in self._computations[name]:
            inner = [self._work(called, dearest) for called in calls]
            if kind == "conditional":
                total = total.plus(max(inner) if dearest else min(inner)).plus(Work(waits=1))
            elif kind == "while" and turns is None:
                total = total.plus(inner[0].plus(Work(waits=1)), 1 + dearest).plus(inner[1], dearest)
            elif inner:
                total = total.plus(inner[-1], 1 if turns is None else turns)
            elif kind not in _NO_LAUNCH and not kind.endswith("-done"):
                total = total.plus(Work(launches=1))
        return total


def _operation(kind, line):
    patterns = {
        "while": (r"condition=(%[\w.-]+)", r"body=(%[\w.-]+)"),
        "conditional": (r"(?:true|false)_computation=(%[\w.-]+)", r"branch_computations=\{([^}]*)\}"),
        "call": (r"to_apply=(%[\w.-]+)",),
    }
    found = [names for pattern in patterns.get(kind, ()) for names in re.findall(pattern, line)]
    turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
    return _Operation(kind, ", ".join(found).split(", ") if found else [], turns and int(turns[1]), line)


def compile_for_a100(function, *arguments):
    for assembler in Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin/ptxas"):
        if str(assembler.parent) not in os.environ["PATH"]:
            os.environ["PATH"] += os.pathsep + str(assembler.parent)
    card = " ".join(f"{key}: {value}" for key, value in _CARD.items())
    target = f'platform_name: "CUDA" gpu_device_info {{ {card} }} runtime_version {{ major: 13 }}'
    target += " dnn_version_info { major: 9 minor: 12 }"
    devices = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices
    whole = NamedSharding(Mesh(devices, ("card",)), PartitionSpec())
    like = jax.tree.map(lambda one: jax.ShapeDtypeStruct(one.shape, one.dtype, sharding=whole), arguments)
    return Program(jax.jit(function).lower(*like).compile().as_text())


def _from_start(scenario):
    loop = sqjax.closed_loop(scenario)

    def simulate(x0, seed):
        changed = eqx.tree_at(lambda loop: (loop.plant.x0, loop.simulation.seed), loop, (x0, seed))
        return sqjax.simulate(changed).summary

    return simulate, np.ones((RUNS, scenario.n)), np.ones(RUNS, loop.simulation.seed.dtype)


def vmapped(scenario):
    """A user's own `jit` and `vmap`, over starts and seeds."""
    with jax.enable_x64(True):
        simulate, *given = _from_start(scenario)
        return compile_for_a100(jax.vmap(simulate), *given)


def gradient(scenario):
    """Each run's slope in its start."""
    with jax.enable_x64(True):
        simulate, *given = _from_start(scenario)
        return compile_for_a100(jax.vmap(jax.grad(lambda *own: simulate(*own).cost)), *given)


def swept(scenario):
    """As `sweep` compiles it."""
    blueprint = jax.tree.map(np.asarray, make_blueprint(scenario))
    values = {"plant.x0": np.ones((RUNS, scenario.n)), "simulation.seed": np.ones(RUNS)}
    with jax.enable_x64(True), for_accelerator(True):
        return compile_for_a100(lambda *given: wide_batch(*given, 0), blueprint, values)


def main(names):
    print("| Scenario | Call | Launches | Waits | Compile, CPU s |\n|---|---|---|---|---|")
    for name in names or SCENARIOS:
        for call in (vmapped, swept):
            started = time.process_time()
            program = call(SCENARIOS[name]())
            counts = zip(program.step(dearest=False), program.step(dearest=True), strict=True)
            cells = " | ".join(f"{least} to {most}" for least, most in counts)
            print(f"| {name} | {call.__name__} | {cells} | {time.process_time() - started:.0f} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    main(sys.argv[1:])
