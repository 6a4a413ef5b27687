"""One warning of each kind, from members that would each give their own."""

import contextlib
import re
import warnings
from collections.abc import Iterable, Iterator

from sqjax._errors import SqjaxWarning

# A name keeps its digits and its index, as x1 and reference.values[0] do.
_NAME_OR_NUMBER = re.compile(r"([A-Za-z_]\w*(?:\[[\d,]+\])?)|[-+]?\d+\.?\d*(?:e[-+]?\d+)?")


def kind_of_warning(message: str) -> str:
    """The message without its numbers."""
    return _NAME_OR_NUMBER.sub(lambda match: match[1] or "#", message)


def one_of_each_kind(messages: Iterable[str]) -> tuple[str, ...]:
    first: dict[str, str] = {}
    for message in messages:
        first.setdefault(kind_of_warning(message), message)
    return tuple(first.values())


@contextlib.contextmanager
def each_kind_once() -> Iterator[None]:
    """Of the warnings given within, pass on the first of each kind."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SqjaxWarning)
        yield
    by_text = {str(warning.message): warning.message for warning in caught}
    for text in one_of_each_kind(by_text):
        warnings.warn(by_text[text], stacklevel=3)
