"""What is stored of each run. The list is fixed before any run, so that a store is whole from the start."""

import numpy as np

from sqjax._scenario import Scenario
from sqjax._sweep.layout import Variable
from sqjax._sweep.options import Options

_TEXT = np.dtype("<U14")
_FIGURES = (
    *("cost", "optimal_cost", "peak_input", "min_margin", "violation_time", "gain_error"),
    *("gain_error_estimate", "excitation", "saturated_time", "end_time"),
)


def variables(scenario: Scenario, options: Options) -> dict[str, Variable]:
    state, inputs = {"state": scenario.n}, {"input": scenario.m}
    summary = {**{name: {} for name in _FIGURES}, "x": state, "gain": inputs | state}
    series = {"x": state, "gain": inputs | state}
    series |= dict.fromkeys(("u", "u_actor", "u_safety", "u_exploration"), inputs)
    series |= {name: {} for name in ("t", "margin", "cost", "gain_error")}
    if weights := _critic_size(scenario, options):
        summary["critic"] = {"weight": weights}
        series |= {"critic": {"weight": weights}, "td_error": {}, "lyapunov": {}}
    if options.samples:
        summary |= {f"series.{name}": {"time": options.samples} | dims for name, dims in series.items()}
    return {
        "status": Variable({}, _TEXT),
        **{name: Variable(dims, np.dtype(options.dtype)) for name, dims in summary.items()},
        "not_learnt": Variable({}, np.dtype(bool)),
        "steps": Variable({}, np.dtype(np.int64)),
        "failure": Variable({}, _TEXT),
    }


def _critic_size(scenario: Scenario, options: Options) -> int:
    if options.learner is None:
        size = scenario.n + scenario.m
        return size * (size + 1) // 2 if scenario.learner.kind in ("paper", "published") else 0

    import equinox as eqx
    import jax

    from sqjax._blueprint import Blueprint, make_blueprint
    from sqjax._loop.dynamics import make_dynamics

    def last_critic(blueprint: Blueprint) -> jax.Array | None:
        policy = make_dynamics(blueprint.build()).policy
        return policy.learner.report(policy.known, policy.learner.init(policy.known)).get("critic")

    with jax.enable_x64(options.dtype == "float64"):
        critic = eqx.filter_eval_shape(last_critic, make_blueprint(scenario, **options.modules()))
    return 0 if critic is None else critic.size
