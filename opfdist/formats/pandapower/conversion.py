"""Per-unit branch parameters. This is the only module that calls pandapower's private conversion.

pandapower sizes its look-ups by the largest index, so it is given a scratch net whose buses count from 0.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError
from opfdist.formats.pandapower.characteristics import values_at_step, with_voltages_at_tap
from opfdist.formats.pandapower.report import Report
from opfdist.formats.pandapower.schema import SHORT_CIRCUIT_VOLTAGES, WINDINGS, bus_columns
from opfdist.formats.pandapower.tables import Tables

_RATED_TABLES = ("line", "trafo", "trafo3w")
_BRANCH_TABLES = (*_RATED_TABLES, "impedance", "xward")


@dataclass(frozen=True, slots=True)
class NetOptions:
    """The arguments of runopp that change the grid, with its names and defaults."""

    calculate_voltage_angles: bool = True
    switch_rx_ratio: float = 2.0
    trafo3w_losses: str = "hv"
    consider_line_temperature: bool = False
    limits_current: bool = True  # OPF_FLOW_LIM is 2, not 0

    def __post_init__(self) -> None:
        if self.trafo3w_losses not in (*WINDINGS, "star"):
            raise InputError(f"trafo3w_losses must be hv, mv, lv or star, not {self.trafo3w_losses!r}.")
        if not isinstance(self.switch_rx_ratio, int | float) or not 0 <= self.switch_rx_ratio < np.inf:
            raise InputError(f"switch_rx_ratio must be a number, 0 or more, not {self.switch_rx_ratio!r}.")


def convert_branches(
    tables: Tables, bus: pd.DataFrame, inner: dict[str, pd.Series], options: NetOptions, report: Report
) -> pd.DataFrame:
    """Return the columns of Grid.branch, before switches act. A trafo3w gives an hv, an mv and an lv row.

    `bus` holds the base voltages, those of `inner` too: the inner buses of each trafo3w and xward.
    """
    from pandapower.pypower import idx_brch

    net = _scratch_net(tables, bus, inner, options, report)
    report.raise_any()
    matrix = _branch_matrix(net, bus, report)

    def column(name: str) -> np.ndarray:
        return matrix[:, getattr(idx_brch, name)]

    rate = np.where(column("RATE_A") > 0, column("RATE_A"), np.inf)
    branch = _origins(net).assign(
        from_bus=bus.index[column("F_BUS").astype(int)],
        to_bus=bus.index[column("T_BUS").astype(int)],
        in_service=column("BR_STATUS") > 0,
        r_pu=column("BR_R"),
        x_pu=column("BR_X"),
        r_asym_pu=column("BR_R_ASYM"),
        x_asym_pu=column("BR_X_ASYM"),
        g_from_pu=column("BR_G") / 2,
        b_from_pu=column("BR_B") / 2,
        g_to_pu=(column("BR_G") + column("BR_G_ASYM")) / 2,
        b_to_pu=(column("BR_B") + column("BR_B_ASYM")) / 2,
        tap=column("TAP"),
        shift_degree=column("SHIFT"),
    )
    circuits, emergency = np.ones(len(branch), int), np.full(len(branch), np.inf)
    for table in ("line", "trafo"):
        parallel = net[table].parallel.to_numpy(float)
        circuits[branch.table == table] = np.where(parallel % 1 == 0, parallel, 1)
    if any(np.isfinite(net[table].max_loading_percent_nminus1).any() for table in _RATED_TABLES):
        for table in _RATED_TABLES:
            net[table]["max_loading_percent"] = net[table].max_loading_percent_nminus1
        rated = _branch_matrix(net, bus, report)[:, idx_brch.RATE_A]
        emergency = np.where(branch.table.isin(_RATED_TABLES) & (rated > 0), rated, np.inf)
    ratings = {"rate_from_mva": rate, "rate_to_mva": rate, "rate_emergency_mva": emergency}
    return branch.assign(**ratings, circuits=circuits, limits_current=options.limits_current)


def _branch_matrix(net: Any, bus: pd.DataFrame, report: Report) -> np.ndarray:
    """Return pandapower's branch matrix of a scratch net."""
    from pandapower.build_branch import _build_branch_ppc
    from pandapower.pypower import idx_bus

    ppc = {"baseMVA": net.sn_mva, "bus": np.zeros((len(bus), idx_bus.bus_cols))}
    ppc["bus"][:, idx_bus.BASE_KV] = bus.base_kv
    try:
        with np.errstate(all="ignore"):
            _build_branch_ppc(net, ppc)
    except (UserWarning, FloatingPointError) as error:
        raise InputError(f"{report.source}: pandapower cannot convert the transformers: {error}") from None
    return np.asarray(ppc["branch"])


def loss_sides(tables: Tables, options: NetOptions) -> pd.Series:
    """Return where each trafo3w has its iron losses: at a winding, or at the star point."""
    sides = tables["trafo3w"].loss_side
    return sides.where(sides != "", options.trafo3w_losses)


