"""`coordinate` and `agent`, which can be looked at without the extra that they need."""

from opfdist.applications.federation.arguments import AgentArguments, CoordinateArguments
from opfdist.errors import import_extra
from opfdist.formats.inputs import protecting_inputs
from opfdist.options import takes
from opfdist.report.result import Result


def require_extra() -> None:
    for module in ("grpc", "google.protobuf", "cryptography"):
        import_extra(module, "federation", "A federation")


@takes(CoordinateArguments)
@protecting_inputs()
def coordinate(arguments: CoordinateArguments) -> Result:
    """Coordinate a federation: wait for the agreement's parties, and solve with them.

    The Result has the tables `boundaries`, `parties` and `history`, and nothing of any party's grid.
    """
    require_extra()
    from opfdist.applications.federation.runs import run_coordinator

    return run_coordinator(arguments)


@takes(AgentArguments)
@protecting_inputs()
def agent(arguments: AgentArguments) -> Result:
    """Take part in a federation with your own grid, until its coordinator ends the run.

    The Result has your own tables and cost. Its table `boundaries` shows what you exchange, and what you earn for it.
    """
    require_extra()
    from opfdist.applications.federation.runs import run_agent

    return run_agent(arguments)
