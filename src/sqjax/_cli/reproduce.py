"""`sqjax reproduce`."""

from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from sqjax._cli.common import JsonOption, print_json, split_list
from sqjax._reproduce import experiment


def reproduce(
    *,
    safety_gains: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    out: Path = Path("results/paper"),
    json: JsonOption = False,
) -> int:
    """Reproduce the paper's Table I and figures. Exits 1 if the run of any row is not `ok`.

    Args:
        safety_gains: Gains to simulate in place of the paper's five, separated by commas.
        out: The folder for the figures and the table.
    """
    gains: Any = None if safety_gains is None else split_list("--safety-gains", safety_gains)
    reproduction = experiment.reproduce(safety_gains=gains)
    files = reproduction.save(out)
    if json:
        print_json({"table": reproduction.table, "files": files})
    else:
        print(f"{reproduction}\n\nWrote {', '.join(file.name for file in files)} in {out}")
    return 0 if all(row["status"] == "ok" for row in reproduction.table) else 1
