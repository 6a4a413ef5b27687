"""Writing a file so that a failure leaves the old one whole."""

import contextlib
import os
import uuid
from pathlib import Path

from sqjax._errors import InputError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    target = Path(path)
    draft = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
