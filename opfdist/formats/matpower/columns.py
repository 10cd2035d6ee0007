"""MATPOWER's names for the columns of its matrices."""


def _numbered(names: str) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), start=1)}


# Numbered from 1, as case files count.
BUS = _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN")
GEN = _numbered(
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX "
    "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN"
)
BRANCH = _numbered(
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX"
)
DCLINE = _numbered(
    "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1 "
    "MU_PMIN MU_PMAX MU_QMINF MU_QMAXF MU_QMINT MU_QMAXT"
)
COST = _numbered("MODEL STARTUP SHUTDOWN NCOST COST")
BUS_TYPES = _numbered("PQ PV REF NONE")
COST_MODELS = _numbered("PW_LINEAR POLYNOMIAL")
MATRICES = {"bus": BUS, "gen": GEN, "branch": BRANCH, "dcline": DCLINE, "gencost": COST, "dclinecost": COST}

# The columns that the Grid holds as they are, with its names for them.
GRID_COLUMNS = {
    "bus": {"GS": "gs_mw", "BS": "bs_mvar", "BASE_KV": "base_kv"}
    | {"VM": "vm_pu", "VA": "va_degree", "VMAX": "vm_max_pu", "VMIN": "vm_min_pu"},
    "gen": {"PG": "p_mw", "PMAX": "p_max_mw", "PMIN": "p_min_mw", "VG": "vm_pu"}
    | {"QG": "q_mvar", "QMAX": "q_max_mvar", "QMIN": "q_min_mvar"}
    | {"PC1": "pc1_mw", "QC1MIN": "qc1_min_mvar", "QC1MAX": "qc1_max_mvar"}
    | {"PC2": "pc2_mw", "QC2MIN": "qc2_min_mvar", "QC2MAX": "qc2_max_mvar"},
    "branch": {"BR_R": "r_pu", "BR_X": "x_pu", "SHIFT": "shift_degree"},
    "dcline": {"LOSS0": "loss_mw", "QMINF": "q_from_min_mvar", "QMAXF": "q_from_max_mvar"}
    | {"LOSS1": "loss_share", "QMINT": "q_to_min_mvar", "QMAXT": "q_to_max_mvar"},
}
# The columns that name a bus, likewise.
BUS_REFERENCES = {"GEN_BUS": "bus", "F_BUS": "from_bus", "T_BUS": "to_bus"}


# The codes of a table of changes, such as a list of contingencies.
CHANGES = {"CT_TBUS": 1, "CT_TGEN": 2, "CT_TBRCH": 3, "CT_REP": 1, "CT_REL": 2, "CT_ADD": 3}


def _moved(columns: dict[str, int], order: list[int]) -> dict[str, int]:
    names = list(columns)
    return {names[number - 1]: number for number in order}


# What each function returns, in order. Columns that version 2 inserted come after the version 1 result columns.
INDEX_FUNCTIONS = {
    "idx_bus": BUS_TYPES | BUS,
    "idx_gen": _moved(GEN, [*range(1, 11), *range(22, 26), *range(11, 22)]),
    "idx_brch": _moved(BRANCH, [*range(1, 12), *range(14, 20), 12, 13, 20, 21]),
    "idx_cost": COST_MODELS | COST,
}
