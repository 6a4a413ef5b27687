"""What a command does while it compiles, and what it does without once it has."""

import json
import os
import signal
import subprocess
import sys

import pytest
from held_gain import SAMPLES, SCENARIO, A, B, K
from tqdm import tqdm

import sqjax
from sqjax import _cli

BOXED = {
    "plant": {"A": A, "B": B, "x0": [0.1, 0]},
    "prior": {"A": A, "A_error": 0.05},
    "safe_set": {"kind": "box", "lower": -1, "upper": 1},
    "learner": {"kind": "fixed", "gain": K},
    "simulation": {"duration": 0.5},
}


@pytest.fixture
def file(tmp_path):
    sqjax.load_scenario(BOXED).save(path := tmp_path / "boxed.toml")
    return str(path)


def test_a_second_process_neither_compiles_nor_designs(file, tmp_path):
    def command(name):
        line = [sys.executable, "-X", "importtime", "-m", "sqjax", name, file, "--json"]
        environment = os.environ | {"SQJAX_CACHE_DIR": str(tmp_path / "cache")}
        environment.pop("PYTHONUNBUFFERED", None)
        done = subprocess.run(line, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-2000:]
        lines = done.stderr.splitlines()
        imported = {line.split("|")[-1].strip().partition(".")[0] for line in lines}
        return json.loads(done.stdout), lines.count("compiling..."), imported & {"cvxpy", "diffrax", "jax"}

    cold, *first = command("run")
    assert first == [1, {"cvxpy", "diffrax", "jax"}]
    assert command("run") == (cold, 0, {"jax"})
    assert command("check")[1:] == (0, set())


def test_the_line_stands_clear_of_a_progress_bar(capsys):
    with tqdm(total=2, desc="bar"):
        _cli._say_compiling()
    printed = capsys.readouterr()
    assert not printed.out and "\rcompiling...\n\rbar" in printed.err


def test_a_key_with_no_gradient_is_refused_after_the_run_is_stored(tmp_path, capsys):
    SCENARIO.save(file := tmp_path / "held.toml")
    options = ["--samples", str(SAMPLES), "--out", str(tmp_path / "out"), "--sensitivity", "simulation.rtol"]
    assert _cli.main(["run", str(file), *options]) == 2
    printed = capsys.readouterr()
    assert not printed.out and "error: simulation.rtol: has no gradient" in printed.err
    assert sqjax.load_run(tmp_path / "out").summary.status == "ok"


ENDLESS = """
import signal, sys, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
from sqjax._cli import launch
from sqjax._run import sensitivity
sensitivity.jacobians = lambda *_, **__: print("begun", flush=True) or threading.Event().wait()
sys.exit(launch())
"""


@pytest.mark.skipif(os.name == "nt", reason="it sends SIGINT")
def test_ctrl_c_does_not_wait_for_the_slopes(file, tmp_path):
    # It is named as the installed command is.
    (script := tmp_path / "sqjax").write_text(ENDLESS)
    line = [sys.executable, "-P", script, "run", file, "--sensitivity", "learner.gain"]
    process = subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    try:
        assert process.stdout.readline() == b"begun\n"
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1].endswith(b"interrupted\n") and process.returncode == 130
    finally:
        process.kill()
