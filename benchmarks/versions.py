"""Which sqjax is measured, and under which Python."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def _source():
    """The folder that holds the package: another checkout's if PYTHONPATH names one, or else this one's."""
    folders = [*filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep)), ROOT / "src"]
    return next(Path(folder).resolve() for folder in folders if Path(folder, "sqjax").is_dir())


SOURCE = _source()


@dataclass(frozen=True)
class Version:
    label: str
    python: str


OURS = Version("sqjax", sys.executable)


def on_interpreter(python):
    """The same source under another Python, so that only the dependencies differ."""
    code = "from importlib.metadata import version; print(version('jax'))"
    jax = subprocess.run([python, "-c", code], capture_output=True, text=True, check=True).stdout.strip()
    return Version(f"sqjax, JAX {jax}", python)
