"""Read a MATPOWER case from a .m or .mat file, and the cases that it loads."""

import os
from pathlib import Path
from typing import Any

from opfdist.errors import InputError
from opfdist.formats.matpower.convert import to_grid, to_version_2
from opfdist.formats.matpower.evaluator import evaluate
from opfdist.formats.matpower.limits import MAX_LOADED_CASES, Budget, Refusal
from opfdist.formats.matpower.matfile import read_variables
from opfdist.formats.names import standard_case
from opfdist.formats.text import read_bytes, read_text
from opfdist.grid.grid import Grid
from opfdist.words import listed


def read_case(path: Path) -> Grid:
    """Return the grid in a case file."""
    return to_grid(_Reader().fields(path), path.stem, str(path))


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
