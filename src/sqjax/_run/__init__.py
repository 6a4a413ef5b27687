"""One run, as a user holds it: simulated in float64, named, printable, exportable and storable."""

from sqjax._run.folder import load_run
from sqjax._run.launch import run
from sqjax._run.result import Run

__all__ = ["Run", "load_run", "run"]
