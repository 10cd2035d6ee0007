"""The tables and columns of a pandapower net that an OPF depends on."""

from dataclasses import dataclass
from math import inf, nan
from typing import Any, Literal


@dataclass(frozen=True, slots=True)
class Column:
    """What a column holds. `default` stands in for a missing column and, if `may_be_empty`, for an empty cell."""

    kind: Literal["number", "positive", "limit", "index", "bus", "flag", "word", "any"]
    default: Any = None
    may_be_empty: bool = False
    words: tuple[str, ...] = ()


NUMBER = Column("number")
POSITIVE = Column("positive")
INDEX = Column("index")
BUS = Column("bus")
ZERO = Column("number", 0.0)
FACTOR = Column("positive", 1.0)
OPTIONAL = Column("number", nan, may_be_empty=True)
OPTIONAL_ZERO = Column("number", 0.0, may_be_empty=True)
LOWER = Column("limit", -inf, may_be_empty=True)
UPPER = Column("limit", inf, may_be_empty=True)
YES = Column("flag", True, may_be_empty=True)
NO = Column("flag", False, may_be_empty=True)
_STEP_LIMIT = Column("any", nan, may_be_empty=True)  # only a control reads it, so it must not stop any other run
LABEL = Column("any", "", may_be_empty=True)


def _word(*words: str, optional: bool = False) -> Column:
    return Column("word", "" if optional else None, optional, words)


def _tap_changer(prefix: str, *sides: str) -> dict[str, Column]:
    return {
        f"{prefix}_side": _word(*sides, optional=True),
        f"{prefix}_changer_type": _word("Ratio", "Symmetrical", "Ideal", "Tabular", optional=True),
        f"{prefix}_phase_shifter": NO,  # pandapower 2's form of the changer type
        **{f"{prefix}_{column}": OPTIONAL for column in ("pos", "neutral", "step_percent", "step_degree")},
        **{f"{prefix}_{end}": _STEP_LIMIT for end in ("min", "max")},
    }


WINDINGS = ("hv", "mv", "lv")
_ELEMENT = {"in_service": Column("flag", True), "name": LABEL}
_AT_BUS = {**_ELEMENT, "bus": BUS}
_BETWEEN = {**_ELEMENT, "from_bus": BUS, "to_bus": BUS}
_SCALED = {**_AT_BUS, "scaling": Column("number", 1.0)}
_POWER_LIMITS = {"min_p_mw": LOWER, "max_p_mw": UPPER, "min_q_mvar": LOWER, "max_q_mvar": UPPER}
_VOLTAGE_LIMITS = {"min_vm_pu": LOWER, "max_vm_pu": UPPER}
_PQ = {**_SCALED, **_POWER_LIMITS, "p_mw": NUMBER, "q_mvar": ZERO, "controllable": NO}
_CURVE = {"reactive_capability_curve": NO, "id_q_capability_characteristic": OPTIONAL}
# The rating is a limit only with `inverter_limits`, so it must not stop any other run. The power factor is ours.
_INVERTER = {"sn_mva": Column("any", nan, may_be_empty=True), "cos_phi_min": OPTIONAL_ZERO}
_PHASES = {**_SCALED, **{column: NUMBER for phase in "abc" for column in (f"p_{phase}_mw", f"q_{phase}_mvar")}}
_WARD = {**_AT_BUS, "ps_mw": NUMBER, "qs_mvar": NUMBER, "pz_mw": NUMBER, "qz_mvar": NUMBER}
_TRANSFORMER = {
    **_ELEMENT,
    "pfe_kw": NUMBER,
    "i0_percent": NUMBER,
    "max_loading_percent": UPPER,
    "max_loading_percent_nminus1": UPPER,
    "tap_dependency_table": NO,
    "id_characteristic_table": OPTIONAL,
    "tap_dependent_impedance": NO,  # pandapower 2's form, with a curve from `characteristic` for each voltage
}
_PRICED = {"et": _word("ext_grid", "gen", "sgen", "load", "storage", "dcline"), "element": INDEX}
VOLTAGE_DEPENDENCE = tuple(f"const_{part}_percent" for part in ("z", "i", "z_p", "i_p", "z_q", "i_q"))
SHORT_CIRCUIT_VOLTAGES = {
    "trafo": ("vk_percent", "vkr_percent"),
    "trafo3w": tuple(f"{part}_{side}_percent" for side in WINDINGS for part in ("vk", "vkr")),
}
POLYNOMIAL_TERMS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}