def _scratch_net(
    tables: Tables, bus: pd.DataFrame, inner: dict[str, pd.Series], options: NetOptions, report: Report
) -> Any:
    from pandapower.auxiliary import pandapowerNet

    switch, live = tables["switch"], tables["bus"].index[tables["bus"].in_service]
    joining = switch.closed & (switch.et == "b") & switch.bus.isin(live) & switch.element.isin(live)
    frames = {table: tables[table].copy() for table in _BRANCH_TABLES}
    frames["switch"] = switch[joining & (switch.z_ohm > 0)].copy()
    for table, rows in frames.items():
        for column in bus_columns(table) + (["element"] if table == "switch" else []):
            rows[column] = bus.index.get_indexer(rows[column])
    frames["trafo3w"]["loss_side"] = loss_sides(tables, options)
    if options.consider_line_temperature:
        line = frames["line"]
        report.fault(
            "line", line.in_service & line.temperature_degree_celsius.isna(), "temperature_degree_celsius is empty"
        )
    for table in ("trafo", "trafo3w"):
        if len(frames[table]):
            frames[table] = with_voltages_at_tap(table, frames[table], tables, report)
            _check_transformers(table, frames[table], report)

    net = pandapowerNet({"sn_mva": tables.sn_mva, "f_hz": tables.f_hz})
    net.update(
        frames,
        bus=pd.DataFrame({"vn_kv": bus.base_kv.to_numpy()}),
        trafo_characteristic_table=_own_characteristics(frames, tables, report),
        _is_elements={"xward": frames["xward"].in_service.to_numpy()},
        _impedance_bb_switches=np.ones(len(frames["switch"]), bool),
        _pd2ppc_lookups={
            "bus": np.arange(len(bus)),
            "aux": {table: bus.index.get_indexer(buses) for table, buses in inner.items()},
        },
        _options={"mode": "opf", "tdpf": False, "trafo_model": "t", **asdict(options)},
    )
    return net


def _check_transformers(table: str, rows: pd.DataFrame, report: Report) -> None:
    """Name the rows that pandapower would fail on, or whose tap it passes over. Make idle rows harmless."""
    voltages = SHORT_CIRCUIT_VOLTAGES[table]
    for total, resistive in zip(voltages[::2], voltages[1::2], strict=True):
        wrong = (rows[total] == 0) | (rows[resistive].abs() > rows[total].abs())
        report.fault(table, rows.in_service & wrong, f"{total} is 0 or smaller than {resistive}")
        rows.loc[wrong, [total, resistive]] = 1.0, 0.0
    rows["tap_dependency_table"] &= rows.in_service
    for tap in ("tap", "tap2") if table == "trafo" else ("tap",):
        kind, degree, percent = (rows[f"{tap}_{part}"] for part in ("changer_type", "step_degree", "step_percent"))
        report.fault(
            table,
            rows.in_service & (kind == "Ideal") & (degree.abs() > 0) & (percent.abs() > 0),
            f"an ideal phase shifter takes {tap}_step_degree or {tap}_step_percent, not both",
        )
        moved = rows.in_service & ~rows.tap_dependency_table & ((rows[f"{tap}_pos"] - rows[f"{tap}_neutral"]).abs() > 0)
        idle = f"{tap}_pos has no effect, as in pandapower, because"
        report.note(table, moved & (kind == ""), f"{idle} {tap}_changer_type is empty")
        report.note(table, moved & (kind != "") & (rows[f"{tap}_side"] == ""), f"{idle} {tap}_side is empty")
        if table == "trafo3w":
            at_star = moved & (kind != "") & rows.tap_at_star_point
            report.note(table, at_star & degree.isna(), f"{idle} a tap at the star point needs tap_step_degree")
        rows.loc[~rows.in_service, f"{tap}_changer_type"] = ""


def _own_characteristics(frames: dict[str, pd.DataFrame], tables: Tables, report: Report) -> pd.DataFrame:
    """Give each transformer a one-row characteristic: pandapower puts all that share one at the same step."""
    parts, count = [], 0
    for table, voltages in SHORT_CIRCUIT_VOLTAGES.items():
        rows = frames[table]
        steps = rows.tap_pos[rows.tap_dependency_table]
        values = values_at_step(table, steps, ["voltage_ratio", "angle_deg", *voltages], tables, report)
        ids = count + np.arange(len(steps), dtype=float)
        rows.loc[steps.index, "id_characteristic_table"] = ids
        parts.append(values.assign(id_characteristic=ids, step=steps))
        count += len(steps)
    return pd.concat(parts, ignore_index=True)


def _origins(net: Any) -> pd.DataFrame:
    """Return the table, index and name of each converted branch, in pandapower's order."""
    rows = [
        (table, index, f"{name} {winding}".strip())
        for table in net._pd2ppc_lookups["branch"]
        for winding in (WINDINGS if table == "trafo3w" else ("",))
        for index, name in net[table]["name"].items()
    ]
    return pd.DataFrame(rows, columns=["table", "index", "name"]).astype({"index": np.int64})
