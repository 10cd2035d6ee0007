"""Split MATLAB text into tokens, and take rows of plain numbers or names in bulk."""

import re
from typing import NamedTuple

import numpy as np

from opfdist.formats.matpower.limits import MAX_TOKENS, Budget, Refusal

# Every repetition is possessive, so that no input makes a pattern backtrack.
_GAP = re.compile(r"(?:[ \t\f\xa0]++|\.\.\.[^\n]*+\n?(?:[ \t]*+[%#][^\n]*+\n)*+|[%#][^\n]*+)*+")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?+|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?+)"
    r"|(?P<name>[A-Za-z][A-Za-z0-9_]{0,255}+)"
    r"|(?P<newline>\n(?:[ \t]*+(?:[%#][^\n]*+)?+\n)*+)"
    r"|(?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||[-+*/^<>=&|~!:;,.'()\[\]{}])"
)
_STRINGS = {"'": re.compile(r"'((?:[^'\n]++|'')*+)'"), '"': re.compile(r'"((?:[^"\n]++|"")*+)"')}
_BLOCK_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
_COMMENT = re.compile(r"%[^\n]*+")
_NUMBER_ROWS = re.compile(r"(?:[-+0-9.eE \t,InfNa]*+(?:;\n?+|(?:%[^\n]*+)?+\n|(?=\])))++")
_CONTINUED_AFTER_ROW = re.compile(r";[ \t]*+\.\.\.[ \t]*+\n")
_EMPTY_ENTRY = re.compile(r"(?:^|[,;\n])[ \t]*+,")
_NAME_ROWS = re.compile(r"(?:[ \t]*+'(?:[^'\n]++|'')*+'[ \t]*+(?:;[ \t]*+\n?|\n))++")
_TIGHT_COMMA = re.compile(r"[0-9],[0-9]")
_BLANK_SEPARATOR = re.compile(r"[0-9][ \t]++[-+]?[0-9]")
_TAB_SEPARATOR = re.compile(r"[0-9]\t[-+]?[0-9]")
_SURE_DECIMAL_COMMA = re.compile(r"(?<![0-9])0,|,(?![0-9]{3}(?![0-9]))")  # not a thousands mark
_NOT_PASTED = re.compile(r"\.|[0-9] ++[-+]?[0-9]|(?<![0-9]),|,(?![0-9])|,[-+0-9eE]++,")
_BULK_CHARACTERS = 2**16


class Token(NamedTuple):
    kind: str  # "number", "name", "string", "newline", "eof", or the symbol itself
    text: str
    start: int
    end: int
    spaced: bool  # blanks come before it


