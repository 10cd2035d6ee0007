"""A RAW file's buses, and the parts into which the open breakers of its substations split them."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.formats.psse.records import Records, unquoted
from opfdist.formats.psse.sections import Case
from opfdist.grid.grid import make_table, next_ids
from opfdist.grid.islands import components
from opfdist.words import listed

BASE_MVA = 100.0  # of the Grid, whatever the file's own
LOAD_BUS, SWING_BUS, ISOLATED_BUS = 1, 3, 4  # values of IDE
USUAL_BAND = (0.9, 1.1)
_HIGHEST_PU = 2.0  # a voltage above this is in kV or in percent


class Terminal(NamedTuple):
    """How a substation's data name one end of a piece of equipment."""

    bus: int
    kind: str  # PSS/E's letter, such as M for a machine. Lines and two-winding transformers are both B
    others: tuple[int, ...]  # a branch's other buses, in rising order
    id: str


class Buses:
    """The Grid's bus table while it is being made, and where each piece of equipment connects."""

    def __init__(self, case: Case) -> None:
        self._case, records = case, case["bus"]
        numbers = records.integers("ibus", None, range(1, 10**9))
        records.refuse(pd.Index(numbers).duplicated(), "", "an earlier bus has the number {}", numbers)
        kv, types = records.numbers("baskv"), records.integers("ide", LOAD_BUS)
        records.refuse(kv < 0, "baskv", "is {}, but must be 0 or more", kv)
        records.refuse((types == 0) | (np.abs(types) > 4), "ide", "is {}, but must be from 1 to 4", types)
        self.types = pd.Series(np.abs(types), numbers)  # old versions mark a unit at its limit by a sign
        self.names = pd.Series(records.texts("name"), numbers, object)
        low, high = records.numbers("nvlo", USUAL_BAND[0]), records.numbers("nvhi", USUAL_BAND[1])
        has_band = (low >= 0) & (low < high)
        records.refuse(has_band & (low > _HIGHEST_PU), "nvlo", "is {}, but must be in per unit", low)
        vm, va = records.numbers("vm", 1.0), records.numbers("va")
        if len(odd := numbers[vm > _HIGHEST_PU]):
            case.notes.append(f"These buses' stored voltage is not in per unit, and is not used: {listed(odd)}.")
            vm[vm > _HIGHEST_PU] = 0.0
        self.stored = pd.Series(np.where(vm > 0, vm * np.exp(1j * np.radians(va)), np.nan), numbers)
        self.table = make_table(
            "bus",
            numbers,
            in_service=self.types != ISOLATED_BUS,
            is_reference=self.types == SWING_BUS,
            vm_min_pu=np.where(has_band, low, np.nan),
            vm_max_pu=np.where(has_band, high, np.nan),
            vm_pu=np.where(vm > 0, vm, 1.0),
            va_degree=va,
            base_kv=kv,
            area=records.integers("area", 1),
            zone=records.integers("zone", 1),
            name=[name or f"B{number}" for number, name in self.names.items()],
            file_id=list(map(str, numbers.tolist())),
        ).sort_index()
        self._moved: dict[Terminal, int] = {}  # terminals on a part that has a number of its own
        self._unmatched: dict[Terminal, int] = {}  # those of them that no equipment has claimed, with their rows
        self.switch_ends = np.empty((2, 0), np.int64)  # the Grid's buses at both ends of each substation switch
        if len(case["subnode"]) or len(case["subswd"]) or len(case["subterm"]):
            self._split()

    def numbers(self, records: Records, name: str, where: Array | bool = True) -> Array:
        """Return the file's bus numbers in a field. A minus sign only marks the metered end."""
        numbers = np.abs(records.integers(name, None if where is True else 0))
        is_unknown = self.types.index.get_indexer(numbers) < 0
        records.refuse(is_unknown & where, name, "is {}, and there is no such bus", numbers)
        return numbers

    def at(self, numbers: Array, kind: str, ids: list[str], *others: Array) -> Array:
        """Return the Grid's bus of each terminal. It differs from the file's where a substation splits that bus."""
        if not self._moved:
            return numbers
        found = numbers.copy()
        for row, (bus, own_id, *far) in enumerate(zip(numbers.tolist(), ids, *others, strict=True)):
            terminal = Terminal(bus, kind, tuple(sorted(map(int, far))), own_id.upper())
            found[row] = self._moved.get(terminal, bus)
            self._unmatched.pop(terminal, None)
        return found

    def column(self, name: str, numbers: Array) -> Array:
        return self.table[name].to_numpy()[self.table.index.get_indexer(numbers)]

    def add(self, beside: Array, **columns: object) -> Array:
        """Add buses that are like these but for `columns`, and return their numbers."""
        numbers = next_ids(self.table, len(beside))
        if len(numbers):
            like = {name: self.column(name, beside) for name in ("base_kv", "area", "zone", "va_degree")}
            self.table = pd.concat([self.table, make_table("bus", numbers, **like | columns)])
        return numbers

    def require_terminals_matched(self) -> None:
        """A terminal that names no equipment would leave the real one on the wrong side of an open breaker."""
        records = self._case["subterm"]
        rows = [row for terminal, row in self._unmatched.items() if terminal.kind not in "IN"]  # those are left out
        records.refuse(np.isin(np.arange(len(records)), rows), "", "the terminal names no equipment of the file")

    def complete_limits(self, targets: pd.Series) -> None:
        """Start from the voltage set-points. A bus without limits gets the usual band, widened to its set-point."""
        table, (low, high) = self.table, USUAL_BAND
        target = targets[(targets > 0) & ~targets.index.duplicated()].reindex(table.index)
        if len(lacking := table.index[table["vm_min_pu"].isna() & table["in_service"]]):
            band = f"{low:g} to {high:g} pu, widened to any set-point"
            self._case.notes.append(f"These buses lack a voltage limit, and get {band}: {listed(lacking)}.")
        self.table = table.assign(
            vm_min_pu=table["vm_min_pu"].fillna(np.fmin(low, target)),
            vm_max_pu=table["vm_max_pu"].fillna(np.fmax(high, target)),
            vm_pu=target.fillna(table["vm_pu"]),
        )

    def _split(self) -> None:
        """Join the nodes of each bus across its closed switches. Each further part with equipment becomes a bus."""
        nodes, switches, terminals = (self._case[name] for name in ("subnode", "subswd", "subterm"))
        bus, is_live, number = self.numbers(nodes, "ibus"), nodes.is_on(), nodes.integers("inode", None)
        keys = pd.Index(nodes.integers("isub", None) * 2**32 + number)
        nodes.refuse(keys.duplicated(), "", "an earlier node of the substation has the number {}", number)

        def node_rows(records: Records, name: str) -> Array:
            own = records.integers(name, None)
            rows = keys.get_indexer(records.integers("isub", None) * 2**32 + own)
            records.refuse(rows < 0, name, "is {}, and the substation has no such node", own)
            return rows

        near, far, held = node_rows(switches, "inode"), node_rows(switches, "jnode"), node_rows(terminals, "inode")
        is_closed = is_switch_closed(switches) & is_live[near] & is_live[far]
        is_inner = is_closed & (bus[near] == bus[far])
        part = components(len(nodes), near[is_inner], far[is_inner])
        coupled = np.concatenate([near, far])[np.tile(is_closed & ~is_inner, 2)]
        used = np.flatnonzero(np.isin(part, part[np.concatenate([held, coupled])]))
        used = used[np.lexsort((number[used], ~is_live[used], bus[used]))]
        firsts = used[~pd.Index(part[used]).duplicated()]  # the lowest node of each part
        further = firsts[pd.Index(bus[firsts]).duplicated() | ~is_live[firsts]]
        like = {name: self.column(name, bus[further]) for name in ("vm_min_pu", "vm_max_pu", "vm_pu", "file_id")}
        names = [
            f"{name}, node {n}" for name, n in zip(self.column("name", bus[further]), number[further], strict=True)
        ]
        in_service = self.column("in_service", bus[further]) & is_live[further]
        of_part = bus.copy()
        of_part[part[further]] = added = self.add(bus[further], name=names, in_service=in_service, **like)
        of_node = of_part[part]
        self.switch_ends = np.array([of_node[near], np.where(is_closed, of_node[far], of_node[near])])
        if len(added):
            pairs = [f"{new} from {old}" for new, old in zip(added, bus[further], strict=True)]
            self._case.notes.append(f"Open switches in substations split off these buses: {listed(pairs)}.")
        if (is_inner & (switches.numbers("rate1") > 0)).any():
            self._case.notes.append("The ratings of switches within one bus of a substation are left out.")
        given = self.numbers(terminals, "ibus")
        terminals.refuse(given != bus[held], "ibus", "is {}, but its node belongs to bus {}", given, bus[held])
        self._place(terminals, given, of_node[held])

    def _place(self, terminals: Records, given: Array, found: Array) -> None:
        kinds = [kind.upper().replace("2", "B") for kind in terminals.texts("type")]
        is_known = np.isin(kinds, list("LFMB3SIDVNA"))
        terminals.refuse(~is_known, "type", "is {}, which is no kind of equipment", terminals.fields("type"))
        others = np.abs([terminals.integers("jbus"), terminals.integers("kbus")]).T.tolist()
        ids = terminals.texts("eqid", "1")
        for row in np.flatnonzero(given != found).tolist():
            own_id = "1" if kinds[row] == "S" and self._case.version < 35 else ids[row].upper()
            terminal = Terminal(int(given[row]), kinds[row], tuple(sorted(filter(None, others[row]))), own_id)
            self._moved[terminal], self._unmatched[terminal] = int(found[row]), row


def is_switch_closed(switches: Records) -> Array:
    """The status 2 is stuck closed."""
    return switches.integers("stat", 1, range(3)) > 0


def joined(*parts: Array | list[str]) -> list[str]:
    """Return keys such as "101-102-1" from their parts."""
    columns = [part if isinstance(part, list) else part.tolist() for part in parts]
    return ["-".join(map(str, row)) for row in zip(*columns, strict=True)]


def name_ids(case: Case, records: Records, name: str) -> list[str]:
    """Return the ids as they stand in elements' names, where they keep their blanks in every version but 34."""
    if case.version == 34:
        return records.texts(name, "1")
    return [unquoted(field) or "1" for field in records.fields(name)]


def own_names(names: list[str], fallbacks: list[str]) -> list[str]:
    """An element goes by its name, unless it has none or shares it."""
    counts = Counter(names)
    return [name if name and counts[name] == 1 else other for name, other in zip(names, fallbacks, strict=True)]
