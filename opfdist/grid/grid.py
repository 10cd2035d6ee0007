"""The grid as pandas tables, in the units that users write: MW, Mvar, degrees and per-unit impedances."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf, nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opfdist.grid.columns import frame_of
from opfdist.grid.study.members import Agreement, Member, Origin

# In a study: whose a row is, and its number in that operator's own case (-1 for what the study adds).
_OWNER = {"operator": "", "own_id": -1}
# Where a row came from: the user's name for it, its table and index in a pandapower net ("" and -1 otherwise), and
# the key by which its file identifies it, such as "101-102-1" for a circuit in a RAW file or an mRID in CGMES.
_ORIGIN = {"name": "", "table": "", "index": -1, "file_id": "", **_OWNER}

# Each table's columns and their defaults. A default's type is the column's type. No limit is ±inf, never NaN or 0.
NAMELESS = "pandapower net"  # what a net without a name is called
COLUMNS: dict[str, dict[str, Any]] = {
    "bus": {
        "in_service": True,
        "is_reference": False,  # its angle is held at va_degree
        "is_internal": False,  # made by a reader (a star point, an open line end); left out of the result tables
        "vm_min_pu": 0.0,
        "vm_max_pu": inf,
        "gs_mw": 0.0,  # shunt: consumed at 1 pu
        "bs_mvar": 0.0,  # shunt: injected at 1 pu
        "switched_shunt": None,  # a Changer
        "shunts": None,  # a tuple of the Shunt devices that gs_mw and bs_mvar include, where the file lists them
        "vm_pu": 1.0,
        "va_degree": 0.0,
        "base_kv": 0.0,
        "area": 1,
        "zone": 1,
        "name": "",
        "file_id": "",
        **_OWNER,
    },
    # Fixed injections, positive when consumed. A MATPOWER case has one for each bus with demand, under its number.
    "load": {
        "bus": 0,
        "in_service": True,
        "p_mw": 0.0,
        "q_mvar": 0.0,
        "is_demand": True,  # False for fixed generation and storage, which a load multiplier leaves alone
        "curtailment_cost": nan,  # where set, fixed generation may be cut at this price for a MWh
        **_ORIGIN,
    },
    # Everything that the OPF dispatches, positive when injected. Costs are in this sign too.
    "gen": {
        "bus": 0,
        "in_service": True,
        "p_min_mw": -inf,
        "p_max_mw": inf,
        "q_min_mvar": -inf,
        "q_max_mvar": inf,
        "cost_p": None,
        "cost_q": None,
        "q_per_p": nan,  # where set, Q = q_per_p·P: a dispatchable load's constant power factor
        # The capability curve: Q lies between the lines through (pc1, qc1) and (pc2, qc2). None where pc1 = pc2.
        "pc1_mw": 0.0,
        "pc2_mw": 0.0,
        "qc1_min_mvar": 0.0,
        "qc1_max_mvar": 0.0,
        "qc2_min_mvar": 0.0,
        "qc2_max_mvar": 0.0,
        "s_max_mva": inf,  # P² + Q² is at most its square
        "cos_phi_min": 0.0,  # the least power factor, for a unit whose P keeps one sign
        "q_curve": None,  # points (P, lowest Q, highest Q), with straight lines between them and level ones beyond
        "sn_mva": inf,  # these two are a net's nameplate data. `inverter_limits` makes them `s_max_mva` and `q_curve`
        "nameplate_curve": None,
        "stay": None,  # a Stay, which makes the row a flexible load
        "curtailment_cost": nan,  # of a MWh less than p_max_mw. Where set, a unit with a fixed P may give less too
        "ramp_mw_per_h": inf,
        "participation": 0.0,  # its weight in the response to an outage, where any unit has one
        "p_mw": 0.0,
        "q_mvar": 0.0,
        "vm_pu": 1.0,
        "sign": 1,  # -1 where the user's table counts consumption as positive; result tables use the user's sign
        **_ORIGIN,
    },
    # An ideal transformer tap·e^{j·shift} at the from bus, then a π section.
    "branch": {
        "from_bus": 0,
        "to_bus": 0,
        "in_service": True,
        "r_pu": 0.0,
        "x_pu": 0.0,
        "r_asym_pu": 0.0,  # the series impedance seen from the to end, less that seen from the from end
        "x_asym_pu": 0.0,
        "g_from_pu": 0.0,  # each end's own shunt; the from end's lies behind the transformer
        "b_from_pu": 0.0,
        "g_to_pu": 0.0,
        "b_to_pu": 0.0,
        "tap": 1.0,
        "shift_degree": 0.0,
        "has_tap": False,  # a transformer that `tap_range` applies to even where its tap is 1
        "tap_changer": None,  # each a Changer
        "phase_shifter": None,
        "rate_from_mva": inf,
        "rate_to_mva": inf,
        "rate_emergency_mva": inf,  # where finite, it takes the place of both after an outage
        "rate_emergency_to_mva": inf,  # where finite, it holds at the to end instead
        "circuits": 1,  # like circuits in parallel that the row stands for, which fail one at a time
        "limits_current": False,  # the rates bound |S| / vm, not |S|
        "angle_min_degree": -inf,  # on va[from] - va[to]
        "angle_max_degree": inf,
        **_ORIGIN,
    },
    # Of the P that is sent, either way, P - loss_mw - loss_share·P arrives. Q is injected at each end. The limits on P
    # and the cost count at the from bus, so a p_min_mw of -100 lets the line run backwards until 100 MW arrive there.
    "dcline": {
        "from_bus": 0,
        "to_bus": 0,
        "in_service": True,
        "p_min_mw": 0.0,
        "p_max_mw": inf,
        "loss_mw": 0.0,
        "loss_share": 0.0,
        "q_from_min_mvar": -inf,
        "q_from_max_mvar": inf,
        "q_to_min_mvar": -inf,
        "q_to_max_mvar": inf,
        "cost_p": None,
        **_ORIGIN,
    },
    # The energy behind a row of `gen`. It matters only over several periods.
    "storage": {
        "gen": 0,
        "e_min_mwh": 0.0,
        "e_max_mwh": inf,
        "e_initial_mwh": nan,
        "e_final_mwh": nan,
        "charge_efficiency": 1.0,
        "discharge_efficiency": 1.0,
        "self_discharge_per_h": 0.0,
    },
}

# A Grid that a program has put together, or a stored one, may lack these.
OPTIONAL_COLUMNS = (
    "participation",
    "rate_emergency_mva",
    "rate_emergency_to_mva",
    "circuits",
    "switched_shunt",
    "shunts",
    "has_tap",
    "tap_changer",
    "phase_shifter",
    "file_id",
    "s_max_mva",
    "cos_phi_min",
    "q_curve",
    "sn_mva",
    "nameplate_curve",
    "stay",
    "curtailment_cost",
)


class Shunt(NamedTuple):
    """One shunt device at a bus, which an outage can take away. Its powers are those at 1 pu."""

    file_id: str
    name: str
    gs_mw: float  # consumed
    bs_mvar: float  # injected
    is_switched: bool = False  # whether the bus's `switched_shunt` moves it


class Mismatch(NamedTuple):
    """The bus that balances worst at the state that a file stores."""

    mva: float  # beyond what the file's rounding explains
    bus: int
    is_large: bool  # whether a solve should warn of it


def make_table(table: str, ids: ArrayLike = (), /, **columns: Any) -> pd.DataFrame:
    """Return one of the grid's tables with these row ids, with defaults in the columns that are not given."""
    defaults = COLUMNS[table]
    if unknown := columns.keys() - defaults.keys():
        raise TypeError(f"the {table} table has no column {sorted(unknown)}")
    index = pd.Index(np.asarray(ids, dtype=np.int64), name=table)
    data = {}
    for column, default in defaults.items():
        data[column] = np.empty(len(index), object if default is None or default == "" else type(default))
        data[column][:] = columns.get(column, default)
    return frame_of(data, index)


