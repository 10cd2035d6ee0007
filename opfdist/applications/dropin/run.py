"""Solve a pandapower net in place, with pandapower's arguments and its way of failing."""

from dataclasses import KW_ONLY, MISSING, dataclass, field
from math import nan
from typing import Any

import numpy as np
import pandas as pd

from opfdist.applications.dropin.memory import remembering
from opfdist.applications.dropin.tables import result_tables
from opfdist.dimensions.controls.options import Controlling
from opfdist.dimensions.options import Layout, Operation, Optimality, Periods, Security, Spanning, Uncertainty
from opfdist.engine.controls import Controls
from opfdist.errors import InputError, warn
from opfdist.formats.pandapower.changers import write_positions
from opfdist.formats.pandapower.conversion import NetOptions
from opfdist.formats.pandapower.reader import is_net
from opfdist.methods.registry import method_option
from opfdist.methods.settings import Settings
from opfdist.options import Arguments, Reading, keyword, takes
from opfdist.report.result import Result
from opfdist.runtime.placement import Placement

# These steer pandapower's own solver, start and output, and leave the optimum as it is.
_SOLVER_SETTINGS = (
    *("lightsim2grid", "use_umfpack", "permc_spec", "recycle", "only_v_results"),
    *("OPF_VIOLATION", "OPF_ALG", "OPF_ALG_DC"),
)
_SOLVER_PREFIXES = ("PDIPM_", "SCPDIPM_", "OUT_")
# runpp's arguments, which runopp accepts and passes over.
_POWER_FLOW_SETTINGS = (
    *("algorithm", "max_iteration", "tolerance_mva", "trafo_model", "trafo_loading", "enforce_p_lims"),
    *("enforce_q_lims", "voltage_depend_loads", "distributed_slack", "run_control", "init_vm_pu", "init_va_degree"),
    *("tdpf", "tdpf_delay_s", "tdpf_update_r_theta", "v_debug", "delta_q", "neglect_open_switch_branches"),
)
# run_timeseries, run_control and run_contingency hand their own keywords on to the function that they run.
_LOOP_SETTINGS = (
    *("run", "continue_on_divergence", "check_each_level", "progress_function", "output_writer"),
    *("start_step", "stop_step", "raise_errors"),
)

_IGNORED = "Steers pandapower's own solver, and has no effect here."


@dataclass(frozen=True)
class AcArguments(
    Arguments, Reading, Layout, Operation, Spanning, Security, Controlling, Optimality, Settings, Placement, Controls
):
    refuses = {
        Layout: "runopp solves the AC model and rundcopp the DC model; neither takes another.",
        Periods: "A net's result tables hold one period. For {name}, use opfdist.solve(net, ...).",
        Uncertainty: "A net's result tables hold one scenario. For {name}, use opfdist.solve(net, ...).",
    }
    model: str = field(init=False, default="ac")
    net: Any = keyword("A pandapower net.", MISSING)
    _: KW_ONLY
    method: str = method_option()
    calculate_voltage_angles: bool = keyword("Include the transformers' phase shifts.", True)
    switch_rx_ratio: float = keyword("R/X of a bus switch that has an impedance.", 2.0)
    trafo3w_losses: str = keyword("Where a three-winding transformer's iron losses lie: hv, mv, lv or star.", "hv")
    consider_line_temperature: bool = keyword("Correct the lines' resistances for their temperatures.", False)
    OPF_FLOW_LIM: int = keyword("A branch's rating limits its apparent power (0) or its current (2).", 2)
    verbose: bool | None = keyword(_IGNORED)
    suppress_warnings: bool | None = keyword(_IGNORED)
    check_connectivity: bool | None = keyword(_IGNORED)
    delta: float | None = keyword(_IGNORED)
    init: str | None = keyword(_IGNORED)
    numba: bool | None = keyword(_IGNORED)

    @classmethod
    def accepted(cls, keywords: dict[str, Any]) -> dict[str, Any]:
        for name in (name for name in keywords if name in _POWER_FLOW_SETTINGS):
            warn(f"{name} has no effect on an OPF, here or in pandapower.")
        ignored = _SOLVER_SETTINGS + _POWER_FLOW_SETTINGS + _LOOP_SETTINGS
        kept = [name for name in keywords if name not in ignored and not name.startswith(_SOLVER_PREFIXES)]
        return super().accepted({name: keywords[name] for name in kept})

    def net_options(self) -> NetOptions:
        if self.OPF_FLOW_LIM not in (0, 2):
            raise InputError(f"OPF_FLOW_LIM must be 0 (apparent power) or 2 (current), not {self.OPF_FLOW_LIM!r}.")
        shaping = self.calculate_voltage_angles, self.switch_rx_ratio, self.trafo3w_losses
        return NetOptions(*shaping, self.consider_line_temperature, limits_current=self.OPF_FLOW_LIM == 2)


@dataclass(frozen=True, kw_only=True)
class DcArguments(AcArguments):
    model: str = field(init=False, default="dc")
    switch_rx_ratio: float = keyword("R/X of a bus switch that has an impedance.", 0.5)  # as in pandapower


@takes(AcArguments)
def runopp(arguments: AcArguments) -> Result:
    """Solve a net's AC OPF, fill its `res_*` tables and `res_cost`, and return the result.

    It also accepts the other keywords of pandapower's runopp, which have no effect. Unless the solve ends optimal, it
    raises pandapower's OPFNotConverged, whose `result` attribute holds the result.
    """
    return _run(arguments.net, arguments)


@takes(DcArguments)
def rundcopp(arguments: DcArguments) -> Result:
    """Solve a net's DC OPF, as `runopp` does its AC OPF."""
    return _run(arguments.net, arguments)


def _run(net: Any, arguments: AcArguments) -> Result:
    if not is_net(net):
        raise InputError(f"runopp and rundcopp take a pandapower net, not a {type(net).__name__}. Use opfdist.solve.")
    from pandapower.auxiliary import OPFNotConverged

    net.update(converged=False, OPF_converged=False, res_cost=nan)
    with remembering(net) as memory:
        assembly = memory.assemble(net, arguments.net_options())
        memory.empty_results(net)
        result = memory.solve(assembly.grid, arguments.method, arguments)
        if result.status == "optimal" and "controls" in result.tables:
            write_positions(net, result.controls)
            assembly = memory.assemble(net, arguments.net_options())  # the shunts draw other powers now
    if result.status == "interrupted":
        raise KeyboardInterrupt
    if result.status != "optimal":
        error = OPFNotConverged(f"Optimal Power Flow did not converge ({result.status}): {result.message}")
        error.result = result
        raise error
    for table, solved in result_tables(assembly, result, is_ac=arguments.model == "ac").items():
        if len(empty := net[f"res_{table}"]):
            columns = dict.fromkeys(empty.columns.tolist(), np.full(len(empty), nan)) | solved
            names = empty.columns if len(columns) == empty.shape[1] else list(columns)
            net[f"res_{table}"] = pd.DataFrame(np.array(list(columns.values()), float).T, empty.index, names)
    net.update(OPF_converged=True, res_cost=result.objective)
    return result
