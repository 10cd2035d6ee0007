"""How a path names a workbook, and one of its sheets: book.xlsx or book.xlsx:Sheet."""

import os
import re

# A sheet's name cannot hold a colon or a slash.
_WORKBOOK = re.compile(r"(.*\.xls[xm])(?::([^:/\\]*))?", re.IGNORECASE | re.DOTALL)


def split_sheet(path: str | os.PathLike[str]) -> tuple[str, str]:
    """Return the file, and the sheet's name or ""."""
    match = _WORKBOOK.fullmatch(os.fspath(path))
    return (match[1], match[2] or "") if match else (os.fspath(path), "")


def file_of(path: str | os.PathLike[str]) -> str:
    """Return the file that holds a table."""
    return os.path.expanduser(split_sheet(path)[0])


def names_sheet(path: str | os.PathLike[str]) -> bool:
    """Return whether a table is to be read from a workbook."""
    return bool(_WORKBOOK.fullmatch(os.fspath(path)))


def asks_for_workbook(out: str | os.PathLike[str]) -> bool:
    """Return whether an output is to be written as a workbook."""
    return os.fspath(out).lower().endswith(".xlsx")
