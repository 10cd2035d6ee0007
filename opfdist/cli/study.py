"""The commands that examine a TSO-DSO study."""

from typing import Annotated, Any

import typer

import opfdist
from opfdist.applications.arguments import CoordinationArguments, RegionArguments
from opfdist.cli.flags import JsonOption, with_options
from opfdist.cli.output import answer_of

StudyArgument = Annotated[str, typer.Argument(metavar="STUDY", help="A study's .toml file.")]

_COMPARED = ("operator", "dispatch", "cost", "import_mw", "curtailment_mw", "losses_mw", "vm_min_pu", "vm_max_pu")
_SHOWN = 12


@with_options(CoordinationArguments, without=("checkpoint", "resume"))
def coordination(case: StudyArgument, as_json: JsonOption = False, **options: Any) -> None:
    """Show what coordination is worth in a study.

    The coordinated optimum is compared with the dispatch in which each feeder plans alone, at a fixed price and
    voltage, and the transmission grid then serves the exchange.

    Example:
        opfdist coordination grids/three_feeders.toml --out out
    """
    answer = answer_of(lambda progress: opfdist.coordination_value(case, callback=progress, **options), options)
    answer.finish(as_json, _describe_coordination)


def _describe_coordination(result: Any) -> str:
    if "coordination" not in result.tables:
        return str(result)
    from opfdist.report.summary import cost, small

    figures = [
        ("dispatch", "cost", "violation"),
        ("uncoordinated", cost(result.extras["uncoordinated_cost"]), small(result.extras["uncoordinated_violation"])),
        ("coordinated", cost(result.objective), small(result.violation)),
        ("saving", f"{result.extras['saving']:.6g}", ""),
    ]
    table = result.coordination
    order = table.groupby("dispatch").cumcount().sort_values(kind="stable")
    rows = table.loc[order.index[order < _SHOWN], list(_COMPARED)]
    rest = [f"  and {len(table) // 2 - _SHOWN} more operators"] if len(rows) < len(table) else []
    plan = f"  Alone, the feeders plan with a price of {result.extras['planned_price']:.6g}."
    return _framed(result, [plan, _aligned(figures, 1), "", _aligned(_cells(rows), 2), *rest])


@with_options(RegionArguments)
def pq_region(case: StudyArgument, as_json: JsonOption = False, **options: Any) -> None:
    """Find the P and Q that a feeder can exchange at its interface.

    Example:
        opfdist pq-region grids/three_feeders.toml --feeder south --out out
    """
    answer = answer_of(lambda _: opfdist.feasible_region(case, **options), options, label="")
    answer.finish(as_json, _describe_region, points=answer.result.pq_region[["p_mw", "q_mvar"]].to_numpy())


def _describe_region(result: Any) -> str:
    from opfdist.report.summary import figure_rows

    return _framed(result, [_aligned(figure_rows(result.extras), 2)] if result.status == "optimal" else [])


def _cells(table: Any) -> list[Any]:
    body = [[f"{round(v, 4) + 0.0:.4f}" if isinstance(v, float) else v for v in row] for row in table.to_numpy()]
    return [list(table.columns), *body]


def _aligned(rows: list[Any], texts: int) -> str:
    from opfdist.report.summary import align

    return align(rows, "  ", range(texts, len(rows[0])))


def _framed(result: Any, lines: list[str]) -> str:
    heading = f"{result.case}: {result.status}. {result.message}"
    return "\n".join([heading, *lines, *(f"Note: {note}" for note in result.notes)])
