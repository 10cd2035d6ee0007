"""Grids from CGMES and UCTE files."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from opfdist.errors import InputError, import_extra
from opfdist.formats.exchange import CGMES, CGMES_HINT, EXTRA, Content
from opfdist.formats.powsybl.cgmes import CgmesModel
from opfdist.formats.powsybl.convert import to_grid
from opfdist.formats.powsybl.ucte import UcteModel
from opfdist.grid.grid import Grid


def read_case(content: Content, name: str, source: str, limit_set: str | None = None) -> Grid:
    """Return the grid in these files. `source` names them in messages, and `limit_set` a CGMES set of ratings."""
    with _remarks_kept() as logged:
        powsybl = import_extra("pypowsybl", EXTRA, f"{source}: a {content.format} file")
        try:
            if content.format != CGMES:
                return to_grid(UcteModel(powsybl.network, content.files, source), name)
            return to_grid(CgmesModel(powsybl.network, content.files, source, limit_set, logged), name)
        except powsybl.PyPowsyblError as error:
            cause = " ".join(str(error).split())[:300].rstrip(".")
            hint = CGMES_HINT if content.format == CGMES else ""
            raise InputError(f"{source}: this is not a readable {content.format} case: {cause}.{hint}") from None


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
