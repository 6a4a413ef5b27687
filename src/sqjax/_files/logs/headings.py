"""Finding a signal's column by its heading, in any letter case and with or without a unit."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from sqjax._errors import InputError, did_you_mean

TIME = "time"
SECONDS_IN = {
    spelling: seconds
    for seconds, spellings in {
        1e-9: "ns nsec nanos nanoseconds",
        1e-6: "us μs usec micros microseconds",
        1e-3: "ms msec millis milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for spelling in spellings.split()
}
# In order of preference. A temperature is often named T, so a lone t comes after the plain words.
_TIME_NAMES = (
    "time tout elapsed elapsedtime timeelapsed t timestamp datetime zeit temps tiempo tempo "
    "seconds secs sec milliseconds millis ms micros minutes stamp epoch unixtime clock date"
)
_MOST_LISTED = 60
_BRACKETED = re.compile(r"(.+?)[\s_]*[(\[{<]([^()\[\]{}<>]*)[)\]}>]")
_APPENDED = re.compile(r"(.+?)(?:\s*/\s*|\s+in\s+|,\s*)(.+)")
# After a space or an underscore only a known unit is one: theta_rad is theta, and theta_ref is not.
_UNITS = (
    "rad|deg|degrees?|°|°?[cfk]|deg_?[cf]|[mck]?m|[mk]?v|volts?|m?a|nm?|[km]?pa|bar|k?w|k?g|hz|rpm|%|pct|"
    "percent|counts?|mps|radps|rads|(?:rad|deg|m|mm)[_/](?:per_)?s|" + "|".join(SECONDS_IN)
)
_SUFFIXED = re.compile(rf"(.+?)[\s_.-]+({_UNITS})", re.IGNORECASE)


class LogColumn(NamedTuple):
    position: int
    heading: str
    unit: str


def find_columns(
    headings: Sequence[str], names: Sequence[str], picked: Mapping[str, str | int]
) -> dict[str, LogColumn]:
    """The column of each name, and of `TIME` if there is one. `picked` gives headings, or numbers from 1."""
    found = pick_columns(headings, names, picked, lambda name, wanted: matches(headings, wanted, name))
    taken = {column.position for column in found.values()}
    rest = ["" if at in taken else heading for at, heading in enumerate(headings)]
    if TIME not in found and (hits := time_columns(rest)):
        found[TIME] = _only_column(TIME, hits)
    return found


def pick_columns(
    headings: Sequence[str],
    names: Sequence[str],
    picked: Mapping[str, str | int],
    search: Callable[[str, str], list[LogColumn]],
) -> dict[str, LogColumn]:
    """The column of each name, and of `TIME` if it is picked. `search` takes a name and what is wanted."""
    found: dict[str, LogColumn] = {}
    for name in (*names, *([TIME] if TIME in picked else [])):
        hits = search(name, wanted := str(picked.get(name, name)))
        if not hits and name in picked and wanted.isdecimal():
            if not 1 <= (number := int(wanted[:18])) <= len(headings):
                raise InputError(f"{name}={wanted}: the columns are numbered from 1 to {len(headings)}")
            heading = headings[number - 1]
            hits = [LogColumn(number - 1, heading or f"column {number}", unit_of(heading))]
        if not hits:
            raise absent_column(name, wanted, headings)
        column = _only_column(name, hits)
        if twin := next((other for other in found if found[other].position == column.position), None):
            raise InputError(f"{twin} and {name} would both be the column {column.heading!r}")
        found[name] = column
    return found


def time_columns(headings: Sequence[str]) -> list[LogColumn]:
    """The columns with the likeliest name for a time."""
    for spelling in _TIME_NAMES.split():
        if hits := matches(headings, spelling, TIME):
            return [hit._replace(unit=hit.unit or spelling * (spelling in SECONDS_IN)) for hit in hits]
    return []


def _only_column(name: str, hits: Sequence[LogColumn]) -> LogColumn:
    if len(hits) > 1:
        rivals = " and ".join(f"{hit.heading!r} (column {hit.position + 1})" for hit in hits[:_MOST_LISTED])
        raise InputError(f"{name} could be {rivals}; pick one with --column {name}={hits[0].position + 1}")
    return hits[0]


def is_unit(text: str) -> bool:
    return bool(re.fullmatch(_UNITS, text, re.IGNORECASE))


def unit_of(heading: str) -> str:
    return _readings(heading)[1][1]


def folded(text: str) -> str:
    return re.sub(r"[\s_.-]+", "", unicodedata.normalize("NFKC", text).casefold())


def _readings(heading: str) -> list[tuple[str, str]]:
    """The heading as a name and a unit, from the most literal reading to the least."""
    split = next(filter(None, (form.fullmatch(heading) for form in (_BRACKETED, _SUFFIXED, _APPENDED))), None)
    name, unit = (split[1], split[2].strip()) if split else (heading, "")
    # A field of a struct, or a topic's path.
    return [(heading, ""), (name, unit), (re.split(r"[.:/]", name)[-1], unit)]


def matches(headings: Sequence[str], wanted: str, name: str) -> list[LogColumn]:
    """The columns that fit what is wanted for `name` most literally."""
    readings = [(at, _readings(heading)) for at, heading in enumerate(headings) if heading]
    for level in range(3):
        for case in (str, folded):
            hits = [(at, forms) for at, forms in readings if case(forms[level][0]) == case(wanted)]
            if hits:
                return [
                    LogColumn(at, headings[at], forms[max(level, name != wanted)][1]) for at, forms in hits
                ]
    return []


def absent_column(
    name: str, wanted: str, headings: Sequence[str], labels: Sequence[str] = (), by: str = "HEADING"
) -> InputError:
    """An error that lists what there is. `labels` are other names, which may be what was meant."""
    named = [heading for heading in headings if heading]
    if not named:
        return InputError(
            f"its {len(headings)} columns have no headings; add a line of them, or pick each by its number: "
            f"--column {TIME}=1 --column {name}=2"
        )
    listed = ", ".join(heading[:120] for heading in named[:_MOST_LISTED])
    listed += f" and {len(named) - _MOST_LISTED} more" * (len(named) > _MOST_LISTED)
    hint = did_you_mean(wanted, [*labels, *named])
    choice = f"{hint} There are {listed}" if hint.startswith("did") else f"choose from {listed}"
    return InputError(f"no column is named {wanted}; {choice}. Pick one with --column {name}={by}")
