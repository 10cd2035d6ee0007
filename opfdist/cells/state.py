"""From the agents' solutions, which go by Pyomo's names, to each cell's State."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from opfdist.cells.cell import Cell, Key, prefix
from opfdist.grid.network import Network
from opfdist.models.component import State
from opfdist.problem.local import Solution

_KINDS = ("variables", "bound_duals", "duals")


def home(name: str, prefixes: Collection[str]) -> str:
    """Return the longest of the blocks' prefixes that a component's name starts with, or else ""."""
    while name := name.rpartition(".")[0]:
        if f"{name}." in prefixes:
            return f"{name}."
    return ""


def by_block(solution: Solution, prefixes: Iterable[str]) -> dict[str, Solution]:
    """Divide a solution among blocks, under the names that components have there. The rest is under ""."""
    shares = {start: Solution({}, {}, {}) for start in (*prefixes, "")}
    for kind in _KINDS:
        for name, entries in getattr(solution, kind).items():
            start = home(name, shares)
            getattr(shares[start], kind)[name[len(start) :]] = entries
    return shares


def by_cell(solution: Solution, keys: Sequence[Key]) -> list[Solution]:
    prefixes = list(map(prefix, keys))
    shares = by_block(solution, prefixes)
    return [shares[start] for start in prefixes]


def joined(shares: Mapping[str, Solution]) -> Solution:
    """Undo `by_block`."""
    return Solution(
        *(
            {start + name: entries for start, share in shares.items() for name, entries in getattr(share, kind).items()}
            for kind in _KINDS
        )
    )


def gather(cell: Cell, shares: Iterable[tuple[Network, Solution]]) -> State:
    """Return a cell's state, from the solutions of the regions that make up its network."""
    network = cell.network
    wanted = [own for own in cell.quantities.values() if own.element and (own.is_variable or own.price)]
    arrays = {own.price or own.name: np.full(len(network.table(own.element)), own.absent) for own in wanted}
    for region, solution in shares:
        for quantity in wanted:
            entries = (solution.variables if quantity.is_variable else solution.duals).get(quantity.name)
            if entries is None or not len(region.table(quantity.element)):
                continue
            target, count = arrays[quantity.price or quantity.name], len(entries.keys)
            while count and isinstance(entries.keys[count - 1], str):  # auxiliary nodes come last
                count -= 1
            numbers, values = np.array(entries.keys[:count], int), entries.values[:count]
            if quantity.price:
                values = values / (cell.weight * cell.probability)
                if count < region.own_buses:  # a user has switched some balances off
                    target[network.find("bus", region.buses.id[: region.own_buses])] = np.nan
            if quantity.end:  # a region that gathers its own state keeps its copy of what a tie's from side decides
                bus = getattr(region.table(quantity.element), quantity.end)
                is_here = (bus >= 0) & ((bus < region.own_buses) | (region is network))
                numbers, values = numbers[is_here], values[is_here]
            target[network.find(quantity.element, numbers)] = values
    cell.form.complete(network, state := State(**arrays))
    return state


def own_states(cells: Sequence[Cell], solution: Solution) -> dict[Key, State]:
    """Return the states of an agent's cells."""
    shares = by_cell(solution, [cell.key for cell in cells])
    return {cell.key: gather(cell, [(cell.network, share)]) for cell, share in zip(cells, shares, strict=True)}
