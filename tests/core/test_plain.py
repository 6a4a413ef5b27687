"""`SQJAX_PLAIN=1` turns off all that is for the compiler's sake, and that changes no result."""

import json
import os
import subprocess
import sys

import numpy as np
import plain_cases
import pytest

from sqjax._scenario import kinds

NOTHING_OF_OURS = """
import json, sqjax
sqjax.configure()
import jax
from jaxlib import xla_client
from sqjax._xla import options
sampled = {"simulation.sample_time": 0.01, "noise.std": 1e-3}
with jax.enable_x64(True):
    scenarios = sqjax.example("cart-pendulum").replace(sampled), sqjax.example("paper")
    program = "".join(jax.jit(sqjax.simulate).lower(sqjax.closed_loop(one)).as_text() for one in scenarios)
print(json.dumps({
    "hints": any(hint in program for hint in ("optimization_barrier", "due_in", "small_call")),
    "flags": b"xla_cpu_small_while_loop" in xla_client.CompileOptions().SerializeAsString(),
    "options": bool(options.cpu_options(True)),
    "JAX's cache": jax.config.jax_compilation_cache_dir is not None,
}))
"""


def python(*arguments, **environment):
    command = [sys.executable, *arguments]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout)


@pytest.mark.parametrize("plain", [False, True])
def test_plain_mode_has_no_hint_option_or_cache(tmp_path, plain):
    found = python("-c", NOTHING_OF_OURS, SQJAX_PLAIN=str(int(plain)), SQJAX_CACHE_DIR=str(tmp_path))
    assert found | {"files": any(tmp_path.iterdir())} == dict.fromkeys([*found, "files"], not plain)


def test_the_cases_name_every_learner_and_filter():
    named = {part for case in plain_cases.CASES for part in case.replace("no filter", "none").split(", ")}
    assert named >= {*kinds.LEARNERS, *kinds.FILTERS}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sqjax.SqjaxWarning")
@pytest.mark.parametrize("case", plain_cases.CASES)
def test_plain_results_are_the_tuned_ones(case):
    plain, tuned = python(plain_cases.__file__, case, SQJAX_PLAIN="1"), plain_cases.CASES[case]()
    assert plain.keys() == tuned.keys()
    for name, values in tuned.items():
        # Round-off may tip the length of a step, so they agree to the solver's error and no closer. That is
        # 1e-7 a step, and a barrier's feedback magnifies it in the peak of the input.
        np.testing.assert_allclose(
            plain[name], values, rtol=0, atol=1e-5 * np.abs(values).max(), err_msg=name
        )
