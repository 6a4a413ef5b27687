"""What `configure` does to a process, and what its caches may give back."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqjax
from sqjax._build.blueprint import make_blueprint
from sqjax._loop.dynamics import make_dynamics
from sqjax._xla import compilation
from sqjax._xla.batch_last import vmap_last


def python(program, *arguments, **environment):
    command = [sys.executable, "-W", "error::UserWarning", "-c", program, *arguments]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


FLAGS = """
import os, sqjax
before = dict(os.environ)
sqjax.configure()
assert all(os.environ.get(name) == before.get(name) for name in ("XLA_FLAGS", "JAX_COMPILATION_CACHE_DIR"))
import jax, jax.numpy as jnp
loop = jax.jit(lambda x: jax.lax.fori_loop(0, 99, lambda _, x: jnp.sin(x) + x.T, x))
print(jax.device_count("cpu"), "xla_cpu_small_call" in loop.lower(jnp.ones((30, 30))).compile().as_text())
"""


@pytest.mark.parametrize("in_a_file", [False, True])
def test_a_user_s_flags_hold_beside_ours_and_ours_do_not_stay(tmp_path, in_a_file):
    flags = (
        "--xla_force_host_platform_device_count=3\n--xla_backend_extra_options=xla_cpu_disable_slp_vectorizer"
    )
    (file := tmp_path / "xla flags").write_text(flags)
    given = str(file) if in_a_file else flags
    assert python(FLAGS, XLA_FLAGS=given, SQJAX_CACHE_DIR=str(tmp_path), JAX_PLATFORMS="cpu") == ["3", "True"]


KILLED = """
import sqjax
sqjax.configure()
import jax, numpy as np
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
hits = []
jax.monitoring.register_event_listener(lambda event: event.endswith("cache_hits") and hits.append(event))
for _ in range(2):
    jax.clear_caches()
    jax.jit(lambda x: 2 * x).lower(np.ones(3, np.float32)).compile()
    print(len(hits))
"""


def test_machine_code_that_a_kill_left_half_written_is_replaced(tmp_path):
    assert python(KILLED, SQJAX_CACHE_DIR=str(tmp_path)) == ["0", "1"]
    (entry,) = (tmp_path / "code").glob("*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:-20])
    entry.with_name(entry.name.replace("-cache", "-atime")).unlink()
    assert python(KILLED, SQJAX_CACHE_DIR=str(tmp_path)) == ["0", "1"]


OTHER_XLA = """
import sys, warnings
from sqjax._xla import options
table = getattr(options, sys.argv[1])
table[sys.argv[2]] = sys.argv[3]
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import numpy as np
    from sqjax._xla.compilation import compiled
    x = np.ones((), np.float32)
    print(float(compiled(lambda x: 3 * x, x, keep=False)(x)))
print(sum("several times as long" in str(one.message) for one in caught))
"""


@pytest.mark.parametrize(
    ("table", "option", "value", "warnings"),
    [
        ("_FOR_THE_PROCESS", "xla_cpu_long_gone", "true", "0"),
        ("_FOR_OUR_PROGRAMS", "xla_cpu_long_gone", "true", "0"),
        ("_NO_LIBRARY", "xla_cpu_long_gone", "true", "1"),
        pytest.param(
            "_WHOLE_LOOPS",
            "xla_backend_extra_options",
            "xla_cpu_small_while_loop_byte_threshold=1",
            "1",
            marks=pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="the mark keeps the loop whole"),
        ),
    ],
)
def test_an_option_that_xla_has_lost_is_left_out_and_warned_of_if_it_matters(
    tmp_path, table, option, value, warnings
):
    assert python(OTHER_XLA, table, option, value, SQJAX_CACHE_DIR=str(tmp_path)) == ["3.0", warnings]


EDITED = """
import pathlib, sys, sqjax
sqjax.configure()
import numpy as np
from sqjax import _errors
from sqjax._xla.compilation import compiled
if sys.argv[1:]:
    source = pathlib.Path(_errors.__file__)
    source.write_text(source.read_text().replace("FACTOR = 2", "FACTOR = 30"))
x = np.ones((), np.float32)
print(int(compiled(lambda x: {"y": _errors.FACTOR * x}, x, keep=True)(x)["y"]))
"""


def test_old_code_is_not_kept_under_the_name_of_the_new(tmp_path):
    copy = shutil.copytree(Path(sqjax.__file__).parent, tmp_path / "sqjax")
    with (copy / "_errors.py").open("a") as source:
        source.write("FACTOR = 2\n")
    environment = {"PYTHONPATH": str(tmp_path), "SQJAX_CACHE_DIR": str(tmp_path / "cache")}
    assert python(EDITED, "edit", **environment) == ["2"]
    assert python(EDITED, **environment) == ["30"]
    assert len(list((tmp_path / "cache" / "calls").iterdir())) == 1


def test_a_trace_is_kept_for_the_options_that_it_was_made_under(tmp_path, monkeypatch):
    monkeypatch.setenv("SQJAX_CACHE_DIR", str(tmp_path))

    def draw(seed):
        return {"y": jax.random.uniform(jax.random.key(seed), (3,))}

    def call(seed=np.int32(1)):  # noqa: B008
        return compilation.compiled(draw, seed, keep=True)(seed)["y"].tolist()

    with jax.threefry_partitionable(False):
        first = call()
    with jax.default_prng_impl("rbg"):
        other = call()
    assert first == call() == draw(np.int32(1))["y"].tolist() != other


def test_a_seed_keeps_its_draws_whatever_jax_is_set_to():
    scenario = {
        "plant": {"A": [[-1.0, 0], [0, -1]], "B": [[1.0], [1]]},
        "learner": {"kind": "fixed", "gain": [[1.0, 1]]},
        "disturbance": {"kind": "random", "amplitude": 1},
        "noise": {"std": 1},
        "simulation": {"sample_time": 0.1},
    }
    blueprint = make_blueprint(sqjax.load_scenario(scenario))

    def first_draws(seed):
        held = make_dynamics(blueprint.with_values({"simulation.seed": seed}).build()).start({})[1]
        return held.drawn, held.control.action.u

    def draws(partitionable):
        with jax.threefry_partitionable(partitionable):
            return jax.jit(lambda seeds: vmap_last(first_draws, [seeds], [True], 2))(np.arange(2))

    jax.tree.map(np.testing.assert_array_equal, draws(True), draws(False))


def test_float32_products_keep_their_digits_on_a_gpu():
    x, programs = np.ones((50, 50), np.float32), []

    def square(x):
        programs.append(str(jax.make_jaxpr(jnp.dot)(x, x)))
        return x

    with jax.default_matmul_precision("tensorfloat32"):
        compilation.compiled(square, x, keep=False)
    assert "Precision.HIGHEST" in programs[0]
