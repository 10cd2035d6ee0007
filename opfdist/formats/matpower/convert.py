"""Give MATPOWER's matrices their meaning, as a Grid."""

from collections.abc import Mapping
from math import inf, nan
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError
from opfdist.formats.matpower.columns import BRANCH, BUS_REFERENCES, BUS_TYPES, GEN, GRID_COLUMNS, MATRICES
from opfdist.formats.matpower.costs import read_costs
from opfdist.formats.matpower.limits import MAX_NAME_LENGTH
from opfdist.grid.costs import Polynomial
from opfdist.grid.faults import Faults
from opfdist.grid.grid import Grid, make_table
from opfdist.grid.validate import find_faults
from opfdist.words import listed

# The last column that each matrix must have.
_LAST_NEEDED = {"bus": "VMIN", "gen": "PMIN", "branch": "BR_STATUS", "dcline": "LOSS1"}
_LAST_NEEDED |= {"gencost": "NCOST", "dclinecost": "NCOST"}
# Fields that describe a case or hold the results of an earlier run.
_DESCRIPTIVE = {"version", "baseMVA", "areas", "gentype", "genfuel", "name", "order", "internal", "success", "et"}
_DESCRIPTIVE |= {"iterations", "f", "x", "mu", "om", "var", "nle", "nli", "lin", "qdc", "nlc", "raw", "cost"}
_LEFT_OUT = {
    "user constraints": ("A", "l", "u", "z0", "zl", "zu", "user_constraints"),
    "user costs": ("N", "H", "Cw", "fparm"),
    "reserves": ("reserves",),
    "interface limits": ("if",),
    "soft limits": ("softlims",),
    "callbacks": ("userfcn",),
    "a DC grid": ("dcpol", "dcbus", "dcconv", "dcbranch", "busdc", "convdc", "branchdc"),
    "pandapower's DC grid": ("bus_dc", "branch_dc", "source_dc", "vsc"),
    "compensators": ("svc", "ssc", "tcsc"),
}
# What pandapower's to_mpc and to_ppc write beside the branch matrix, in per unit. An `asym` is what the to end adds.
_BRANCH_EXTRAS = ("branch_g", "branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym")


def to_grid(case: Mapping[str, Any], name: str, source: str) -> Grid:
    """Convert the fields of a MATPOWER struct or a PYPOWER dict. `source` names them in messages."""
    with np.errstate(all="ignore"):  # what is not finite is reported as a fault
        return _Converter(case, source).grid(name)


def to_version_2(case: Mapping[str, Any], source: str) -> dict[str, Any]:
    """Return a case as MATPOWER's loadcase does, so that statements may go on to set the columns of version 2."""
    return _Converter(case, source).version_2()


