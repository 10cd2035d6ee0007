"""Read a MATPOWER case from a .m or .mat file."""

from pathlib import Path
from typing import Any

from opfdist.errors import InputError
from opfdist.files.text import read_bytes, read_text
from opfdist.grid.grid import Grid
from opfdist.grid.matpower.convert import to_grid
from opfdist.grid.matpower.evaluator import evaluate
from opfdist.grid.matpower.matfile import read_variables
from opfdist.words import listed


def read_case(path: Path) -> Grid:
    """Return the grid in a case file."""
    source = str(path)
    if path.suffix.lower() == ".mat":
        return to_grid(_find_case(read_variables(read_bytes(path), source), source), path.stem, source)
    text = read_text(path, comment="%")
    # A change table names constants that cases do not, so it has to be told apart before it is evaluated.
    if "function chgtab" in text[:200]:
        raise InputError(f"{source}: this is a MATPOWER change table, which lists changes to a case. Give the case.")
    return to_grid(_find_case(evaluate(text, source), source), path.stem, source)


def _find_case(variables: dict[str, Any], source: str) -> dict[str, Any]:
    """Return the case among a file's variables: a struct, or in version 1 the variables themselves."""
    structs = [name for name, value in variables.items() if isinstance(value, dict)]
    cases = ["mpc"] if "mpc" in structs else [name for name in structs if "bus" in variables[name]]
    if len(cases) > 1:
        raise InputError(f"{source}: the file holds several cases ({listed(cases)}). Call the one to read mpc.")
    return variables[cases[0]] if cases else variables
