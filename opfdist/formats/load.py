"""Turn whatever names a case into a validated Grid."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from opfdist.errors import InputError, suggest, warn
from opfdist.formats.exchange import CGMES, RAW, SUFFIXES, is_model_folder, read_content
from opfdist.formats.matpower.reader import read_case, read_fields
from opfdist.formats.names import PANDAPOWER_PREFIXES, find_case, standard_case
from opfdist.formats.pandapower import reader as pandapower
from opfdist.formats.psse import reader as psse
from opfdist.formats.split.folder import is_split, read_whole
from opfdist.formats.study import read_study
from opfdist.grid.columns import Content
from opfdist.grid.grid import COLUMNS, OPTIONAL_COLUMNS, Grid
from opfdist.grid.inverters import with_inverter_limits
from opfdist.grid.islands import settle_islands, with_held_angles
from opfdist.grid.study.spec import Study
from opfdist.grid.validate import validate, validate_numbers
from opfdist.options import Reading

_BESIDE_TABLES = ("base_mva", "origin", "members")  # the other fields of a Grid on which its reading depends


def load(case: Any, *, limit_set: str | None = None, hold_angles: bool = False, inverter_limits: bool = False) -> Grid:
    """Return the grid of a case: a file, a standard case's name, a pandapower net, a PYPOWER dict, a Study or a Grid.

    The grid is validated, and each of its islands has a reference bus. Raises InputError, listing every fault.
    `limit_set` names which of a CGMES file's sets of ratings holds; by default, the lowest rating does. With
    `hold_angles` every external grid keeps its angle, and not only the first of each island. With
    `inverter_limits` a pandapower net's `sn_mva` and capability curves become limits on the dispatch.
    """
    return read_grid(case, Reading(limit_set=limit_set, hold_angles=hold_angles, inverter_limits=inverter_limits))


def read_grid(case: Any, reading: Reading) -> Grid:
    """Do what `load` does, for a function that has these options as a group."""
    reader = _Reader(reading.limit_set)
    grid = reader.read(case)
    if reading.limit_set is not None and not reader.has_used_limit_set:
        why = (
            "A Grid has its ratings already, so give it to load" if isinstance(case, Grid) else "It is for CGMES files"
        )
        warn(f"limit_set has no effect on {grid.name}. {why}.")
    if reading.inverter_limits and (limited := with_inverter_limits(grid)) is not grid:
        grid = validate(limited)
    return settle_islands(with_held_angles(grid) if reading.hold_angles else grid)


class EditedGrid:
    """Reads a Grid again and again, as `read_grid` does, and checks only what may have gone wrong since the last time.

    Each reading is a copy that later edits cannot reach. A table that was not edited is the same object as before.
    """

    def __init__(self) -> None:
        self._contents: dict[str, Content] = {}
        self._last: Grid | None = None  # if reading it changed nothing

    def read(self, grid: Grid, reading: Reading) -> Grid:
        contents = {table: Content.of(getattr(grid, table)) for table in COLUMNS}
        if (edits := self._edited_numbers(grid, contents)) is None:
            frames = {table: getattr(grid, table) for table in COLUMNS}
            copies = {table: frame.copy() for table, frame in frames.items() if isinstance(frame, pd.DataFrame)}
            read = read_grid(replace(grid, **copies), reading)
            is_as_given = read.notes == grid.notes and all(
                getattr(read, table) is frame or getattr(read, table).equals(frame) for table, frame in copies.items()
            )
            self._contents, self._last = contents, read if is_as_given else None
            return read
        tables = {
            table: getattr(grid, table).copy() if table in edits else getattr(self._last, table) for table in COLUMNS
        }
        read = replace(grid, **tables)
        validate_numbers(read, edits)
        self._contents, self._last = contents, read
        return read

    def _edited_numbers(self, grid: Grid, contents: Mapping[str, Content]) -> dict[str, set[str]] | None:
        """Return the edited columns by table, or None if there is any other edit than of real numbers."""
        last = self._last
        if last is None or grid.notes != last.notes:
            return None
        if any(getattr(grid, name) is not getattr(last, name) for name in _BESIDE_TABLES):
            return None
        edits = {}
        for table, content in contents.items():
            columns = content.edits_since(self._contents[table])
            if columns is None or not all(isinstance(COLUMNS[table].get(name), float) for name in columns):
                return None
            if columns:
                if any(getattr(grid, table)[name].dtype != float for name in columns):
                    return None
                edits[table] = columns
        return edits


class _Reader:
    """Reads a case, and the cases that a study names, with one choice of ratings."""

    def __init__(self, limit_set: str | None) -> None:
        self._limit_set = limit_set
        self.has_used_limit_set = False

    def read(self, case: Any, within: tuple[object, ...] = ()) -> Grid:
        """`within` holds the studies that are being read, one of which names this case."""
        if isinstance(case, Study):
            return self._read_study(case, case, within)
        if isinstance(case, Grid):
            return _read_edited(case)
        if isinstance(case, str | os.PathLike):
            return self._read_named(os.fspath(case), within)
        if isinstance(case, Mapping) and "sn_mva" not in case:  # a pandapower net is a mapping too
            return read_fields(case, "case", "The case dict")
        if pandapower.is_net(case):
            return validate(pandapower.read_net(case))
        raise InputError(
            f"A case is a file, a name, a pandapower net, a PYPOWER dict, a Study or a Grid, not {type(case).__name__}."
        )

    def _read_named(self, name: str, within: tuple[object, ...]) -> Grid:
        if name.lower().startswith(PANDAPOWER_PREFIXES):
            return validate(pandapower.read_named(name))
        path = Path(os.path.expanduser(name))
        if os.path.isfile(path) and path.suffix.lower() == ".toml":
            return self._read_study(read_study(path), os.path.realpath(path), within, str(path))
        if os.path.isfile(path):
            return self._read_file(path)
        if is_split(path):
            return validate(read_whole(path), str(path))
        if os.path.isfile(f"{path}.m"):  # as in MATLAB, the user's own file hides a standard case of the same name
            return self._read_file(Path(f"{path}.m"))
        if is_model_folder(path) and (path.name != name or standard_case(name) is None):
            return self._read_exchange(path)
        if path.name == name and not path.suffix:
            return read_case(find_case(name))
        if os.path.exists(path):
            raise InputError(
                f"{name}: this is {'a folder' if path.is_dir() else 'a pipe or a device'}, not a case file."
            )
        hint = " A standard case is named without .m." if path.name == name and path.suffix == ".m" else ""
        raise InputError(f"{name}: there is no such file.{hint}")

    def _read_file(self, path: Path) -> Grid:
        if path.suffix.lower() in (".m", ".mat"):
            return read_case(path)
        if path.suffix.lower() in (".json", ".xlsx"):
            return validate(pandapower.read_file(path), str(path))
        if path.suffix.lower() in SUFFIXES:
            return self._read_exchange(path)
        raise InputError(
            f"{path}: a case file ends in .m or .mat (MATPOWER), .json or .xlsx (pandapower), .raw (PSS/E), "
            ".zip (CGMES), .uct (UCTE), or .toml (study)."
        )

    def _read_exchange(self, path: Path) -> Grid:
        content = read_content(path)
        name, source = path.absolute().stem, str(path)
        if content.format == RAW:
            return validate(psse.read_case(content, name, source), source)
        from opfdist.formats.powsybl import reader as powsybl  # with it comes networkx

        limit_set = self._limit_set if content.format == CGMES else None
        self.has_used_limit_set |= limit_set is not None
        return validate(powsybl.read_case(content, name, source, limit_set), source)

    def _read_study(
        self, study: Study, identity: object, within: tuple[object, ...], source: str | None = None
    ) -> Grid:
        from opfdist.grid.study.attach import assemble  # with it comes SciPy

        if identity in within:
            raise InputError(f"{source or study.name} is a study that contains itself.")
        return validate(assemble(study, lambda case: self.read(case, (*within, identity)), source), source)


def _read_edited(grid: Grid) -> Grid:
    """A user may have misspelt a column, or put numbers and gaps among the names."""
    for table, columns in COLUMNS.items():
        if isinstance(frame := getattr(grid, table), pd.DataFrame):
            absent = {name: columns[name] for name in OPTIONAL_COLUMNS if name in columns and name not in frame}
            grid = replace(grid, **{table: frame.assign(**absent)}) if absent else grid
    validate(grid)
    mended: dict[str, Any] = {}
    for table, columns in COLUMNS.items():
        frame = getattr(grid, table)
        for column, cells in frame.items():
            if column not in columns and (hint := suggest(str(column), columns)):
                warn(f"{grid.name}: {table} column {column} is not used.{hint}")
            if columns.get(column) == "" and not all(isinstance(cell, str) for cell in cells.tolist()):
                texts = pd.Series(cells.astype(object).where(cells.notna(), "").map(str), dtype=object)
                mended[table] = mended.get(table, frame).assign(**{column: texts})
    return replace(grid, **mended) if mended else grid