class _Converter:
    def __init__(self, case: Mapping[str, Any], source: str) -> None:
        if missing := [field for field in ("baseMVA", "bus", "gen", "branch") if field not in case]:
            raise InputError(f"{source}: this is not a MATPOWER case, because it has no {', '.join(missing)}.")
        self._case = case
        self._faults = Faults(source)
        self._notes: list[str] = []
        self._matrices = {table: self._matrix(table) for table in MATRICES}
        self._base_mva = self._number("baseMVA")
        self._is_version_1 = self._settle_version()
        self._faults.raise_any()

    def grid(self, name: str) -> Grid:
        bus = self._bus()
        tables = (bus, self._load(bus.index), self._gen(), self._branch(), self._dcline())
        self._note_unread_fields()
        grid = Grid(name, self._base_mva, *tables, notes=tuple(self._notes))
        find_faults(grid, self._faults)
        self._faults.raise_any()
        return grid

    def version_2(self) -> dict[str, Any]:
        if not self._is_version_1:
            return dict(self._case)
        gen, branch = self._matrices["gen"], self._matrices["branch"]
        if branch.shape[1] < BRANCH["ANGMAX"]:
            branch = np.hstack([branch, np.tile([-360.0, 360.0], (len(branch), 1))])
        gen = np.pad(gen, ((0, 0), (0, GEN["APF"] - gen.shape[1])))
        return {**self._case, "version": "2", "gen": gen, "branch": branch}

    def _number(self, field: str) -> float:
        try:
            return float(np.asarray(self._case[field]).item())
        except (TypeError, ValueError):
            self._faults.add(f"{field} is not a single number")
            return nan

    def _matrix(self, table: str) -> np.ndarray:
        columns, last = MATRICES[table], _LAST_NEEDED[table]
        empty = np.empty((0, columns[last]))
        if self._case.get(table) is None:
            return empty
        try:
            matrix = np.atleast_2d(np.real_if_close(self._case[table])).astype(float, casting="same_kind", copy=False)
        except (TypeError, ValueError):
            matrix = None
        if matrix is None or matrix.ndim != 2:
            self._faults.add(f"{table} is not a matrix of real numbers")
            return empty
        if matrix.size and matrix.shape[1] < columns[last]:
            self._faults.add(f"{table} has {matrix.shape[1]} columns, but needs {columns[last]}, up to {last}")
        return matrix if matrix.size else empty

    def _settle_version(self) -> bool:
        """Say whether it is version 1, and drop the results that it keeps where version 2 has further limits."""
        gen, branch = self._matrices["gen"], self._matrices["branch"]
        is_narrow = gen.shape[1] < GEN["APF"]
        version = self._number("version") if "version" in self._case else 1 if is_narrow else 2
        if version == 1 and is_narrow:
            self._matrices["gen"] = gen[:, : GEN["PMIN"]]
            if branch.shape[1] != BRANCH["ANGMAX"]:  # only version 2 has this width
                self._matrices["branch"] = branch[:, : BRANCH["BR_STATUS"]]
            return True
        if version == 1 and branch.shape[1] == BRANCH["BR_STATUS"] + 4:  # with the flows, only version 1 has this width
            self._faults.add("gen has the columns of version 2, but branch has those of version 1 with its results")
        elif version == 1:
            self._notes.append("The case says version 1, but has the columns of version 2, and is read as that.")
        elif version != 2 and not np.isnan(version):
            self._faults.add(f"version is {version:g}, but only versions 1 and 2 are known")
        return False

    def _columns(self, table: str) -> dict[str, np.ndarray]:
        """Return a matrix's columns by name, with zeros for optional ones that it lacks."""
        matrix = self._matrices[table]
        return {
            name: matrix[:, number - 1] if number <= matrix.shape[1] else np.zeros(len(matrix))
            for name, number in MATRICES[table].items()
        }

    def _whole(self, table: str, column: str) -> np.ndarray:
        values = self._matrices[table][:, MATRICES[table][column] - 1]
        wrong = ~((values == np.floor(values)) & (np.abs(values) <= 2**53))
        self._faults.rows(table, wrong, f"{column} is {{}}, but must be a whole number", values)
        return np.where(wrong, -1, values).astype(np.int64)

    def _is_on(self, table: str, status: np.ndarray) -> np.ndarray:
        self._faults.rows(table, np.isnan(status), "the status is NaN")
        return status > 0

    def _rows(self, table: str) -> np.ndarray:
        return np.arange(1, len(self._matrices[table]) + 1)

    def _names(self, table: str) -> Any:
        field, count = f"{table}_name", len(self._matrices[table])
        names = self._case.get(field, ())
        if isinstance(names, np.ndarray):
            names = (names[:, 0] if names.ndim == 2 and len(names) == count and names.size else names.ravel()).tolist()
        elif not isinstance(names, list | tuple):
            names = [names] if isinstance(names, str) else []
        if any(isinstance(name, np.ndarray | dict) for name in names):
            self._notes.append(f"{field} is left out, because it holds more than texts and numbers.")
        elif len(names) == count:
            return [f"{name:.15g}" if isinstance(name, float) else str(name)[:MAX_NAME_LENGTH] for name in names]
        elif names:
            self._notes.append(f"{field} is left out, because it has {len(names)} names for {count} rows.")
        return ""

    def _table(self, table: str, ids: np.ndarray, **converted: Any) -> pd.DataFrame:
        given = self._columns(table)
        copied = {column: given[name] for name, column in GRID_COLUMNS[table].items()}
        copied |= {column: self._whole(table, name) for name, column in BUS_REFERENCES.items() if name in given}
        return make_table(table, ids, name=self._names(table), file_id=_as_text(ids), **copied, **converted)

    def _bus(self) -> pd.DataFrame:
        bus = self._columns("bus")
        kind = bus["BUS_TYPE"]
        self._faults.rows("bus", ~np.isin(kind, [0, *BUS_TYPES.values()]), "BUS_TYPE is {}, not 1, 2, 3 or 4", kind)
        if (untyped := bus["BUS_I"][kind == 0]).size:  # the IEEE common format's number for a load bus
            self._notes.append(f"These buses have BUS_TYPE 0, and are read as load buses: {listed(untyped)}.")
        return self._table(
            "bus",
            self._whole("bus", "BUS_I"),
            in_service=kind != BUS_TYPES["NONE"],
            is_reference=kind == BUS_TYPES["REF"],
            area=self._whole("bus", "BUS_AREA"),
            zone=self._whole("bus", "ZONE"),
        )

    def _load(self, numbers: pd.Index) -> pd.DataFrame:
        bus = self._columns("bus")
        kept = ((bus["PD"] != 0) | (bus["QD"] != 0)) & ~numbers.duplicated()  # a repeat is the bus table's fault
        powers = {"p_mw": bus["PD"][kept], "q_mvar": bus["QD"][kept]}
        return make_table("load", numbers[kept], bus=numbers[kept], file_id=_as_text(numbers[kept]), **powers)

    def _gen(self) -> pd.DataFrame:
        gen = self._columns("gen")
        in_service = self._is_on("gen", gen["GEN_STATUS"])
        cost_p, cost_q = self._gen_costs(in_service)
        ramps = [2 * gen["RAMP_30"], 6 * gen["RAMP_10"], 60 * gen["RAMP_AGC"]]
        return self._table(
            "gen",
            self._rows("gen"),
            in_service=in_service,
            cost_p=cost_p,
            cost_q=cost_q,
            q_per_p=self._power_factors(gen, in_service),
            ramp_mw_per_h=np.select([ramp > 0 for ramp in ramps], ramps, inf),
            participation=np.nan_to_num(gen["APF"], posinf=0.0, neginf=0.0),
        )

    def _power_factors(self, gen: dict[str, np.ndarray], in_service: np.ndarray) -> np.ndarray:
        """Return Q/P of the dispatchable loads: their one reactive limit that is not 0, over PMIN."""
        is_load = (gen["PMIN"] < 0) & (gen["PMAX"] == 0)
        has_min, has_max = gen["QMIN"] != 0, gen["QMAX"] != 0
        if (free := self._rows("gen")[is_load & has_min & has_max & in_service]).size:
            self._notes.append(
                "These gen rows have PMIN < 0 = PMAX, like dispatchable loads, but neither QMIN nor QMAX is 0, "
                f"so their power factor is free: {listed(free)}."
            )
        return np.where(is_load & (has_min != has_max), (gen["QMIN"] + gen["QMAX"]) / gen["PMIN"], nan)

    def _gen_costs(self, in_service: np.ndarray) -> tuple[Any, Any]:
        matrix, count = self._matrices["gencost"], len(in_service)
        if not len(matrix):
            self._notes.append("The case has no costs, so generation is minimised: each MW costs 1.")
            return Polynomial((0.0, 1.0)), None
        if len(matrix) not in (count, 2 * count):
            self._faults.add(
                f"gencost has {len(matrix)} rows, but {count} generators need {count}, or {2 * count} with costs of Q"
            )
            return None, None
        costs = read_costs("gencost", matrix, np.resize(in_service, len(matrix)), self._faults)
        return costs[:count], costs[count:] if len(costs) > count else None

    def _branch(self) -> pd.DataFrame:
        branch = self._columns("branch")
        status, low, high = branch["BR_STATUS"], branch["ANGMIN"], branch["ANGMAX"]
        # MATPOWER multiplies the admittance by the status, so any other value would be misread one way or the other.
        self._faults.rows("branch", (status != 0) & (status != 1), "BR_STATUS is {}, not 0 or 1", status)
        if (loops := self._rows("branch")[(branch["F_BUS"] == branch["T_BUS"]) & (status == 1)]).size:
            self._notes.append(f"These branch rows start and end at the same bus: {listed(loops)}.")
        rate = np.where((branch["RATE_A"] == 0) | (branch["RATE_A"] >= 1e10), inf, branch["RATE_A"])
        no_angle_limit = (low == 0) & (high == 0)
        g, r_asym, x_asym, g_asym, b_asym = map(self._branch_extra, _BRANCH_EXTRAS)
        return self._table(
            "branch",
            self._rows("branch"),
            in_service=status == 1,
            r_asym_pu=r_asym,
            x_asym_pu=x_asym,
            g_from_pu=g / 2,
            b_from_pu=branch["BR_B"] / 2,
            g_to_pu=(g + g_asym) / 2,
            b_to_pu=(branch["BR_B"] + b_asym) / 2,
            tap=np.where(branch["TAP"] == 0, 1.0, branch["TAP"]),
            has_tap=branch["TAP"] != 0,
            rate_from_mva=rate,
            rate_to_mva=rate,
            rate_emergency_mva=np.where((branch["RATE_C"] > 0) & (branch["RATE_C"] < 1e10), branch["RATE_C"], inf),
            angle_min_degree=np.where(no_angle_limit | (low <= -360), -inf, low),
            angle_max_degree=np.where(no_angle_limit | (high >= 360), inf, high),
        )

    def _branch_extra(self, field: str) -> np.ndarray:
        """pandapower drops the branches out of service from the matrix only. `internal.branch_is` marks the others."""
        count = len(self._matrices["branch"])
        if _is_empty(self._case.get(field)):
            return np.zeros(count)
        try:
            values = np.real_if_close(self._case[field]).astype(float, casting="same_kind").ravel()
        except (TypeError, ValueError):
            self._faults.add(f"{field} is not a list of real numbers")
            return np.zeros(count)
        internal = self._case.get("internal")
        kept = internal.get("branch_is") if isinstance(internal, Mapping) else None
        if isinstance(kept, np.ndarray) and kept.dtype != object and kept.size == values.size:
            values = values[kept.ravel() != 0]
        if len(values) != count:
            self._faults.add(f"{field} has values for {len(values)} branches, but branch has {count} rows")
            return np.zeros(count)
        return values

    def _dcline(self) -> pd.DataFrame:
        line, cost_rows = self._columns("dcline"), self._matrices["dclinecost"]
        in_service, costs = self._is_on("dcline", line["BR_STATUS"]), None
        if len(cost_rows) == len(in_service):
            costs = read_costs("dclinecost", cost_rows, in_service, self._faults)
        elif len(cost_rows):
            self._faults.add(f"dclinecost has {len(cost_rows)} rows, but dcline has {len(in_service)}")
        if in_service.any():
            self._notes.append(
                "The DC lines are modelled. MATPOWER ignores them unless toggle_dcline switches them on."
            )
        # MATPOWER's negative limit is on what enters at the to end. The Grid's is on what then arrives at the from end.
        p_min, p_max = (
            np.where(limit < 0, limit * (1 - line["LOSS1"]) + line["LOSS0"], limit)
            for limit in (line["PMIN"], line["PMAX"])
        )
        return self._table(
            "dcline",
            self._rows("dcline"),
            in_service=in_service,
            p_min_mw=p_min,
            p_max_mw=p_max,
            cost_p=costs,
        )

    def _note_unread_fields(self) -> None:
        read = {*_DESCRIPTIVE, *_BRANCH_EXTRAS, *MATRICES, *(f"{table}_name" for table in MATRICES)}
        unread = [field for field, value in self._case.items() if field not in read and not _is_empty(value)]
        for what, fields in _LEFT_OUT.items():
            if found := [field for field in fields if field in unread]:
                self._notes.append(f"The case has {what} ({listed(found)}), which the model leaves out.")
                unread = [field for field in unread if field not in found]
        if unread:
            self._notes.append(f"These fields of the case are not known and are left out: {listed(unread)}.")


def _as_text(numbers: Any) -> list[str]:
    """A case file identifies a bus and its load by the bus's number, and all else by its row."""
    return list(map(str, np.asarray(numbers).tolist()))


def _is_empty(value: Any) -> bool:
    return value is None or isinstance(value, np.ndarray) and value.size == 0
