"""The one place where bytes are read and become text."""

import codecs
import re
import stat
from pathlib import Path

from sqjax._errors import InputError
from sqjax._files.limits import MAX_TEXT_BYTES, MEGABYTE

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors, PDFs and East Asian keyboards put in place of plain characters.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u200b\u200e\u200f\ufeff", "")
    | {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)}  # full-width ASCII
)


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content. An error gives the cause alone, and the caller names the file."""
    try:
        if stat.S_ISDIR(path.stat().st_mode):
            raise InputError("it is a folder, not a file")
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError("no such file") from None
    except (OSError, ValueError) as error:
        raise InputError(getattr(error, "strerror", None) or str(error)) from None
    if len(content) > limit:
        raise InputError(f"the file is larger than the limit of {limit // MEGABYTE} MB")
    if not content:
        raise InputError("the file is empty")
    return content


def read_text(path: Path) -> tuple[str, bool]:
    return decode(read_bytes(path, MAX_TEXT_BYTES))


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if a file that begins so is in one of them."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content.count(0) > len(content) // 4:
        return "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    return encoding


def decode(content: bytes) -> tuple[str, bool]:
    """Text with plain line ends, and whether its letters past ASCII are a guess at a code page."""
    encoding = wide_encoding(content)
    try:
        text, guessed = content.decode(encoding or "utf-8"), False
    except UnicodeDecodeError:
        if encoding:
            raise InputError("it is not a text file, or it is cut short") from None
        # Digits and punctuation are the same in every code page, so numbers cannot be misread.
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a\x00"))
    if re.search(r"[\x00-\x08]", text):
        raise InputError("it is not a text file")
    return text, guessed


def without_typography(text: str) -> str:
    return text.translate(_TYPOGRAPHY)
