"""A program written against release 0.1 keeps working."""

import hashlib
import subprocess
import sys
from pathlib import Path

PROGRAM = Path(__file__).with_name("program_0_1.py")
SHA256 = "12d85b122e8a3f138039caf1b0cafddaf4ca2bef884b1ee311be63d35cb56a1b"


def test_the_program_is_as_it_was_written():
    found = hashlib.sha256(PROGRAM.read_bytes()).hexdigest()
    assert found == SHA256, "the program stands for users' code: restore it, and change sqjax to suit it"


def test_the_program_passes(tmp_path):
    ended = subprocess.run([sys.executable, PROGRAM], cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert ended.stdout.count(": ok\n") == 12
