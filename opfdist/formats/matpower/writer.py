"""Writes a Grid as a MATPOWER case of plain numbers, and says what MATPOWER's matrices cannot hold."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError
from opfdist.formats.atomic import write_text
from opfdist.formats.matpower.columns import BUS_REFERENCES, BUS_TYPES, GRID_COLUMNS, MATRICES
from opfdist.formats.matpower.costs import cost_matrix
from opfdist.grid.grid import Grid
from opfdist.grid.islands import takes_part
from opfdist.grid.validate import validate
from opfdist.words import listed

_CONTROL = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]")

_NEARLY_ZERO = 1e-9  # stands for a limit of 0 where MATPOWER gives 0 another meaning
_WIDE_VM_MAX = 2.0
_LARGE_SHIFT = 90.0  # degrees


def write_case(grid: Grid, path: str | Path) -> list[str]:
    """Write a version 2 .m file, and return a warning for each thing that the format cannot hold."""
    path = Path(path)
    if path.suffix != ".m":
        raise InputError(f"{path}: the name of a MATPOWER case file must end in .m.")
    validate(grid)
    matrices, warnings = to_matrices(grid)
    function = re.sub(r"^(?![A-Za-z])", "case_", re.sub(r"[^A-Za-z0-9_]", "_", path.stem))[:63]
    comments = [f"{grid.name}, written by opfdist.", *grid.notes, *warnings]
    lines = [f"function mpc = {function}", *(f"% {_one_line(comment)}" for comment in comments), ""]
    lines += ["mpc.version = '2';", f"mpc.baseMVA = {_number(float(grid.base_mva))};"]
    for field, matrix in matrices.items():
        heading = "\t".join(["%", *list(MATRICES[field])[: matrix.shape[1]]])
        lines += ["", heading, f"mpc.{field} = [", *_rows(matrix), "];"]
    for table in ("bus", "gen", "branch", "dcline"):
        names = getattr(grid, table)["name"].fillna("").astype(str)
        if (names != "").any():
            quoted = (_one_line(name).replace("'", "''") for name in names)
            lines += ["", f"mpc.{table}_name = {{", *(f"\t'{name}';" for name in quoted), "};"]
    write_text(path, "\n".join(lines) + "\n")
    if function != path.stem:
        warnings.append(f"MATLAB cannot call a file named {path.name}. Rename it to {function}.m for MATPOWER.")
    return warnings


def _one_line(text: str) -> str:
    """Replace line breaks, after which the rest of a name or a comment would run as code."""
    return _CONTROL.sub(" ", text)


def _number(value: float) -> str:
    """Return the shortest text that reads back as the same number."""
    return repr(value + 0.0).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")


def _rows(matrix: np.ndarray) -> list[str]:
    codes, distinct = pd.factorize(matrix.ravel(), use_na_sentinel=False)
    texts = np.array([_number(value) for value in distinct.tolist()], dtype=object)
    return ["\t" + "\t".join(row) + ";" for row in texts[codes].reshape(matrix.shape).tolist()]


def to_matrices(grid: Grid) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the case's matrices by field, and a warning for each thing that they change or leave out."""
    exporter = _Exporter(grid)
    with np.errstate(all="ignore"):  # elements out of service may hold any value
        matrices = {"bus": exporter.bus(), "gen": exporter.gen(), "branch": exporter.branch()}
        gen, dcline = grid.gen, grid.dcline
        matrices["gencost"] = cost_matrix([*gen["cost_p"], *(gen["cost_q"] if gen["cost_q"].notna().any() else [])])
        if len(dcline):
            matrices["dcline"] = exporter.dcline()
    if dcline["cost_p"].notna().any():
        matrices["dclinecost"] = cost_matrix(list(dcline["cost_p"]))
    return matrices, exporter.warnings


