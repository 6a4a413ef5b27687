"""One run, as a user holds it: simulated in float64, named, printable, exportable and storable."""

from sqjax._run.folder import load_run
from sqjax._run.result import Run
from sqjax._run.single import run

__all__ = ["Run", "load_run", "run"]
