"""XLA compiles the solver's loop as one CPU kernel only if nothing in it needs the runtime."""

import re

import jax
import jax.numpy as jnp
import pytest

import sqjax

SPLITTERS = {
    "lapack": r'custom_call_target="lapack',
    "callback": r'custom_call_target="[^"]*callback',
    "custom call": r" custom-call\(",
    "sort": r" sort\(",
    # Some versions of XLA expand a scatter into a loop, which keeps its name.
    "scatter": r' scatter\(| while\(.*op_name="[^"]*scatter',
}
CONTINUOUS = {
    "plant": {"A": [[0, 1], [1.6, 2.8]], "B": [0, 1], "x0": [0.6, 0.5]},
    "safe_set": {"kind": "ball", "radius": 1.5},
}


def splitters(loop):
    """Those that any while loop of the compiled program reaches, and "split" if a loop is not one kernel."""
    text = jax.jit(sqjax.simulate).lower(loop).compile().as_text()
    computations = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    waiting, reached = set(re.findall(r"(?:body|condition)=(%[\w.-]+)", text)), set()
    assert waiting, "no loop was found"
    while waiting:
        reached.add(name := waiting.pop())
        waiting |= (set(re.findall(r"%[\w.-]+", computations[name])) & computations.keys()) - reached
    inside = "\n".join(computations[name] for name in reached)
    found = {name for name, pattern in SPLITTERS.items() if re.search(pattern, inside)}
    # XLA moves a loop that becomes one kernel out of the entry computation, or out of our marked call.
    outer = "\n".join(body for name, body in computations.items() if name.startswith(("%main", "%whole")))
    return found | ({"split"} if " while(" in outer else set())


@pytest.mark.parametrize(
    "changes",
    [
        {"learner.kind": "paper"},
        {"learner.kind": "identify", "safety.kind": "kkt"},
        {"learner.kind": "value-iteration", "simulation.sample_time": 0.01, "noise.std": 1e-3},
    ],
    ids=lambda changes: changes["learner.kind"],
)
def test_nothing_splits_the_loop_of_a_built_in_learner(changes, float64):
    found = splitters(sqjax.closed_loop(sqjax.load_scenario(CONTINUOUS, set=changes)))
    if found == {"split"} and jax.__version_info__ >= (0, 12) and changes["learner.kind"] != "paper":
        pytest.xfail("this XLA splits the loop around the model's fit; docs/engine.md has the limit")
    assert found == set()


class Splitting(sqjax.AbstractLearner):
    def init(self, known):
        return sqjax.LearnerState(weights=jnp.ones(2))

    def gain(self, known, state):
        return state.weights[None]

    def rate(self, known, state, now, past):
        solved = jnp.linalg.solve(jnp.eye(2) + jnp.outer(now.x, now.x), jnp.sort(now.x))
        scattered = solved.at[(now.x > 0).astype(int)].add(now.x)
        return jax.pure_callback(lambda rate: rate, scattered, scattered, vmap_method="sequential")


def test_each_splitter_is_found_in_a_learner_that_has_them_all(float64):
    sampled = {"plant": CONTINUOUS["plant"], "simulation": {"sample_time": 0.01}}
    assert splitters(sqjax.closed_loop(sampled, learner=Splitting())) == {*SPLITTERS, "split"}
