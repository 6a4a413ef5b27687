"""The copies of sqjax that are measured: this checkout, release 0.1, and this checkout on another JAX."""

import io
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
RELEASE_COMMIT = "15f72f21b9e4c835eea203f620b8fd25576a2302"


@dataclass(frozen=True)
class Version:
    label: str
    python: str
    source: Path  # the folder that holds the package


OURS = Version("sqjax", sys.executable, ROOT / "src")


def install_release(folder):
    """Release 0.1, unpacked in `folder`, or None where git cannot give it."""
    try:
        archive = subprocess.run(
            ["git", "archive", RELEASE_COMMIT, "src"], cwd=ROOT, capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return None
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")
    return Version("release 0.1", sys.executable, Path(folder, "src").resolve())


def on_interpreter(python):
    """This checkout under another Python, so that only the dependencies differ."""
    code = "from importlib.metadata import version; print(version('jax'))"
    jax = subprocess.run([python, "-c", code], capture_output=True, text=True, check=True).stdout.strip()
    return Version(f"sqjax, JAX {jax}", python, OURS.source)
