"""Which sqjax is measured, and under which Python."""

import contextlib
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
_RELEASE = "d766947"


def _source():
    """The folder that holds the package: another checkout's if PYTHONPATH names one, or else this one's."""
    folders = [*filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep)), ROOT / "src"]
    return next(Path(folder).resolve() for folder in folders if Path(folder, "sqjax").is_dir())


SOURCE = _source()


@dataclass(frozen=True)
class Version:
    label: str
    python: str
    source: Path = SOURCE


OURS = Version("sqjax", sys.executable)


def on_interpreter(python):
    """The same source under another Python, so that only the dependencies differ."""
    code = "from importlib.metadata import version; print(version('jax'))"
    jax = subprocess.run([python, "-c", code], capture_output=True, text=True, check=True).stdout.strip()
    return Version(f"sqjax, JAX {jax}", python)


@contextlib.contextmanager
def released_source():
    """That of release 0.2, from the repository's history."""
    with tempfile.TemporaryDirectory() as folder:
        found = subprocess.run(["git", "archive", _RELEASE, "src"], cwd=ROOT, capture_output=True)
        if found.returncode:
            raise RuntimeError(f"this needs a clone that has commit {_RELEASE}: {found.stderr.decode()}")
        subprocess.run(["tar", "-x", "-C", folder], input=found.stdout, check=True)
        yield Path(folder, "src").resolve()


def device():
    """Where sweeps, `simulate` and the peers that use JAX compute. Asked in a process of its own."""
    import jax

    return {"device": jax.devices()[0].device_kind}
