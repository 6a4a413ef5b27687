"""A program written against release 0.2 keeps working."""

import hashlib
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = Path(__file__).with_name("program_0_2.py")
SHA256 = "e9006357d9580ab6c11cbd3029c997ebbd4a5ab0ca5193151973735b42943fab"
# Those of a line share a process, as its imports take longer than most parts do.
PARTS = [
    "keys files equations functions",
    "set_points own_filter what_parts_are_told",
    "fitting",
    *(pytest.param(part, marks=pytest.mark.slow) for part in ("own_filter_varied", "learning", "predictive")),
]


def test_the_program_is_as_it_was_written():
    found = hashlib.sha256(PROGRAM.read_bytes()).hexdigest()
    assert found == SHA256, "the program stands for users' code: restore it, and change sqjax to suit it"


@pytest.mark.parametrize("parts", PARTS)
def test_the_program_passes(parts, tmp_path):
    line = [sys.executable, PROGRAM, *parts.split()]
    ended = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert ended.stdout.splitlines() == [f"{part}: ok" for part in parts.split()]
