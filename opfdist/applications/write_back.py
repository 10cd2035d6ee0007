"""Gives each operator of a study its own pandapower net back, with the answer in it."""

from collections.abc import Iterable, Mapping
from typing import Any

from opfdist.errors import InputError, suggest, warn
from opfdist.formats.load import load
from opfdist.formats.pandapower.reader import is_net
from opfdist.formats.pandapower.write_back import Answer, attached_net, cut_out_net, dispatched_net
from opfdist.partition.operators import with_operators
from opfdist.report.result import Result
from opfdist.words import listed

_NEEDED = ("bus", "gen", "load", "branch", "dcline", "interfaces")


def write_back(
    result: Result,
    case: Any,
    period: int | None = None,
    *,
    operators: Iterable[str] | None = None,
    nets: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Return each operator's pandapower net with its set-points, tap positions and exchanges, ready for `runpp`.

    `case` is the study that was solved, or the net in which `partition="operator"` found the operators. The nets are
    copies, so the case stays as it is. A run over several periods needs the `period`, from 0. `operators` picks some.
    `nets` gives, by operator, the nets that the study reads from files. Other formats than pandapower's are left out.
    """
    answer = _answer(result, period)
    grid = with_operators(load(case), result.options.get("partition"))
    if not grid.members or set(grid.bus["operator"]) != set(result.bus["operator"]):
        raise InputError(f"{grid.name} does not have the operators of this result, so give the case that was solved.")
    wanted = grid.operators if operators is None else [operators] if isinstance(operators, str) else list(operators)
    for name in (name for name in (*wanted, *(nets or ())) if name not in grid.members):
        raise InputError(f"{grid.name} has no operator {name!r}.{suggest(str(name), grid.operators)}")
    given = {name: origin.net for name in wanted if (origin := grid.members[name].origin)} | dict(nets or {})
    usable = {name: given[name] for name in wanted if is_net(given.get(name))}
    remedy = "Read each file with pandapower, and give " + (
        "that net as the case." if grid.is_one_case else "it in nets."
    )
    if not usable:
        raise InputError(f"{grid.name} has no pandapower net to write into. {remedy if given else ''}".strip())
    if files := [name for name in wanted if name in given and name not in usable]:
        warn(f"Only the tables of these operators' nets were read, so they are left out: {listed(files)}. {remedy}")
    if grid.is_one_case:
        whole = dispatched_net(next(iter(usable.values())), answer)
        return {name: cut_out_net(whole, name, answer) for name in usable}
    return {name: attached_net(net, name, grid.members[name], answer) for name, net in usable.items()}


def _answer(result: Result, period: int | None) -> Answer:
    if not isinstance(result, Result) or any(name not in result.tables for name in _NEEDED):
        raise InputError(
            'write_back takes the Result of a study, or of a net that was solved with partition="operator".'
        )
    if result.status != "optimal" or result.model != "ac":
        found = f"is {result.status}" if result.status != "optimal" else f"has the model {result.model}"
        raise InputError(f"Only an optimal AC solution holds set-points, and this result {found}.")
    tables = {name: result.tables[name] for name in (*_NEEDED, "controls") if name in result.tables}
    times = list(result.bus["time"].unique()) if "time" in result.bus else [None]
    period = 0 if period is None and len(times) == 1 else period
    if isinstance(period, bool) or period not in range(len(times)):
        raise InputError(f"period must be one of this result's, from 0 to {len(times) - 1}, not {period!r}.")
    if (time := times[int(period or 0)]) is not None:
        tables = {name: rows[rows["time"] == time] for name, rows in tables.items()}
    if tables["bus"]["bus"].duplicated().any():
        raise InputError("A net holds one state, but this result has several in a period, as for outages or scenarios.")
    return Answer(tables)
