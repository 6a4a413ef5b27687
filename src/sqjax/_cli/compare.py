"""`sqjax compare`."""

from pathlib import Path
from typing import Literal

from sqjax._cli.common import JsonOption, check_target, print_json, split_list
from sqjax._sweep import comparison


def compare(
    store: Path,
    /,
    *,
    out: Path | None = None,
    format: Literal["markdown", "csv", "latex"] = "markdown",
    by: str | None = None,
    values: str | None = None,
    json: JsonOption = False,
) -> int:
    """Print a table of a sweep's results, with a row for each method.

    Args:
        store: What `sqjax sweep` stored.
        out: Also write the table to this file, which ends in .md, .csv or .tex.
        format: The form in which to print it.
        by: The axes that name a method, separated by commas. By default, those of choices.
        values: The summary values to compare, separated by commas.
    """
    if out is not None:
        check_target("--out", out, list(comparison.SUFFIXES), (), "")
    table = comparison.compare(
        store, by=by and split_list("--by", by), values=values and split_list("--values", values)
    )
    if out is not None:
        table.save(out)
    if json:
        print_json({"table": list(table.rows), "out": out})
    else:
        print(getattr(table, f"to_{format}")(), end="")
    return 0