class Scanner:
    """A cursor over the text. `token` is the next token that the parser has not taken."""

    def __init__(self, text: str, budget: Budget) -> None:
        self.text = text + "\n"
        self.token = Token("newline", "", 0, 0, False)
        self.position = 0  # where a refusal points
        self._budget = budget
        self._count = 0
        self._no_bulk_before = 0

    def start(self) -> None:
        """Blank out block comments and move to the first token."""
        if any(mark in self.text for mark in ("%{", "#{")):
            self.text = self._without_block_comments()
        self.advance()

    def line(self, position: int) -> int:
        """Return the number of the line that holds this position."""
        return self.text.count("\n", 0, min(position, len(self.text) - 1)) + 1

    def advance(self) -> Token:
        """Take the current token."""
        taken = self.token
        self._tick()
        gap = _GAP.match(self.text, taken.end)
        start = self.position = gap.end() if gap else taken.end
        spaced = start > taken.end
        first = self.text[start : start + 1]
        transposes = first == "'" and not spaced and taken.kind in ("name", "number", ")", "]", "}", "'", ".'")
        if not first:
            self.token = Token("eof", "", start, start, spaced)
        elif first in _STRINGS and not transposes:
            if not (match := _STRINGS[first].match(self.text, start)):
                raise Refusal("a quoted text is not closed")
            self.token = Token("string", match[1].replace(first * 2, first), start, match.end(), spaced)
        elif match := _TOKEN.match(self.text, start):
            kind = match[0].replace("!", "~") if match.lastgroup == "symbol" else str(match.lastgroup)
            self.token = Token(kind, match[0], start, match.end(), spaced)
        else:
            raise Refusal(f"the character {first!r} is not part of the MATLAB that is evaluated")
        return taken

    def bulk_rows(self, of_names: bool) -> np.ndarray | None:
        """At the start of a row, take the following rows at once if they are plain; otherwise take nothing."""
        start = self.token.start
        if start < self._no_bulk_before or self.token.kind in ("]", "}"):
            return None
        match = (_NAME_ROWS if of_names else _NUMBER_ROWS).match(self.text, start, start + _BULK_CHARACTERS)
        if not match:
            line_end = self.text.find("\n", start, start + _BULK_CHARACTERS)
            self._no_bulk_before = line_end if line_end >= 0 else start + _BULK_CHARACTERS
            return None
        rows = _names(match[0]) if of_names else _numbers(match[0])
        if rows is None:
            self._no_bulk_before = match.end()
            return None
        self._budget.spend(rows.size * (8 if of_names else 1))  # a string takes the memory of eight numbers
        self.token = Token("newline", "", start, match.end(), False)
        self.advance()
        return rows

    def check_commas(self, start: int) -> None:
        """Refuse the row from `start` to here if it has decimal commas, which MATLAB would read as separators."""
        if _has_decimal_comma(self.text[start : self.token.start].partition("%")[0]):
            self.position = start
            raise Refusal("this row separates numbers by both blanks and commas; write decimals with a point")

    def _tick(self) -> None:
        self._count += 1
        if self._count > MAX_TOKENS:
            raise Refusal(f"the file has more than the limit of {MAX_TOKENS:,} tokens outside rows of plain numbers")

    def _without_block_comments(self) -> str:
        pieces, depth, kept_from = [], 0, 0
        for mark in _BLOCK_MARK.finditer(self.text):
            self._tick()
            if mark[1] == "{":
                depth += 1
                if depth == 1:
                    self.position = mark.start()
            elif depth:
                depth -= 1
                if depth == 0:
                    pieces.append(self.text[kept_from : self.position])
                    pieces.append("%\n" * self.text.count("\n", self.position, mark.end()) + "%")
                    kept_from = mark.end()
        if depth:
            raise Refusal("this block comment is never closed with %}")
        return "".join(pieces) + self.text[kept_from:]


def _has_decimal_comma(row: str) -> bool:
    return bool(_TIGHT_COMMA.search(row) and _BLANK_SEPARATOR.search(row))


def _is_pasted(rows: str) -> bool:
    """Say whether these rows are a spreadsheet's, with tabs between the cells and commas that can only be decimal."""
    return bool(_TAB_SEPARATOR.search(rows) and _SURE_DECIMAL_COMMA.search(rows) and not _NOT_PASTED.search(rows))


def _names(text: str) -> np.ndarray:
    return np.array([name.replace("''", "'") for name in _STRINGS["'"].findall(text)], dtype=object).reshape(-1, 1)


def _numbers(text: str) -> np.ndarray | None:
    """Return rows of numbers, or None for anything that the parser must look at: arithmetic, `...`, a fault."""
    if "%" in text:
        text = _COMMENT.sub("", text)
    if "..." in text:
        text = _CONTINUED_AFTER_ROW.sub(";", text)
    if "," in text and _is_pasted(text):
        text = text.replace(",", ".")
    if "," in text:
        if _EMPTY_ENTRY.search(text) or _has_decimal_comma(text):
            return None
        text = text.replace(",", " ")
    text = text.replace(";", "\n")
    if not text.strip():
        return None
    try:
        return np.loadtxt(text.split("\n"), ndmin=2, comments=None)
    except ValueError:
        return None
