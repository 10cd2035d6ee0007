"""What `runopp` keeps of a net from one call to the next: its conversion, its models and its last optimum.

Nothing is stored in the net, and nothing that is kept refers to it, so the net pickles as before and frees its memory
when it dies. Every call compares the net with what was converted, cell by cell.
"""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import Any

import pandas as pd

from opfdist.applications.prepared import CaseSolver
from opfdist.formats.pandapower.assembly import OPERATING_COLUMNS, Assembly, assemble, reassemble
from opfdist.formats.pandapower.conversion import NetOptions
from opfdist.formats.pandapower.reader import net_name
from opfdist.formats.pandapower.schema import SCHEMA
from opfdist.grid.columns import Content
from opfdist.grid.grid import Grid
from opfdist.methods.registry import MethodChoice
from opfdist.options import Arguments, declarations
from opfdist.report.result import Result

NETS_KEPT = 4  # those that were solved last
_FOR_ONE_RUN = ("warm_start", "resume", "checkpoint", "limit_set")  # options that a further run would pass over


class NetMemory:
    """What is kept of one net."""

    def __init__(self) -> None:
        self._assembly: Assembly | None = None
        self._settings: object = None  # all but the tables that the assembly depends on
        self._contents: dict[Any, Content] = {}
        self._empty: dict[str, pd.DataFrame] = {}  # the result tables, before they are filled
        self._solver: CaseSolver | None = None
        self._options: object = None  # the solver's

    def assemble(self, net: Any, options: NetOptions) -> Assembly:
        """Convert the net. If only powers, their limits or costs were edited, the rest is not converted again."""
        settings = net_name(net), options, [repr(net.get(name)) for name in ("sn_mva", "f_hz", "version")]
        contents = {
            name: Content.of(table, None if name == "bus" else SCHEMA.get(name, ("in_service",)))
            for name, table in net.items()
            if name in SCHEMA or (isinstance(table, pd.DataFrame) and not str(name).startswith(("res_", "_")))
        }
        edits = self._operating_edits(contents) if settings == self._settings else None
        if self._assembly is not None and edits is not None:
            assembly = reassemble(self._assembly, net, edits)
        else:
            assembly, self._empty = assemble(net, net_name(net), options), {}
            assembly = replace(assembly, grid=_without_net(assembly.grid))
        self._assembly, self._settings, self._contents = assembly, settings, contents
        return assembly

    def _operating_edits(self, contents: dict[Any, Content]) -> dict[str, set[str]] | None:
        """Return the edited columns by table, or None if there is any other edit than of `OPERATING_COLUMNS`."""
        if contents.keys() != self._contents.keys():
            return None
        edits = {}
        for table, content in contents.items():
            columns = content.edits_since(self._contents[table])
            if columns is None or not columns.issubset(OPERATING_COLUMNS.get(table, ())):
                return None
            if columns:
                edits[table] = columns
        return edits

    def empty_results(self, net: Any) -> None:
        """Give the net empty result tables, as pandapower does before a solve."""
        from pandapower.results import get_relevant_elements, init_results

        if self._empty:
            net.update({name: table.copy(deep=bool(len(table))) for name, table in self._empty.items()})
            return
        init_results(net, "opf")
        self._empty = {f"res_{table}": net[f"res_{table}"].copy() for table in get_relevant_elements("opf")}

    def solve(self, grid: Grid, method: MethodChoice, arguments: Arguments) -> Result:
        """Solve on the last call's models and from its optimum, if the options are the same. No worker outlives it."""
        options = {name: getattr(arguments, name) for name in declarations(type(arguments)) if name != "net"}
        may_keep = _is_plain(options) and all(options.get(name) is None for name in _FOR_ONE_RUN)
        key = may_keep and (type(arguments), repr(options))
        solver, self._solver = self._solver, None
        if solver is not None and key != self._options:
            solver.engine.close()
            solver = None
        if solver is None:
            own = replace(arguments, **{"net": None, **(_copies(options) if may_keep else {})})
            solver = CaseSolver(grid, method, own, is_edited=True)
        try:
            result = solver.solve(grid)
            if may_keep:
                self._solver, self._options = solver, key
            return result
        finally:
            if self._solver is None or solver.engine.has_workers:
                solver.engine.close()


def _without_net(grid: Grid) -> Grid:
    """Return the grid with no reference to its net, which it would keep alive. A partition may read the bus table."""
    assert grid.origin is not None
    return replace(grid, origin=replace(grid.origin, net={"bus": grid.origin.net["bus"].copy()}))


def _is_plain(value: Any) -> bool:
    """Whether its `repr` shows all of it. A function, a table or a cluster does not, and may also hold the net."""
    if type(value) is dict:
        return all(map(_is_plain, value.items()))
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)


def _copies(options: dict[str, Any]) -> dict[str, Any]:
    return {name: deepcopy(value) for name, value in options.items() if isinstance(value, dict | list | tuple)}


_memories: dict[int, tuple[weakref.ref[Any], NetMemory]] = {}  # by the net's id, with the latest last


@contextmanager
def remembering(net: Any) -> Iterator[NetMemory]:
    """Lend out the net's memory, so that no two threads share it. After an error it is forgotten."""
    key = id(net)
    known, memory = _memories.pop(key, None) or (lambda: None, NetMemory())
    memory = memory if known() is net else NetMemory()
    yield memory
    _memories[key] = weakref.ref(net, lambda _, forget=_memories.pop: forget(key, None)), memory  # type: ignore[misc]
    for oldest in list(_memories)[:-NETS_KEPT]:
        _memories.pop(oldest, None)
