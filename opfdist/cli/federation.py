"""The commands of a federation."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

import opfdist
from opfdist.applications.federation.arguments import AgentArguments, CoordinateArguments
from opfdist.cli.flags import CaseArgument, JsonOption, out_option, with_options
from opfdist.cli.output import answer, print_text, tell
from opfdist.errors import InputError, import_extra
from opfdist.options import as_path

AgreementArgument = Annotated[str, typer.Argument(metavar="AGREEMENT", help="The .toml file that all parties share.")]
_LONGEST_DAYS = 36_500


def keys(
    name: Annotated[str, typer.Argument(metavar="NAME", help="What to call the two files.")],
    out: Annotated[str | None, out_option("DIR", "The folder for them. By default, this one.")] = None,
    days: Annotated[int, typer.Option("--days", metavar="N", help="How long the certificate is valid.")] = 730,
) -> None:
    """Make the key and the certificate of a federation's party or coordinator.

    NAME.key stays with you. NAME.crt goes to everyone, with the agreement.

    Example:
        opfdist keys town
    """
    if not 0 < days <= _LONGEST_DAYS:
        raise InputError(f"--days must be from 1 to {_LONGEST_DAYS}, not {days}.")
    import_extra("cryptography", "federation", "Making keys")
    from opfdist.federation.parties.keys import write_keys

    key, certificate = write_keys(name, as_path("--out", out or "."), days)
    print_text(f"{key} is the private key. Keep it to yourself.")
    print_text(f"{certificate.path} is for the agreement. Its SHA-256 fingerprint is\n{certificate.fingerprint}")


@with_options(CoordinateArguments)
def coordinate(agreement: AgreementArgument, as_json: JsonOption = False, **options: Any) -> None:
    """Coordinate a federation, in which each operator keeps its own grid.

    It waits for the agreement's parties, solves with them, and shows the exchange and the price at each boundary.

    Example:
        opfdist coordinate agreement.toml --key hub.key --out out
    """
    with _telling_events():
        answer(lambda progress: opfdist.coordinate(agreement, callback=progress, **options), options, as_json)


@with_options(AgentArguments)
def agent(agreement: AgreementArgument, case: CaseArgument, as_json: JsonOption = False, **options: Any) -> None:
    """Take part in a federation with your own grid.

    It dials the coordinator, and answers until the run is over. The grid's tables stay on this computer.

    Example:
        opfdist agent agreement.toml town.json --key town.key --at north=0 --out mine
    """
    with _telling_events():
        answer(lambda _: opfdist.agent(agreement, case, **options), options, as_json)


class _Teller(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


@contextmanager
def _telling_events() -> Iterator[None]:
    """Show who joins and who is waited for, in place of gRPC's own lines."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    log, teller = logging.getLogger("opfdist.federation"), _Teller()
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(teller)
    try:
        yield
    finally:
        log.removeHandler(teller)
        log.setLevel(level)