SCHEMA: dict[str, dict[str, Column]] = {
    "bus": {**_ELEMENT, **_VOLTAGE_LIMITS, "vn_kv": POSITIVE, "area": LABEL, "zone": LABEL, "geo": LABEL},
    "bus_geodata": {"x": LABEL, "y": LABEL},  # pandapower 2's form of `geo`
    "ext_grid": {**_AT_BUS, **_POWER_LIMITS, "vm_pu": POSITIVE, "va_degree": ZERO, "controllable": NO},
    "gen": {
        **_SCALED,
        **_POWER_LIMITS,
        **_VOLTAGE_LIMITS,
        **_CURVE,
        **_INVERTER,
        "p_mw": NUMBER,
        "vm_pu": POSITIVE,
        "slack": NO,
        "controllable": YES,
    },
    "sgen": {**_PQ, **_CURVE, **_INVERTER},
    "load": {**_PQ, **dict.fromkeys(VOLTAGE_DEPENDENCE, OPTIONAL_ZERO)},
    "storage": {
        **_PQ,
        "sn_mva": _INVERTER["sn_mva"],
        **dict.fromkeys(("soc_percent", "final_soc_percent", "self_discharge_per_h"), OPTIONAL),
        **dict.fromkeys(("charge_efficiency", "discharge_efficiency", "efficiency_percent"), OPTIONAL),
        "self-discharge_percent_per_day": OPTIONAL_ZERO,
        "min_e_mwh": OPTIONAL_ZERO,
        "max_e_mwh": UPPER,
    },
    "motor": {
        **_SCALED,
        "pn_mech_mw": NUMBER,
        "loading_percent": NUMBER,
        "cos_phi": POSITIVE,
        "efficiency_percent": POSITIVE,
    },
    "asymmetric_load": _PHASES,
    "asymmetric_sgen": _PHASES,
    "shunt": {
        **_AT_BUS,
        "p_mw": NUMBER,
        "q_mvar": NUMBER,
        "vn_kv": Column("positive", nan, may_be_empty=True),
        "step": Column("number", 1.0),
        "max_step": _STEP_LIMIT,
        "step_dependency_table": NO,
        "id_characteristic_table": OPTIONAL,
    },
    "ward": _WARD,
    "xward": {**_WARD, "r_ohm": NUMBER, "x_ohm": NUMBER, "vm_pu": POSITIVE},
    "line": {
        **_BETWEEN,
        **dict.fromkeys(("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"), NUMBER),
        "g_us_per_km": ZERO,
        "max_i_ka": UPPER,
        "df": FACTOR,
        "parallel": FACTOR,
        "max_loading_percent": UPPER,
        "max_loading_percent_nminus1": UPPER,
        "temperature_degree_celsius": OPTIONAL,
        "alpha": Column("number", 0.004, may_be_empty=True),
    },
    "trafo": {
        **_TRANSFORMER,
        **_tap_changer("tap", "hv", "lv"),
        **_tap_changer("tap2", "hv", "lv"),
        **dict.fromkeys(("hv_bus", "lv_bus"), BUS),
        **dict.fromkeys(("sn_mva", "vn_hv_kv", "vn_lv_kv"), POSITIVE),
        **dict.fromkeys(SHORT_CIRCUIT_VOLTAGES["trafo"], NUMBER),
        **{f"{voltage}_characteristic": OPTIONAL for voltage in SHORT_CIRCUIT_VOLTAGES["trafo"]},
        "shift_degree": ZERO,
        "df": FACTOR,
        "parallel": FACTOR,
        "leakage_resistance_ratio_hv": Column("number", 0.5, may_be_empty=True),
        "leakage_reactance_ratio_hv": Column("number", 0.5, may_be_empty=True),
    },
    "trafo3w": {
        **_TRANSFORMER,
        **_tap_changer("tap", *WINDINGS),
        **{f"{side}_bus": BUS for side in WINDINGS},
        **{column: POSITIVE for side in WINDINGS for column in (f"sn_{side}_mva", f"vn_{side}_kv")},
        **dict.fromkeys(SHORT_CIRCUIT_VOLTAGES["trafo3w"], NUMBER),
        **{f"{voltage}_characteristic": OPTIONAL for voltage in SHORT_CIRCUIT_VOLTAGES["trafo3w"]},
        "shift_mv_degree": ZERO,
        "shift_lv_degree": ZERO,
        "tap_at_star_point": NO,
        "loss_side": _word(*WINDINGS, "star", optional=True),
    },
    "impedance": {
        **_BETWEEN,
        **dict.fromkeys(("rft_pu", "xft_pu", "rtf_pu", "xtf_pu"), NUMBER),
        **dict.fromkeys(("gf_pu", "bf_pu", "gt_pu", "bt_pu"), OPTIONAL_ZERO),
        "sn_mva": POSITIVE,
    },
    "switch": {
        "name": LABEL,
        "bus": BUS,
        "element": INDEX,
        "et": _word("b", "l", "t", "t3"),
        "closed": Column("flag"),
        "z_ohm": OPTIONAL_ZERO,
        "in_ka": Column("limit", nan, may_be_empty=True),
    },
    "dcline": {
        **_BETWEEN,
        **dict.fromkeys(("p_mw", "loss_percent", "loss_mw"), NUMBER),
        "min_p_mw": Column("limit", nan, may_be_empty=True),
        **dict.fromkeys(("min_q_from_mvar", "min_q_to_mvar"), LOWER),
        **dict.fromkeys(("max_p_mw", "max_q_from_mvar", "max_q_to_mvar"), UPPER),
    },
    "poly_cost": {**_PRICED, **dict.fromkeys(POLYNOMIAL_TERMS["p"] + POLYNOMIAL_TERMS["q"], OPTIONAL_ZERO)},
    "pwl_cost": {**_PRICED, "power_type": _word("p", "q"), "points": Column("any")},
    "trafo_characteristic_table": dict.fromkeys(
        ("id_characteristic", "step", "voltage_ratio", "angle_deg")
        + SHORT_CIRCUIT_VOLTAGES["trafo"]
        + SHORT_CIRCUIT_VOLTAGES["trafo3w"],
        OPTIONAL,
    ),
    "shunt_characteristic_table": dict.fromkeys(("id_characteristic", "step", "p_mw", "q_mvar"), OPTIONAL),
    "q_capability_curve_table": dict.fromkeys(("id_q_capability_curve", "p_mw", "q_min_mvar", "q_max_mvar"), NUMBER),
    "characteristic": {"object": LABEL},
    "controller": {"in_service": YES},
}

# Refused while any of their rows is in service.
NOT_MODELLED = {
    "svc": "static var compensators",
    "ssc": "static synchronous compensators",
    "tcsc": "thyristor-controlled series capacitors",
    "vsc": "voltage source converters",
    "vsc_stacked": "stacked voltage source converters",
    "vsc_bipolar": "bipolar voltage source converters",
    "b2b_vsc": "back-to-back voltage source converters",
    "line_dc": "lines of a DC grid",
    "load_dc": "loads of a DC grid",
    "source_dc": "sources of a DC grid",
}
SCHEMA.update({table: {"in_service": YES} for table in NOT_MODELLED})

PARAMETERS = ("sn_mva", "f_hz", "version")

# The most values that a file's tables may hold together. A net of 82,000 buses has about 4 million.
MAX_CELLS = 20_000_000

# The table that a switch's `element` points into, by its `et`.
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


def bus_columns(table: str) -> list[str]:
    """Return the columns of a table that name buses."""
    return [name for name, column in SCHEMA[table].items() if column.kind == "bus"]
