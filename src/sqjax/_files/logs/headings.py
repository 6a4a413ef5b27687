"""Finding a signal's column by its heading, in any letter case and with or without a unit."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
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
    found: dict[str, LogColumn] = {}
    for name in (*names, *([TIME] if TIME in picked else [])):
        wanted = picked.get(name, name)
        column = _match(headings, str(wanted), name)
        if column is None and name in picked and str(wanted).isdecimal():
            if not 1 <= (number := int(wanted)) <= len(headings):
                raise InputError(f"{name}={wanted}: the columns are numbered from 1 to {len(headings)}")
            heading = headings[number - 1]
            column = LogColumn(number - 1, heading or f"column {number}", _readings(heading)[1][1])
        if column is None:
            raise _absent(name, str(wanted), headings)
        if twin := next((other for other in found if found[other].position == column.position), None):
            raise InputError(f"{twin} and {name} would both be the column {column.heading!r}")
        found[name] = column
    taken = {column.position for column in found.values()}
    rest = ["" if at in taken else heading for at, heading in enumerate(headings)]
    for spelling in _TIME_NAMES.split() if TIME not in found else ():
        if column := _match(rest, spelling, TIME):
            found[TIME] = column._replace(unit=column.unit or spelling * (spelling in SECONDS_IN))
            break
    return found


def is_unit(text: str) -> bool:
    return bool(re.fullmatch(_UNITS, text, re.IGNORECASE))


def folded(text: str) -> str:
    return re.sub(r"[\s_.-]+", "", unicodedata.normalize("NFKC", text).casefold())


def _readings(heading: str) -> list[tuple[str, str]]:
    """The heading as a name and a unit, from the most literal reading to the least."""
    split = next(filter(None, (form.fullmatch(heading) for form in (_BRACKETED, _SUFFIXED, _APPENDED))), None)
    name, unit = (split[1], split[2].strip()) if split else (heading, "")
    # A field of a struct, or a topic's path.
    return [(heading, ""), (name, unit), (re.split(r"[.:/]", name)[-1], unit)]


def _match(headings: Sequence[str], wanted: str, name: str) -> LogColumn | None:
    readings = [_readings(heading) for heading in headings]
    for level in range(3):
        for case in (str, folded):
            hits = [at for at, forms in enumerate(readings) if case(forms[level][0]) == case(wanted)]
            if len(hits) > 1:
                rivals = " and ".join(f"{headings[at]!r} (column {at + 1})" for at in hits)
                raise InputError(f"{name} could be {rivals}; pick one with --column {name}={hits[0] + 1}")
            if hits:
                return LogColumn(hits[0], headings[hits[0]], readings[hits[0]][max(level, name != wanted)][1])
    return None


def _absent(name: str, wanted: str, headings: Sequence[str]) -> InputError:
    named = [heading for heading in headings if heading]
    if not named:
        return InputError(
            f"its {len(headings)} columns have no headings; add a line of them, or pick each by its number: "
            f"--column {TIME}=1 --column {name}=2"
        )
    hint = did_you_mean(wanted, named[:40])
    return InputError(
        f"no column is named {wanted}; {hint.rstrip('?')}{'?' if hint.endswith('?') else '.'} "
        f"Pick one with --column {name}=HEADING"
    )
