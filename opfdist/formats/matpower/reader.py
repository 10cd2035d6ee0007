"""Read a MATPOWER case from a .m or .mat file, and the cases that it loads."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from opfdist.errors import InputError
from opfdist.formats.matpower.columns import BRANCH, DCLINE
from opfdist.formats.matpower.convert import to_grid, to_version_2
from opfdist.formats.matpower.evaluator import evaluate
from opfdist.formats.matpower.limits import MAX_LOADED_CASES, Budget, Refusal
from opfdist.formats.matpower.matfile import read_variables
from opfdist.formats.names import standard_case
from opfdist.formats.text import read_bytes, read_text
from opfdist.grid import stored_state
from opfdist.grid.grid import Grid
from opfdist.grid.islands import takes_part
from opfdist.words import listed


def read_case(path: Path) -> Grid:
    """Return the grid in a case file."""
    return read_fields(_Reader().fields(path), path.stem, str(path))


def read_fields(case: Mapping[str, Any], name: str, source: str) -> Grid:
    """Return the grid in a MATPOWER struct or a PYPOWER dict, checked against its solved state if it holds one."""
    return _with_stored_mismatch(to_grid(case, name, source), case)


def _with_stored_mismatch(grid: Grid, case: Mapping[str, Any]) -> Grid:
    """VM and VA are a start as often as a solution. An AC solution has uneven voltages, and the units' Q."""
    live, q_mvar = grid.bus[grid.bus["in_service"]], grid.gen["q_mvar"][takes_part(grid, "gen")]
    if live["vm_pu"].nunique() < 2 or live["va_degree"].nunique() < 2 or not q_mvar.any():
        return grid
    with np.errstate(all="ignore"):
        state = stored_state.StoredState(
            stored_state.stored_voltages(grid),
            stored_state.stored_injections(grid) + _dc_line_injections(grid, case),
            stored_state.written_rounding(grid.bus["vm_pu"].to_numpy(), fewest_decimals=3),
            stored_state.written_rounding(grid.bus["va_degree"].to_numpy(), fewest_decimals=1),
        )
    branch = np.atleast_2d(case["branch"])
    has_flows = branch.shape[1] >= BRANCH["QT"] and branch[:, BRANCH["QT"] - 1].any()  # only a solver writes them
    return (stored_state.with_stored_mismatch if has_flows else stored_state.with_mismatch_if_solved)(grid, state)


def _dc_line_injections(grid: Grid, case: Mapping[str, Any]) -> np.ndarray:
    injected = np.zeros(len(grid.bus), complex)
    if (is_live := takes_part(grid, "dcline")).any():
        lines = np.atleast_2d(case["dcline"])[is_live].real
        pf, pt, qf, qt = (lines[:, DCLINE[column] - 1] for column in ("PF", "PT", "QF", "QT"))
        for end, power in (("from_bus", -pf + 1j * qf), ("to_bus", pt + 1j * qt)):
            np.add.at(injected, grid.bus.index.get_indexer(grid.dcline[end][is_live]), power)
    return injected


class _Reader:
    """A file and all that it loads share the limits."""

    def __init__(self) -> None:
        self._budget = Budget()
        self._loaded = 0

    def fields(self, path: Path, within: tuple[str, ...] = ()) -> dict[str, Any]:
        """`within` holds the files that are being read, the last of which loads this one."""
        source, within = str(path), (*within, os.path.realpath(path))
        if path.suffix.lower() == ".mat":
            return _find_case(read_variables(read_bytes(path), source), source)
        text = read_text(path, comment="%")
        # A change table names constants that cases do not, so it has to be told apart before it is evaluated.
        if "function chgtab" in text[:200]:
            raise InputError(
                f"{source}: this is a MATPOWER change table, which lists changes to a case. Give the case."
            )
        variables = evaluate(text, source, lambda name: self._load(name, path.parent, within), self._budget)
        return _find_case(variables, source)

    def _load(self, name: str, folder: Path, within: tuple[str, ...]) -> dict[str, Any] | None:
        if (path := _locate(name, folder)) is None:
            return None
        if os.path.realpath(path) in within:
            raise Refusal(f"{path} would load itself. Give this file another name than the case that it starts from")
        self._loaded += 1
        if self._loaded > MAX_LOADED_CASES:
            raise Refusal(f"more than the limit of {MAX_LOADED_CASES} cases are loaded")
        try:
            return to_version_2(self.fields(path, within), str(path))
        except InputError as error:
            raise Refusal(str(error)) from None


def _locate(name: str, folder: Path) -> Path | None:
    """As in loadcase, a .mat file comes before a .m file of the same name. Either hides a standard case."""
    name = name.replace("\\", "/")
    for file in [name] if name.lower().endswith((".m", ".mat")) else [f"{name}.mat", f"{name}.m"]:
        if os.path.isfile(folder / file):
            return folder / file
    return standard_case(name.removesuffix(".m"))


def _find_case(variables: dict[str, Any], source: str) -> dict[str, Any]:
    """Return the case among a file's variables: a struct, or in version 1 the variables themselves."""
    structs = [name for name, value in variables.items() if isinstance(value, dict)]
    cases = ["mpc"] if "mpc" in structs else [name for name in structs if "bus" in variables[name]]
    if len(cases) > 1:
        raise InputError(f"{source}: the file holds several cases ({listed(cases)}). Call the one to read mpc.")
    return variables[cases[0]] if cases else variables
