"""The commands that solve a case, examine a TSO-DSO study, and draw a saved result."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

import opfdist
from opfdist.applications.arguments import (
    NET,
    CompareArguments,
    CoordinationArguments,
    EnvelopeArguments,
    HostingArguments,
    HouseholdsArguments,
    RegionArguments,
    SolveArguments,
    SweepArguments,
)
from opfdist.cli.flags import CaseArgument, JsonOption, out_option, with_options
from opfdist.cli.output import ProgressDisplay, answer, conclude, print_text, tell, working
from opfdist.errors import InputError

_ONLY_FOR_HOUSEHOLDS = ("steps", "operator_weight", "home_weight", "batches")

StudyArgument = Annotated[str, typer.Argument(metavar="STUDY", help="A study's .toml file.")]


@with_options(SolveArguments)
def solve(case: CaseArgument, as_json: JsonOption = False, **options: Any) -> None:
    """Solve a case's optimal power flow.

    CASE may also be a folder that `opfdist split` wrote. The exit status is 0 if solved, 1 if not, 2 for bad input
    and 130 if interrupted.

    Examples:
        opfdist solve case118 --regions 4
        opfdist solve case30 --method admm --model dc --out out
    """
    answer(lambda progress: opfdist.solve(case, callback=progress, **options), options, as_json)


@with_options(CompareArguments, without=_ONLY_FOR_HOUSEHOLDS)
def compare(case: CaseArgument, as_json: JsonOption = False, **options: Any) -> None:
    """Solve a case centrally and by several methods, and compare them.

    CASE may also be a folder that `opfdist split` wrote, or the NET.csv of `opfdist households`, whose first step is
    then solved. The exit status is 0 only if every method solves it.

    Examples:
        opfdist compare case118 --regions 4 --out out
        opfdist compare case30 --methods aladin,interior-point --json
        opfdist compare case30 --methods admm,admm:plain:rho=2
    """

    def work(progress: ProgressDisplay) -> Any:
        from opfdist.applications.compare import run_comparison

        return run_comparison(CompareArguments(case, callback=progress, **options), announce=progress.start)

    answer(work, options, as_json)


@with_options(SweepArguments, without=_ONLY_FOR_HOUSEHOLDS)
def sweep(case: CaseArgument, as_json: JsonOption = False, **options: Any) -> None:
    """Solve a case with each combination of some options' values, and draw the runs together.

    The exit status is 0 only if every run solves it.

    Examples:
        opfdist sweep case30 --method admm --vary rho=0.1,1,10 --vary regions=2,3 --out out
        opfdist sweep case30 --vary method=admm,aladin --vary link-delay=1ms,20ms
    """

    def work(progress: ProgressDisplay) -> Any:
        from opfdist.applications.compare import run_comparison

        options["vary"] = {name: str(values) for name, values in options["vary"].items()}  # one is read as its flag is
        return run_comparison(SweepArguments(case, callback=progress, **options), announce=progress.start)

    answer(work, options, as_json)


@with_options(HouseholdsArguments)
def households(
    net: Annotated[str | None, typer.Argument(metavar="[NET.csv]", help=NET, show_default=False)] = None,
    as_json: JsonOption = False,
    **options: Any,
) -> None:
    """Flatten the total demand of homes with batteries, by predictive control.

    Each step plans over the horizon and applies the first move. --max-iter caps the rounds of a step; its move is
    feasible even so, and the loop goes on. Without NET.csv, a synthetic fleet is made from a seed.

    Examples:
        opfdist households --homes 50
        opfdist households grids/homes.csv --batteries grids/home_batteries.csv --out out
    """
    answer(lambda progress: opfdist.households(net, callback=progress, **options), options, as_json)


def plot(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A folder that --out wrote.")],
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The plot to draw, by default convergence.")
    ] = None,
    out: Annotated[
        str | None, out_option("FILE", "A .png, .svg or .pdf file. Without it, the plots are listed.")
    ] = None,
    against: Annotated[
        str,
        typer.Option(
            "--against",
            metavar="AXIS",
            help="The x axis: rounds, seconds, floats, round-trips or simulated-seconds. For a sweep's plot rounds: "
            "a varied name, ties, coupling-rows or round-trips.",
        ),
    ] = "rounds",
    time: Annotated[
        str | None,
        typer.Option(
            "--time", metavar="TIME", help="The period to show: 18:00, a date and time, or its number from 0."
        ),
    ] = None,
) -> None:
    """Draw one plot of a saved result or comparison, for a paper.

    Examples:
        opfdist plot out map --out map.pdf
        opfdist plot day voltages --time 18:00 --out evening.png
        opfdist plot out convergence --against floats --out traffic.svg
        opfdist plot sweep rounds --against ties --out ties.pdf
    """
    if out is None and (name is not None or against != "rounds" or time is not None):
        raise InputError(f"To draw a plot, give --out FILE. `opfdist plot {folder}` lists the plots.")
    with working():
        from opfdist.report.text import align

        saved = opfdist.load_result(folder)
        captions = saved.plots()
        if out is not None or not captions:  # with nothing to draw, this says why
            saved.plot(name or "convergence", against=against, time=time, save=out)
    if out is None:
        print_text(align(list(captions.items())))
        tell("Give a name and --out FILE to draw one.")
    conclude([], out)


@with_options(HostingArguments)
def hosting(case: CaseArgument, as_json: JsonOption = False, **options: Any) -> None:
    """Find how much generation each bus can take, and what stops it.

    A capacity holds for that bus alone, in every period. Whatever the case lets the OPF move may move.

    Examples:
        opfdist hosting case33bw --out out
        opfdist hosting simbench:1-MV-rural--0-no_sw --buses 20,45 --control taps
    """
    answer(lambda progress: opfdist.hosting(case, callback=progress, **options), options, as_json, "", _rows("hosting"))


@with_options(EnvelopeArguments)
def envelopes(case: CaseArgument, as_json: JsonOption = False, **options: Any) -> None:
    """Find the export and the import that each customer may use in each period.

    The limits hold when all export their most, and when all import their most. Only the source is redispatched.

    Examples:
        opfdist envelopes case33bw --fair equal
        opfdist envelopes grids/three_feeders.toml --buses north:18,north:33 --out envelopes.xlsx
    """

    def work(progress: ProgressDisplay) -> Any:
        return opfdist.envelopes(case, callback=progress, **options)

    answer(work, options, as_json, "", _rows("envelopes"))


def _rows(name: str) -> Callable[[Any], dict[str, Any]]:
    """Return what adds a table's rows to a result's JSON object, if it has that table."""

    def rows(result: Any) -> dict[str, Any]:
        if (table := result.tables.get(name)) is None:
            return {}
        return {name: table.astype(object).where(table.notna(), None).to_dict("records")}

    return rows


@with_options(CoordinationArguments, without=("checkpoint", "resume"))
def coordination(case: StudyArgument, as_json: JsonOption = False, **options: Any) -> None:
    """Show what coordination is worth in a study.

    The joint optimum is compared with operators who plan alone, and with operators who exchange one round of P-Q
    offers. All three are judged by one objective on the real grid, with every broken limit priced.

    Example:
        opfdist coordination grids/three_feeders.toml --out out
    """

    def work(progress: ProgressDisplay) -> Any:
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