def next_ids(table: pd.DataFrame, count: int) -> np.ndarray:
    """Return the ids for rows that are added to a table."""
    return np.arange(count) + 1 + table.index.to_numpy().max(initial=0)


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A power grid. `bus` is indexed by the user's bus numbers, and the other tables by row, from 1.

    An element takes part when it and its buses are in service. docs/formats.md lists the columns.
    """

    name: str
    base_mva: float
    bus: pd.DataFrame
    load: pd.DataFrame
    gen: pd.DataFrame
    branch: pd.DataFrame
    dcline: pd.DataFrame = field(default_factory=lambda: make_table("dcline"))
    storage: pd.DataFrame = field(default_factory=lambda: make_table("storage"))
    # The user's buses that closed switches have fused into a row of `bus`, each with that row's number.
    fused: Mapping[int, int] = field(default_factory=dict)
    # What the reader decided or left out, to be shown with every result.
    notes: tuple[str, ...] = ()
    origin: Origin | None = None
    members: Mapping[str, Member] = field(default_factory=dict)  # of a study, by operator
    agreements: tuple[Agreement, ...] = ()
    is_one_case: bool = False  # whether a study's operators were found in one case, whose numbers they share
    positions: Mapping[int, complex] = field(default_factory=dict)  # x + iy by bus, where known; for the map
    stored_mismatch: Mismatch | None = None  # as the file was read; None if it stores no state

    @property
    def is_study(self) -> bool:
        return bool(len(self.bus) and self.bus["operator"].iat[0])

    @property
    def operators(self) -> list[str]:
        """A study's operators, with that of the transmission grid first. Other grids have none."""
        present = dict.fromkeys(filter(None, pd.unique(self.bus["operator"].to_numpy())))
        return list({name: None for name in self.members if name in present} | present)

    def __repr__(self) -> str:
        return f"<Grid {self.name}: {len(self.bus)} buses, {len(self.branch)} branches, {len(self.gen)} generators>"
