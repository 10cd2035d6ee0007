"""Grids from pandapower nets: in memory, in .json and .xlsx files, and by name."""

import inspect
import logging
import random
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from opfdist.errors import InputError, import_extra, suggest
from opfdist.formats.pandapower import excel_file, json_file
from opfdist.formats.pandapower.assembly import assemble
from opfdist.formats.pandapower.conversion import NetOptions
from opfdist.formats.pandapower.stored_results import checked_grid
from opfdist.formats.text import read_bytes, read_text
from opfdist.grid.grid import NAMELESS, Grid

_WHERE_NAMED = {
    "pandapower": "The names are those of the functions in pandapower.networks.",
    "simbench": "simbench.collect_all_simbench_codes() lists the codes.",
}


def is_net(obj: object) -> bool:
    """Return whether this is a pandapower net, without importing pandapower."""
    return any(kind.__name__ == "pandapowerNet" for kind in type(obj).__mro__)


def read_net(net: Any, name: str = "") -> Grid:
    """Return the grid of a net, which stays untouched. `name` defaults to the net's own."""
    return checked_grid(net, assemble(net, name or net_name(net), NetOptions()))


def net_name(net: Any) -> str:
    """Return what messages call a net in memory."""
    name = net.get("name")
    return name if isinstance(name, str) and name else NAMELESS


def read_file(path: Path) -> Grid:
    """Return the grid in a file that pandapower's to_json or to_excel wrote. Nothing in the file is run."""
    if path.suffix.lower() == ".json":
        net = json_file.parse_net(read_text(path), str(path))
    else:
        net = excel_file.parse_net(read_bytes(path), str(path))
    return checked_grid(net, assemble(net, path.stem, NetOptions(), source=str(path)))


def read_named(name: str) -> Grid:
    """Return the grid of `pandapower:NAME` or `simbench:CODE`."""
    return read_net(named_net(name), name)


def named_net(name: str) -> Any:
    """Return a fresh net for `pandapower:NAME` or `simbench:CODE`, in any letter case."""
    library, _, key = (part.strip() for part in name.partition(":"))
    with _quietly():
        match library.lower():
            case "pandapower":
                builders = _builders()
                return _build(builders[_spelling(key, list(builders), "pandapower")])
            case "simbench":
                simbench = import_extra("simbench", "simbench", name)
                return simbench.get_simbench_net(_spelling(key, simbench.collect_all_simbench_codes(), "simbench"))
    raise InputError(f"{name}: the name must start with pandapower: or simbench:.")


@contextmanager
def _quietly() -> Iterator[None]:
    """While they build a net, the libraries remark on pandas and numba, which is nothing that a user can act on."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def _builders() -> dict[str, Callable[[], Any]]:
    """Return the functions of pandapower.networks that build a net without arguments."""
    from pandapower import networks

    return {
        name: function
        for name, function in inspect.getmembers(networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks.")
        and not name.startswith("_")
        and all(
            parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
            for parameter in inspect.signature(function).parameters.values()
        )
    }


def _build(builder: Callable[[], Any]) -> Any:
    """Some builders draw cable types from `random`. A fixed seed makes a name mean one net."""
    state = random.getstate()
    random.seed(0)
    try:
        return builder()
    finally:
        random.setstate(state)


def _spelling(key: str, known: list[str], library: str) -> str:
    for candidate in known:
        if key.lower() in (candidate.lower(), candidate.lower().removeprefix("create_")):
            return candidate
    raise InputError(f"{library}:{key}: {library} has no such net.{suggest(key, known)} {_WHERE_NAMED[library]}")
