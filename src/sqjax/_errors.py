"""The one error and the one warning that sqjax raises about its input."""


class InputError(ValueError):
    """Bad input. The message names the key or the file, and the cause."""


class SqjaxWarning(UserWarning):
    """The work goes on, but its result needs care. The message says what to change."""
