"""The command that controls a fleet of home batteries."""

from typing import Annotated, Any

import typer

import opfdist
from opfdist.applications.households.options import FLEET_METHODS, UNUSED_SETTINGS, FleetOptions
from opfdist.cli.flags import JsonOption, with_options
from opfdist.cli.output import answer_of
from opfdist.engine.controls import Controls
from opfdist.methods.settings import Settings
from opfdist.runtime.placement import Placement

_NET = "Net load in kW, with a time column and a column for each home, or in Ausgrid's layout."


@with_options(FleetOptions, Settings, Placement, Controls, without=(*UNUSED_SETTINGS, "checkpoint", "resume"))
def households(
    net: Annotated[str | None, typer.Argument(metavar="[NET.csv]", help=_NET, show_default=False)] = None,
    method: Annotated[
        str, typer.Option("--method", metavar="M", help=f"One of {', '.join(FLEET_METHODS)}.")
    ] = "aladin",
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
    answer = answer_of(
        lambda progress: opfdist.households(net, method, callback=progress, **options), options.get("out"), method
    )
    answer.finish(as_json)
