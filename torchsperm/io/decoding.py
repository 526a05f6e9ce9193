"""From a user's file to text, whichever editor or spreadsheet saved it. Tables and configs share this."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path

from torchsperm.errors import InputError

MEGABYTE = 1_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_BINARY = re.compile("[\x01-\x08\x0e-\x19]")


@dataclass(frozen=True)
class Decoded:
    """Text with \\n line ends. `guessed_line` is the first line whose letters depend on a guessed code page."""

    text: str
    encoding: str
    guessed_line: int | None = None


def read_bytes(path: Path, limit: int, advice: str) -> bytes:
    """The file's content. One over `limit` bytes is refused with `advice`, without reading the rest."""
    try:
        with path.expanduser().open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if len(content) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / MEGABYTE:g} MB. {advice}")
    return content


def decode(content: bytes, encoding: str | None = None) -> Decoded:
    """Decode by the byte-order mark, else by `encoding`, else as UTF-8, with cp1252 for the bytes that are not."""
    for mark, marked in _MARKS:
        if content.startswith(mark):
            content, encoding = content[len(mark) :], marked
            break
    encoding = encoding or _unmarked_utf16(content)
    try:
        text = content.decode(encoding or "utf-8", "strict" if encoding else "surrogateescape")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Examples: utf-8, cp1252, cp1251, gbk, cp932.") from None
    except UnicodeError as error:
        line = content[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(f"Line {line} is not valid {encoding}. Save the file as UTF-8.") from None
    text = re.sub(r"\r\r?\n|\r", "\n", text).rstrip("\x1a")
    if _BINARY.search(text):
        raise InputError("This is not a text file.")
    stray = re.search("[\udc80-\udcff]", text)
    if stray is None:
        return Decoded(text, encoding or "utf-8")
    return Decoded(text.translate(_STRAY_BYTES), "cp1252", text.count("\n", 0, stray.start()) + 1)


def _unmarked_utf16(content: bytes) -> str | None:
    """In UTF-16, every second byte of Latin text is zero."""
    start = content[:400]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return None
