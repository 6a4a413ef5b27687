"""Numbers in the cells of a table, with a decimal point or a decimal comma."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from sqjax._errors import InputError


def _notation(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping}][0-9]{{3}})+)"
    return re.compile(
        rf"[-+]?(?:(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[ed][-+]?[0-9]+)?|inf|infinity|nan)", re.I
    )


_NOTATIONS = {".": _notation(".", ",'’"), ",": _notation(",", ".'’")}


class Cell(NamedTuple):
    line: int
    text: str


def is_number(text: str) -> bool:
    return text.replace("’", "").isascii() and any(form.fullmatch(text) for form in _NOTATIONS.values())


def without_grouping_spaces(text: str) -> str:
    grouped = re.fullmatch(r" *[-+]?[1-9][0-9]{0,2}( [0-9]{3})+([.,][0-9]+)? *", text)
    return text.replace(" ", "") if grouped else text


def parse_numbers(cells: Sequence[Cell], *, comma_is_usual: bool) -> list[float]:
    """Read all the cells with the one decimal mark that fits them all."""
    misfits = {
        mark: next((cell for cell in cells if not form.fullmatch(cell.text)), None)
        for mark, form in _NOTATIONS.items()
    }
    comma, point = misfits["."], misfits[","]
    if comma and point:
        raise InputError(
            f"decimal marks are mixed: line {comma.line} has {comma.text!r} "
            f"and line {point.line} has {point.text!r}"
        )
    mark = "," if comma else "."
    if not comma and not point:
        # Every mark is followed by three digits, so it could also group thousands.
        doubtful = next((cell for cell in cells if "," in cell.text), None)
        if doubtful and (not comma_is_usual or any("." in cell.text for cell in cells)):
            raise InputError(
                f"line {doubtful.line}: in {doubtful.text!r} the comma could be a decimal mark or group "
                "thousands; write the number with a decimal point and no grouping"
            )
        mark = "," if doubtful else "."
    plain = str.maketrans(dict.fromkeys(".,'’", "") | {mark: ".", "d": "e", "D": "e"})
    return [float(cell.text.translate(plain)) for cell in cells]
