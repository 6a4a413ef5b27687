"""The progress bar of `sweep`, `tune` and `fit`."""

import sys
from typing import Any


def progress_bar(shown: bool, **options: Any) -> Any:
    from tqdm import tqdm

    # In a log file, a line every few seconds is plenty.
    return tqdm(disable=not shown, mininterval=0.1 if sys.stderr.isatty() else 5, **options)
