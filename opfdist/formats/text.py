"""Read users' files the same way on every machine, whichever editor saved them."""

import codecs
import os
import re
import stat
import tomllib
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from opfdist.errors import InputError, warn
from opfdist.formats.inputs import note_input

MAX_FILE_BYTES = 128 * 2**20
Read = TypeVar("Read")

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx and .ods; .xls
# By the code point that stands for an undecoded byte. The five bytes without a letter stay distinct from each other.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def read_bytes(path: str | Path, limit: int = MAX_FILE_BYTES) -> bytes:
    """Return the content of a regular file of at most `limit` bytes."""
    file = Path(os.path.expanduser(path))
    try:
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise InputError(f"{path}: this is {kind}, not a file.")
        if status.st_size > limit:
            raise InputError(f"{path}: the file is larger than the limit of {limit / 2**20:g} MiB.")
        note_input(file)
        return file.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: the file cannot be read ({error.strerror}).") from None


def read_text(path: str | Path, limit: int = MAX_FILE_BYTES, comment: str = "") -> str:
    """Return a file's text, with "\\n" at the end of each line."""
    return decode(read_bytes(path, limit), str(path), comment)


def decode(data: bytes, source: str, comment: str = "") -> str:
    """Decode as the byte-order mark says; without one as UTF-16, UTF-8 or Windows-1252, whichever fits first.

    Any bytes fit Windows-1252, so it gets a warning, unless it only concerns lines that start with `comment`.
    """
    encoding, is_guessed = _marked_encoding(data), False
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{source}: the file starts as {encoding.upper()} text, but byte {error.start + 1} does not fit. "
                "It is damaged or cut short."
            ) from None
        text, is_guessed = _not_utf8(data), True
    if "\0" in text:
        hint = (
            " If it is a workbook, save it as .xlsx, or its sheet as CSV." if data.startswith(_WORKBOOK_MARKS) else ""
        )
        raise InputError(f"{source}: this is a binary file, not text.{hint}")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if is_guessed:
        _warn_of_guess(text, source, comment)
    text = unicodedata.normalize("NFC", text)  # macOS may store ü as u and a separate accent
    return text.lstrip("\ufeff").removesuffix("\x1a")  # DOS ends a file with Ctrl-Z


def _not_utf8(data: bytes) -> str:
    """Decode Windows-1252, or UTF-8 in which an editor has left a few bytes of it."""
    text = data.decode("utf-8", errors="surrogateescape")
    strays, characters = (len(text) - len(re.sub(pattern, "", text)) for pattern in ("[\udc80-\udcff]+", "[^\0-\x7f]+"))
    if 2 * strays > characters:
        text = data.decode("ascii", errors="surrogateescape")
    return text.translate(_WINDOWS_1252)


def _warn_of_guess(text: str, source: str, comment: str) -> None:
    """Show the first place that another code page would spell differently. All have the same no-break space."""
    for line in re.finditer(r"^[\0-\t\v-\x7f\xa0]*+([^\n]++)", text, re.MULTILINE):
        if not (comment and line[0].lstrip().startswith(comment)):
            at, number = line.start(1) - line.start(), text.count("\n", 0, line.start()) + 1
            warn(
                f"{source} is not UTF-8, so it is read as Windows-1252. Line {number} then has "
                f"{line[0][max(at - 15, 0) : at + 25].strip()!r}. If that is wrong, save the file as UTF-8."
            )
            return


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, every other byte of Latin text is zero.
    even, odd = data[0:400:2], data[1:400:2]
    for low, high, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return encoding
    return None


def read_toml(path: Path, interpret: Callable[[dict[str, Any], Path], Read]) -> Read:
    """Return what `interpret` makes of a TOML file's keys. Every error names the file."""
    text = read_text(path, limit=2**24, comment="#")
    try:
        return interpret(tomllib.loads(text), path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        hint = " Write a path with / or in 'single quotes'." if "\\" in text else ""
        hint += " The file has no-break spaces, which TOML does not take for spaces." if "\xa0" in text else ""
        raise InputError(f"{path}: this is not valid TOML: {error}.{hint}") from None
