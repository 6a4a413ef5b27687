import gc
import importlib.util
import os

import platformdirs
import pytest

# Most runs here are short, so compiling takes the time. Unoptimised code compiles in half of it.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
# Workers, subprocesses and later runs share compiled code, apart from the user's own cache. The two test
# commands share no program, and each has more of them than a cache holds by default.
os.environ.setdefault("SQJAX_CACHE_MB", "2048")
os.environ.setdefault(
    "SQJAX_CACHE_DIR",
    os.path.join(
        platformdirs.user_cache_dir("sqjax-tests"),
        "unoptimised" if "optimization_level=0" in os.environ["XLA_FLAGS"] else "optimised",
    ),
)

import jax
import jaxtyping

# The import hook then applies `shapes.check_shapes` with nothing around it.
jaxtyping.jaxtyped = lambda typechecker: typechecker

import sqjax  # noqa: E402

sqjax.configure()
# A worker keeps millions of traced objects, and each full collection visits them all.
gc.set_threshold(100_000, 50, 100)

# A release's program is run by its test, as a script.
collect_ignore_glob = ["release/program_*.py"]
# `make test-a100` runs these, in an environment of their own.
collect_ignore = [] if importlib.util.find_spec("jax_cuda13_plugin") else ["a100"]

# For `make test-slow`, each by the parts of its name. Those that share a compiled program go together.
SLOW = [
    *(
        ("test_examples_run", f"[{page}]")
        for page in (
            "tuning",
            "tutorial",
            "sweeps",
            "extending",
            "parts",
            "diffrax",
            "learners",
            "set-points",
            "predictive",
            "nonlinear",
            "fitting",
            "hardware",
            "commissioning",
        )
    ),
    ("test_modes.py",),
    ("test_the_bounds_hold_on_drawn_logs",),
    ("test_each_slope_is_that_of_differences", "[sampled"),
    ("test_value_iteration.py",),
    *(
        (test, "[value-iteration]")
        for test in (
            "test_defaults_learn_the_diesel",
            "test_kkt_is_safe",
            "test_forgetting_loses",
            "test_with_no_excitation",
        )
    ),
    ("test_no_certified_run_is_unsafe",),
    ("test_a_run_that_stops_keeps_the_gain_that_it_had_then",),
    ("test_saved_samples_reach_the_end_whenever_each_run_is_disturbed",),
    ("test_a_certified_scenario_has_no_violation", "[faces"),
    ("test_the_arm_loses_nothing", "[forgetting]"),
    ("test_integral_action_works", "[identify]"),
    ("test_most_starts_that_can_be_saved",),
    ("test_the_worst_of_an_objective_over_sampled_starts",),
    ("test_a_stiff_motor_is_learnt",),
    ("test_sensitivity.py::test_a_run_that_is_not_ok_is_warned_of",),
    ("test_each_slope_is_that_of_differences", "[continuous]"),
    ("test_a_run_is_the_same_in_any_coordinates",),
    ("test_it_tends_to_the_continuous_learner_at_first_order", "[a window of whole samples]"),
    ("test_the_learner_learns_from_the_saturated_input",),
    ("test_a_certified_scenario_has_no_violation", "[inner-ellipsoid"),
    ("test_each_slope_is_that_of_differences", "[set points"),
    ("test_each_slope_is_that_of_differences", "[actor-critic"),
    ("test_each_slope_is_that_of_differences", "[hardware"),
    ("test_the_error_estimate_can_be_trusted",),
    ("test_value_iteration_holds_its_gain_at_rest",),
    ("test_a_rig_reaches_its_set_point_as_its_controller_does", "[quadrotor]"),
    ("test_a_controller_compiles_in_a_process_that_was_not_configured",),
    ("test_the_arm_loses_nothing", "[states]"),
    ("test_failed_members_leave", "[as for many-vmap(grad)]"),
    ("test_the_nonlinear_cart_and_pendulum_keeps_its_limits_and_learns",),
    ("test_a_stable_plant_whose_fast_modes_cannot_be_excited",),
]


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(all(part in item.nodeid for part in parts) for parts in SLOW):
            item.add_marker(pytest.mark.slow)
