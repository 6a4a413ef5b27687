"""Why a lane stopped before the end."""

import enum


class Failure(enum.IntEnum):
    NONE = 0
    EXITED = 1  # it reached the boundary, and stops there
    ESCAPED = 2  # the state grew past any sensible size
    NOT_FINITE = 3
    STEP_TOO_SMALL = 4
    TOO_MANY_STEPS = 5
    HISTORY_FULL = 6
    PRECISION = 7  # the tolerance is below what the floating-point type can meet
    SET_ASIDE = 8  # it held its chunk back, and is to be run alone
