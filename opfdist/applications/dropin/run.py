"""Solve a pandapower net in place, with pandapower's arguments and its way of failing."""

import warnings
from math import nan
from typing import Any

from opfdist.api.opf import solve
from opfdist.applications.dropin.tables import result_tables
from opfdist.errors import InputError, InputWarning
from opfdist.formats.pandapower.assembly import assemble
from opfdist.formats.pandapower.conversion import NetOptions
from opfdist.formats.pandapower.reader import is_net, net_name
from opfdist.report.result import Result

_CHANGE_THE_GRID = ("calculate_voltage_angles", "switch_rx_ratio", "trafo3w_losses", "consider_line_temperature")
# These steer pandapower's own solver, start and output, and leave the optimum as it is.
_SOLVER_SETTINGS = (
    *("verbose", "suppress_warnings", "check_connectivity", "delta", "init", "numba", "lightsim2grid"),
    *("use_umfpack", "permc_spec", "recycle", "only_v_results", "OPF_VIOLATION", "OPF_ALG", "OPF_ALG_DC"),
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


def runopp(net: Any, **options: Any) -> Result:
    """Solve a net's AC OPF, fill its `res_*` tables and `res_cost`, and return the result.

    Takes the keywords of `opfdist.solve` and of pandapower's runopp. Unless the solve ends optimal, it raises
    pandapower's OPFNotConverged, whose `result` attribute holds the result.
    """
    return _run(net, "ac", options)


def rundcopp(net: Any, **options: Any) -> Result:
    """Solve a net's DC OPF, as `runopp` does its AC OPF."""
    return _run(net, "dc", {"switch_rx_ratio": 0.5, **options})  # pandapower's default differs from runopp's


def _run(net: Any, model: str, options: dict[str, Any]) -> Result:
    if not is_net(net):
        raise InputError(f"runopp and rundcopp take a pandapower net, not a {type(net).__name__}. Use opfdist.solve.")
    from pandapower.auxiliary import OPFNotConverged
    from pandapower.results import init_results

    net.update(converged=False, OPF_converged=False, res_cost=nan)
    net_options, solve_options = _split(options, model)
    assembly = assemble(net, net_name(net), net_options)
    init_results(net, "opf")
    result = solve(assembly.grid, model=model, **solve_options)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    if result.status != "optimal":
        error = OPFNotConverged(f"Optimal Power Flow did not converge ({result.status}): {result.message}")
        error.result = result
        raise error
    for table, columns in result_tables(assembly, result, is_ac=model == "ac").items():
        if len(columns):
            solved = {name: cells.to_numpy(float) for name, cells in columns.items()}
            net[f"res_{table}"] = net[f"res_{table}"].assign(**solved)
    net.update(OPF_converged=True, res_cost=result.objective)
    return result


def _split(options: dict[str, Any], model: str) -> tuple[NetOptions, dict[str, Any]]:
    """Return the options that shape the grid, and those for `solve`, which refuses any that it does not know."""
    options = dict(options)
    if options.pop("model", model) != model:
        raise InputError("runopp solves the AC model and rundcopp the DC model; neither takes another.")
    if periods := [name for name in ("profile", "horizon") if options.get(name) is not None]:
        raise InputError(f"A net's result tables hold one period. For {periods[0]}, use opfdist.solve(net, ...).")
    flow_limit = options.pop("OPF_FLOW_LIM", 2)
    if flow_limit not in (0, 2):
        raise InputError(f"OPF_FLOW_LIM must be 0 (apparent power) or 2 (current), not {flow_limit!r}.")
    shaping = {name: options.pop(name) for name in _CHANGE_THE_GRID if name in options}
    for name in list(options):
        if name in _POWER_FLOW_SETTINGS:
            warnings.warn(f"{name} has no effect on an OPF, here or in pandapower.", InputWarning, stacklevel=4)
        if name in _SOLVER_SETTINGS + _POWER_FLOW_SETTINGS + _LOOP_SETTINGS or name.startswith(_SOLVER_PREFIXES):
            del options[name]
    return NetOptions(**shaping, limits_current=flow_limit == 2), options
