import io
import json
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

import sqjax
from sqjax import _cli
from sqjax._cli import main
from sqjax._cli.common import print_json, split_list
from sqjax._errors import InputError, SqjaxWarning


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["rnu"], "run"),
        (["run"], "FILE"),
        (["run", "a.toml", "--jsno"], "--jsno"),
        (["run", "a.toml", "--samples", "many"], "many"),
        (["run", "a.toml", "b.toml"], "b.toml"),
        (["run", "absent.toml"], "absent.toml"),
    ],
)
def test_misuse_exits_2_and_names_the_cause(arguments, named, capsys):
    assert main(arguments) == 2
    output = capsys.readouterr()
    assert output.out == "" and named in output.err


@pytest.mark.parametrize("command", _cli._COMMANDS)
def test_every_command_has_help(command, capsys):
    assert main([command, "--help"]) == 0
    assert f"sqjax {command}" in capsys.readouterr().out


def test_help_imports_nothing_heavy():
    code = "import sys, sqjax._cli; sqjax._cli.main(['--help']); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_warnings_and_ctrl_c_are_one_line_each(monkeypatch, capsys):
    def interrupted(_):
        warnings.warn("take care", SqjaxWarning, stacklevel=1)
        raise KeyboardInterrupt

    monkeypatch.setattr(_cli, "_dispatch", interrupted)
    assert main([]) == 130
    assert capsys.readouterr().err == "warning: take care\ninterrupted\n"


def test_a_closed_pipe_is_silent():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "sqjax", "init", "--list"]
    process = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (process.returncode, process.stderr) == (141, b"")


def test_json_is_strict(capsys):
    print_json({"a": np.array([[1.0, np.nan]]), "b": (np.float32("inf"), np.int64(3), np.True_)})
    assert json.loads(capsys.readouterr().out) == {"a": [[1.0, None]], "b": [None, 3, True]}


def test_a_list_of_keys_keeps_entries_whole():
    assert split_list("--x", "plant.A[1,0], safety.gain,cost.M[0, 1]") == [
        "plant.A[1,0]",
        "safety.gain",
        "cost.M[0, 1]",
    ]


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "cp932"])
def test_a_narrow_code_page_gets_the_signs_spelt_out(encoding, monkeypatch):
    def check(_):
        print("xᵀSx ≥ 10⁻¹² for 𝔸, \U0001f600 and caf\udce9")
        raise InputError("ẋ ≤ 0")

    streams = {
        name: io.TextIOWrapper(io.BytesIO(), encoding, write_through=True) for name in ("stdout", "stderr")
    }
    for name, stream in streams.items():
        monkeypatch.setattr(sys, name, stream)
    monkeypatch.setattr(_cli, "_dispatch", check)
    assert main([]) == 2
    out, err = (stream.buffer.getvalue().strip() for stream in streams.values())
    assert out.startswith(b"x'Sx >= 10^-") and out.endswith(b"for A, \\U0001f600 and caf\xe9")
    assert err == b"error: dx/dt <= 0"


def test_check_can_be_piped_under_windows_code_page(tmp_path):
    sqjax.example("paper").replace({"plant.A[0,0]": 1}).save(file := tmp_path / "leaky.toml")
    command = [sys.executable, "-m", "sqjax", "check", file]
    process = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert b"Traceback" not in process.stderr and b"(B'Sx = 0)" in process.stdout