class _Exporter:
    def __init__(self, grid: Grid) -> None:
        self.warnings: list[str] = []
        self._grid = grid
        self._numbers = grid.bus.index.to_numpy().copy()
        if (unusable := self._numbers < 1).any():
            old = self._numbers[unusable]
            self._numbers[unusable] = max(self._numbers.max(), 0) + 1 + np.arange(len(old))
            changes = listed([f"{before} is {now}" for before, now in zip(old, self._numbers[unusable], strict=True)])
            self.warnings.append(f"MATPOWER numbers buses from 1, so in the file bus {changes}.")
        if grid.fused:
            merged = listed([f"{bus} into {row}" for bus, row in grid.fused.items()])
            self.warnings.append(f"Closed switches merge these buses: {merged}.")
        self._warn("bus", grid.bus["is_internal"], "Star points and open line ends become ordinary buses")
        self._warn("gen", grid.gen.index.isin(grid.storage["gen"]), "Storage loses its energy limits")
        self._warn("gen", grid.gen["stay"].notna(), "Flexible loads lose their times and their energy")
        for table in ("gen", "load"):
            self._warn(table, getattr(grid, table)["curtailment_cost"].notna(), "Prices of curtailment are left out")
        has_inverter = np.isfinite(grid.gen["s_max_mva"]) | (grid.gen["cos_phi_min"] > 0) | grid.gen["q_curve"].notna()
        self._warn("gen", has_inverter, "Limits on apparent power and power factor, and q_curve, are left out")
        agreed = [branch for agreement in grid.agreements for branch in agreement.branches]
        self._warn("branch", grid.branch.index.isin(agreed), "Agreed limits on P and Q are left out")

    def _warn(self, table: str, affected: Any, what: str) -> None:
        if (rows := np.flatnonzero(np.asarray(affected) & takes_part(self._grid, table))).size:
            ids = {"bus": self._numbers, "load": self._grid.load.index}.get(table)
            where = f"{table} row {listed(rows + 1)}" if ids is None else f"{table} {listed(ids[rows])}"
            self.warnings.append(f"{what} ({where}).")

    def _matrix(self, table: str, last: str, **converted: Any) -> np.ndarray:
        """Return a matrix up to the column `last`. A converted column takes the place of the Grid's own."""
        rows, layout = getattr(self._grid, table), MATRICES[table]
        matrix = np.zeros((len(rows), layout[last]))
        for name, values in ({name: rows[column] for name, column in GRID_COLUMNS[table].items()} | converted).items():
            matrix[:, layout[name] - 1] = values
        for name in BUS_REFERENCES.keys() & layout.keys():
            matrix[:, layout[name] - 1] = self._numbers[self._grid.bus.index.get_indexer(rows[BUS_REFERENCES[name]])]
        return matrix

    def _by_bus(self, buses: pd.Series, values: pd.Series, counted: np.ndarray) -> np.ndarray:
        positions = self._grid.bus.index.get_indexer(buses[counted])
        return np.bincount(positions, values[counted], minlength=len(self._numbers)).astype(float)

    def bus(self) -> np.ndarray:
        grid, bus, load = self._grid, self._grid.bus, self._grid.load
        on = load["in_service"].to_numpy()
        if not on.all():
            self.warnings.append(f"Loads out of service are left out (load {listed(load.index[~on])}).")
        self._warn("load", ~load["is_demand"], "Fixed generation and storage become part of their bus's load")
        no_limit = bus["vm_max_pu"] == np.inf
        self._warn("bus", no_limit, f"MATPOWER starts midway between the limits, so a missing VMAX is {_WIDE_VM_MAX:g}")
        has_gen = bus.index.isin(grid.gen["bus"][takes_part(grid, "gen")])
        kinds = {"NONE": ~bus["in_service"], "REF": bus["is_reference"], "PV": has_gen}
        conductance, susceptance = self._folded_shunts()
        return self._matrix(
            "bus",
            "VMIN",
            BUS_I=self._numbers,
            BUS_TYPE=np.select(list(kinds.values()), [BUS_TYPES[kind] for kind in kinds], BUS_TYPES["PQ"]),
            PD=self._by_bus(load["bus"], load["p_mw"], on),
            QD=self._by_bus(load["bus"], load["q_mvar"], on),
            GS=bus["gs_mw"] + conductance * grid.base_mva,
            BS=bus["bs_mvar"] + susceptance * grid.base_mva,
            BUS_AREA=bus["area"],
            ZONE=bus["zone"],
            VMAX=bus["vm_max_pu"].mask(no_limit, _WIDE_VM_MAX),
        )

    def _folded_shunts(self) -> tuple[np.ndarray, np.ndarray]:
        """Return by bus, in per unit, what branch ends have beyond equal halves of the charging."""
        branch, live = self._grid.branch, takes_part(self._grid, "branch")
        excess = (branch["b_from_pu"] - branch["b_to_pu"]) / 2
        self._warn(
            "branch",
            (excess != 0) | (branch["g_from_pu"] != 0) | (branch["g_to_pu"] != 0),
            "Branch conductance and unequal charging move to the buses' shunts. AC voltages stay the same, "
            "but flow limits no longer include them, and a DC model counts the conductance as load",
        )
        conductance, susceptance = (
            self._by_bus(branch["from_bus"], at_from / branch["tap"] ** 2, live)  # it lies behind the transformer
            + self._by_bus(branch["to_bus"], at_to, live)
            for at_from, at_to in ((branch["g_from_pu"], branch["g_to_pu"]), (excess, -excess))
        )
        return conductance, susceptance

    def gen(self) -> np.ndarray:
        gen = self._grid.gen
        p_min, p_max, q_min, q_max = (gen[limit] for limit in ("p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar"))
        # MATPOWER takes PMIN < 0 = PMAX as a load whose one reactive limit gives its power factor.
        is_load, ratio = (p_min < 0) & (p_max == 0), gen["q_per_p"]
        full_q = ratio * p_min
        low, high = full_q.clip(upper=0), full_q.clip(lower=0)
        is_held = is_load & np.isfinite(full_q) & (q_min <= low * (1 - 1e-12)) & (q_max >= high * (1 - 1e-12))
        is_restated = is_held & ~(np.isclose(q_min, low, 1e-12, 0) & np.isclose(q_max, high, 1e-12, 0))
        self._warn("gen", ratio.notna() & ~is_held, "A constant power factor is left out")
        is_free = is_load & ~is_held & ((q_min != 0) | (q_max != 0))
        self._warn("gen", is_free, f"PMAX is {_NEARLY_ZERO:g} in place of 0, which would fix the power factor")
        ramp = gen["ramp_mw_per_h"]
        return self._matrix(
            "gen",
            "APF",
            QG=gen["q_mvar"].mask(is_held & ((gen["q_mvar"] - ratio * gen["p_mw"]).abs() > 1e-9), ratio * gen["p_mw"]),
            QMAX=q_max.mask(is_restated, high),
            QMIN=q_min.mask(is_restated, low),
            MBASE=self._grid.base_mva,
            GEN_STATUS=gen["in_service"],
            PMAX=p_max.mask(is_free & gen["in_service"], _NEARLY_ZERO),
            RAMP_30=np.select([ramp == np.inf, ramp == 0], [0.0, _NEARLY_ZERO], ramp / 2),
            APF=gen["participation"],
        )

    def branch(self) -> np.ndarray:
        branch = self._grid.branch
        rate = np.minimum(branch["rate_from_mva"], branch["rate_to_mva"])
        is_asymmetric = (branch["r_asym_pu"] != 0) | (branch["x_asym_pu"] != 0)
        self._warn("branch", is_asymmetric, "An impedance that differs by direction is that of the from end")
        is_unequal = ~np.isclose(branch["rate_from_mva"], branch["rate_to_mva"], rtol=1e-9)
        self._warn("branch", is_unequal, "The lower of two ends' ratings holds at both")
        self._warn("branch", branch["circuits"] > 1, "Parallel circuits become one branch, which fails as a whole")
        at_from, at_to = branch["rate_emergency_mva"], branch["rate_emergency_to_mva"]
        emergency = np.minimum(at_from.where(np.isfinite(at_from) | np.isinf(at_to), branch["rate_from_mva"]), at_to)
        self._warn(
            "branch",
            branch["limits_current"] & np.isfinite(rate),
            "Current limits become MVA limits at 1 pu, unless MATPOWER runs with mpoption('opf.flow_lim', 'I')",
        )
        self._warn(
            "branch",
            branch["shift_degree"].abs() > _LARGE_SHIFT,
            "MATPOWER starts from equal angles, and may not converge across so large a phase shift",
        )
        low, high = branch["angle_min_degree"].clip(lower=-360), branch["angle_max_degree"].clip(upper=360)
        return self._matrix(
            "branch",
            "ANGMAX",
            BR_B=branch["b_from_pu"] + branch["b_to_pu"],
            RATE_A=np.where(rate == np.inf, 0, rate),
            RATE_C=np.where(emergency == np.inf, 0, emergency),
            TAP=branch["tap"].mask((branch["tap"] == 1) & ~branch["has_tap"], 0),
            BR_STATUS=branch["in_service"],
            ANGMIN=low,
            ANGMAX=high.mask((low == 0) & (high == 0), _NEARLY_ZERO),
        )

    def dcline(self) -> np.ndarray:
        line = self._grid.dcline
        self._warn("dcline", True, "MATPOWER ignores DC lines until toggle_dcline(mpc, 'on') is called")
        # MATPOWER's negative limit is on what enters at the to end. The Grid's is on what then arrives at the from end.
        p_min, p_max = (
            limit.mask(limit < 0, (limit - line["loss_mw"]) / (1 - line["loss_share"]))
            for limit in (line["p_min_mw"], line["p_max_mw"])
        )
        return self._matrix(
            "dcline",
            "LOSS1",
            BR_STATUS=line["in_service"],
            VF=1,
            VT=1,
            PMIN=p_min,
            PMAX=p_max,
        )
