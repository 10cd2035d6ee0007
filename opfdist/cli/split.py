"""The command that writes a file for each region."""

from typing import Annotated, Any

import typer

import opfdist
from opfdist.api.layout import Layout
from opfdist.cli.flags import CaseArgument, out_option, with_options
from opfdist.cli.output import conclude, print_text, working


@with_options(Layout, only=("regions", "partition"))
def split(
    case: CaseArgument,
    out: Annotated[str, out_option("DIR", "The folder for the manifest and the region files.")],
    keep_results: Annotated[
        bool,
        typer.Option("--keep-results", help="Have each region write its tables beside its file, and not send them."),
    ] = False,
    **options: Any,
) -> None:
    """Write a file for each region, and a manifest of the coupling.

    A region's file holds its own data and its half of each tie. `opfdist solve DIR` lets each agent read its own
    file, so with --cluster and --pin a file need only exist on its owner's worker.

    Examples:
        opfdist split grids/three_feeders.toml --out parts
        opfdist split case118 --regions 4 --keep-results --out parts118
    """
    with working():
        from opfdist.report.summary import align

        files = opfdist.split(case, out, keep_results=keep_results, **options)
    print_text(align([("region", "file"), *((str(region), str(path)) for region, path in files.items())]))
    conclude([], out)
