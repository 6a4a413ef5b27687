"""The one error and the one warning that sqjax raises about its input."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator, Sequence


class InputError(ValueError):
    """Bad input. The message names the key or the file, and the cause."""


class SqjaxWarning(UserWarning):
    """The work goes on, but its result needs care. The message says what to change."""


@contextlib.contextmanager
def blaming(where: str, *said: str) -> Iterator[None]:
    """Begin the message of an InputError with `where`, in place of a key that it has `said` already."""
    try:
        yield
    except InputError as error:
        cause = str(error)
        for key in said:
            cause = cause.removeprefix(f"{key}: ")
        raise InputError(f"{where}: {cause}") from None


def did_you_mean(word: object, known: Iterable[str]) -> str:
    """A suggestion to append to a message, or else the list to choose from."""
    options = list(known)
    folded = {option.lower(): option for option in options}
    close = difflib.get_close_matches(str(word)[:80].lower(), folded, n=1)
    return f"did you mean {folded[close[0]]}?" if close else f"choose from {', '.join(options)}"


def describe_shape(shape: Sequence[int | str]) -> str:
    if len(shape) == 0:
        return "a number"
    if len(shape) == 1:
        return f"a list of {shape[0]}"
    return f"a {'×'.join(map(str, shape))} {'matrix' if len(shape) == 2 else 'array'}"


def entry_name(key: str, index: Sequence[int]) -> str:
    return f"{key}[{','.join(map(str, index))}]" if len(index) else key
