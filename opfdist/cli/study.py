"""The commands that examine a TSO-DSO study."""

from typing import Annotated, Any

import typer

import opfdist
from opfdist.applications.arguments import CoordinationArguments, RegionArguments
from opfdist.cli.flags import JsonOption, with_options
from opfdist.cli.output import Progress, answer

StudyArgument = Annotated[str, typer.Argument(metavar="STUDY", help="A study's .toml file.")]


@with_options(CoordinationArguments, without=("checkpoint", "resume"))
def coordination(case: StudyArgument, as_json: JsonOption = False, **options: Any) -> None:
    """Show what coordination is worth in a study.

    The coordinated optimum is compared with the dispatch in which each feeder plans alone, at a fixed price and
    voltage, and the transmission grid then serves the exchange.

    Example:
        opfdist coordination grids/three_feeders.toml --out out
    """

    def work(progress: Progress) -> Any:
        return opfdist.coordination_value(case, callback=progress, **options)

    answer(work, options, as_json)


@with_options(RegionArguments)
def pq_region(case: StudyArgument, as_json: JsonOption = False, **options: Any) -> None:
    """Find the P and Q that a feeder can exchange at its interface.

    Example:
        opfdist pq-region grids/three_feeders.toml --feeder south --out out
    """

    def points(result: Any) -> dict[str, Any]:
        found = {"points": result.pq_region[["p_mw", "q_mvar"]].to_numpy()}
        if "time" in result.pq_region:
            found["times"] = [time.isoformat(" ") for time in result.pq_region["time"]]
        if "operating_point" in result.tables:
            found["operating_points"] = result.operating_point[["p_mw", "q_mvar"]].to_numpy()
        return found

    answer(lambda _: opfdist.feasible_region(case, **options), options, as_json, "", points)
