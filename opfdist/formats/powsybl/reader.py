"""Grids from PSS/E, CGMES and UCTE files."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import dropwhile
from pathlib import Path
from typing import Any

from opfdist.errors import InputError, import_extra
from opfdist.formats.exchange import CGMES, CGMES_HINT, EXTRA, RAW, UCTE, Content
from opfdist.formats.powsybl import cgmes
from opfdist.formats.powsybl.convert import to_grid
from opfdist.formats.powsybl.raw import Raw
from opfdist.formats.text import decode
from opfdist.grid.grid import Grid
from opfdist.words import listed

_RAW_FAULTS = "PSS/E Validation errors"  # pypowsybl logs them between two lines that start so


def read_case(content: Content, name: str, source: str, limit_set: str | None = None) -> Grid:
    """Return the grid in these files. `source` names them in messages."""
    with _remarks_kept() as logged:
        powsybl = import_extra("pypowsybl", EXTRA, f"{source}: a {content.format} file")
        try:
            return _grid(powsybl.network, content, name, source, logged)
        except powsybl.PyPowsyblError as error:
            remarks = dropwhile(lambda remark: not remark.startswith(_RAW_FAULTS), logged)
            faults = [remark for remark in remarks if not remark.startswith((_RAW_FAULTS, str(error)))]
            cause = listed(faults) or " ".join(str(error).split())[:300].rstrip(".")
            hint = CGMES_HINT * (content.format == CGMES)
            raise InputError(f"{source}: this is not a readable {content.format} case: {cause}.{hint}") from None


def _grid(loader: Any, content: Content, name: str, source: str, logged: list[str]) -> Grid:
    if content.format == CGMES:
        network = loader.load_from_binary_buffer(cgmes.packed(content.files))
        grid = to_grid(network, CGMES, name, source)
        return replace(grid, notes=(*grid.notes, *cgmes.passed_over(content.files, network, logged, source)))
    ((file, data),) = content.files.items()
    text, suffix = decode(data, source), Path(file).suffix.lower()
    if content.format == UCTE:
        return to_grid(loader.load_from_string("case.uct", text), UCTE, name, source)
    raw = Raw(text, suffix, source)
    return to_grid(loader.load_from_string(f"case{suffix}", raw.text), RAW, name, source, raw)


class _Remarks(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage().partition("\n")[0])


@contextmanager
def _remarks_kept() -> Iterator[list[str]]:
    """Yield the list of what pypowsybl logs, and keep that off the terminal."""
    logger, remarks = logging.getLogger("powsybl"), _Remarks()
    level = logger.level
    logger.setLevel(min(level or logging.WARNING, logging.WARNING))  # without a level of its own, it gets nothing
    logger.addHandler(remarks)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=DeprecationWarning, module="pypowsybl")  # on unused columns
            yield remarks.lines
    finally:
        logger.removeHandler(remarks)
        logger.setLevel(level)
