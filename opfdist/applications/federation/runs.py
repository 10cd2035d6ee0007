"""Joins the two sides of a federation to files: the agreement, the keys, a party's case, its checkpoint and results."""

import logging
import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opfdist.applications.federation.arguments import AgentArguments, CoordinateArguments, as_seconds
from opfdist.dimensions.controls.reader import require_control
from opfdist.dimensions.read import case_of, statement_for, warn_of_stored_mismatch
from opfdist.drivers.record import with_verdicts
from opfdist.engine.formulation import Findings
from opfdist.engine.request import Request, warn_unused
from opfdist.errors import InputError, WorkerError, warn
from opfdist.federation.parties import wire
from opfdist.federation.parties.agreement import FederationAgreement, is_address, read_agreement
from opfdist.federation.parties.boundaries import Site
from opfdist.federation.parties.coordinator import FederationEngine, boundary_figures
from opfdist.federation.parties.dial import Dialler
from opfdist.federation.parties.hub import Hub
from opfdist.federation.parties.keys import PrivateKey
from opfdist.federation.parties.messages import Closing
from opfdist.federation.parties.party import Memory, Party
from opfdist.formats.atomic import write_bytes
from opfdist.formats.load import read_grid
from opfdist.formats.results.folder import NotSaved, require_writable
from opfdist.opf.shed import ADDITIVE
from opfdist.options import Reading, as_path
from opfdist.problem.violation import Violation
from opfdist.report.result import Result
from opfdist.runtime.codec import BadMessage, converter
from opfdist.words import counted

_log = logging.getLogger("opfdist.federation")
_CHECKPOINT_VERSION = 1


def run_coordinator(arguments: CoordinateArguments) -> Result:
    agreement, key = (
        read_agreement(as_path("agreement", arguments.agreement)),
        PrivateKey(as_path("key", arguments.key)),
    )
    agreement.require_coordinator(key)
    if arguments.listen is not None and not is_address(arguments.listen):
        raise InputError(f"listen must be a host and a port, such as 127.0.0.1:50551, not {arguments.listen!r}.")
    if arguments.pace is not None and agreement.horizon is None:
        warn(f"pace has no effect, because {agreement.path} names no horizon.")
    request = Request.of(arguments.method, arguments)
    warn_unused(request.unused, [request.method.name])
    if arguments.out is not None:
        require_writable(arguments.out)
    wait, pace = as_seconds("wait", arguments.wait), as_seconds("pace", arguments.pace) if arguments.pace else 0.0
    hub, is_over = Hub(agreement, key, arguments.listen or agreement.address), False
    try:
        with FederationEngine(request, hub, wait, pace) as engine, engine.running():
            verdict, outcome = engine.coordinate()
            if outcome is None:
                about = agreement.path.stem, request.method.name, agreement.model, len(agreement.parties)
                result = Result(verdict.status, verdict.message, *about, notes=tuple(engine.notes))
                result.seconds = engine.clock.seconds()
            else:
                result = engine.result(outcome, Result)
            is_over = verdict.status != "interrupted"
            if arguments.out is not None:
                result.save(arguments.out)
    finally:
        hub.close(is_over)
    return result


def run_agent(arguments: AgentArguments) -> Result:
    started = time.perf_counter()
    agreement, key = (
        read_agreement(as_path("agreement", arguments.agreement)),
        PrivateKey(as_path("key", arguments.key)),
    )
    name = agreement.party_with(key)
    if arguments.out is not None:
        require_writable(arguments.out)
    party = read_party(agreement, name, arguments)
    checkpoint = None
    if arguments.checkpoint is not None and agreement.horizon is None:
        warn(f"checkpoint has no effect, because {agreement.path} names no horizon. The agent catches up without one.")
    elif arguments.checkpoint is not None:
        checkpoint = _Checkpoint(as_path("checkpoint", arguments.checkpoint), party)
    results: list[Result] = []
    not_saved: list[NotSaved] = []

    def conclude(closing: Closing) -> None:
        """The result is saved before the coordinator hears that the verdict has arrived."""
        results.append(result := _own_result(party, agreement, closing))
        result.options, result.seconds = arguments.recorded(), {"total": time.perf_counter() - started}
        not_saved.clear()
        try:
            if arguments.out is not None:
                result.save(arguments.out)
        except NotSaved as error:
            not_saved.append(error)

    party.on_close = conclude
    log = wire.Log(None if arguments.log is None else as_path("log", arguments.log))
    why = "The coordinator ended the run without a verdict."
    try:
        Dialler(agreement, name, key, party, log).serve(as_seconds("wait", arguments.wait))
    except WorkerError as error:
        why = str(error)
    if not results:
        conclude(Closing("failed", why, "", 0, [], None))
    elif checkpoint is not None and results[-1].status == "optimal":
        checkpoint.remove()
    if not_saved:
        raise not_saved[0]
    return results[-1]


def read_party(agreement: FederationAgreement, name: str, arguments: AgentArguments) -> Party:
    statement = replace(statement_for(arguments.case, arguments), model=agreement.model, horizon=agreement.horizon)
    if agreement.horizon is not None and statement.profile is None:
        raise InputError(f"{agreement.path} names a horizon, so each party needs a profile. Give --profile.")
    statement.groups()
    require_control(statement)
    grid = read_grid(arguments.case, statement.group(Reading))
    warn_of_stored_mismatch(grid)
    site = Site(name, agreement.boundaries_of(name), grid, arguments.at or {})
    case = case_of(site.prepared(grid, name == agreement.first, arguments.keep_sources), statement)
    case.require_memory(processes=1)
    order = list(agreement.parties)
    is_later = [order.index(boundary.neighbour(name)) < order.index(name) for boundary in site.boundaries]
    return Party(site, case, statement.customize, np.array(is_later))


def _own_result(party: Party, agreement: FederationAgreement, closing: Closing) -> Result:
    """A party calls a run optimal only if it has checked and settled a point itself."""
    site, ledger, diagnosis = party.site, party.ledger, party.diagnosis(closing)
    status, message, found = (
        closing.status,
        closing.message,
        _joined([with_verdicts(run, "optimal") for run in party.findings()]),
    )
    if status == "optimal" and not ledger:
        status, message = "failed", f"The run ended, but {site.party} took part in none of its periods."
    tables, notes = found.tables, list(found.notes)
    extras = {name: figure for name, figure in found.extras.items() if name != "time_blocks"}
    if ledger:
        rows = [
            {"boundary": boundary.name, "neighbour": boundary.neighbour(site.party), "bus": site.buses[at]}
            | boundary_figures(entry, at, party.hours)
            | ({"time": party.times[entry.period]} if len(party.times) else {})
            for entry in ledger
            for at, boundary in enumerate(site.boundaries)
        ]
        tables = tables | {"boundaries": pd.DataFrame(rows)}
        extras = extras | {"earnings": float(tables["boundaries"]["earnings"].sum())}
        if len(party.times):
            periods = len(ledger) if status == "optimal" else len(party.times)
            extras |= {"periods": periods, "periods_solved": len(ledger), "step_hours": party.hours}
        if status == "optimal" and (missed := len(party.times) - len(ledger)) > 0:
            notes.append(f"{site.party} has no record of {counted(missed, 'period')}, which its tables and cost lack.")
        if (earlier := len(ledger) - len(tables.get("period", ledger))) > 0:
            notes.append(
                f"Only the cost and the table boundaries have the {counted(earlier, 'period')} before the restart."
            )
    if diagnosis is not None:
        message, tables = f"{message} In {site.party}'s own grid: {diagnosis.message}", tables | diagnosis.tables
    return Result(
        status,
        message,
        site.party,
        closing.method,
        agreement.model,
        regions=len(agreement.parties),
        iterations=closing.rounds,
        objective=sum(entry.cost for entry in ledger) if ledger else math.nan,
        violation=found.violation.absolute,
        relative_violation=found.violation.relative,
        notes=tuple(dict.fromkeys(notes)),
        extras=extras,
        tables=tables,
    )


def _joined(runs: list[Findings]) -> Findings:
    """Return the findings of several runs of periods as one."""
    if len(runs) < 2:
        return runs[0] if runs else Findings(Violation(), {})
    names = dict.fromkeys(name for run in runs for name in run.tables)
    pieces = {name: [run.tables[name] for run in runs if name in run.tables] for name in names}
    tables = {name: pd.concat([t for t in own if len(t)] or own[:1], ignore_index=True) for name, own in pieces.items()}
    sums = {*ADDITIVE, "periods"} & runs[0].extras.keys()
    extras = runs[0].extras | {name: sum(run.extras[name] for run in runs) for name in sums}
    notes = tuple(note for run in runs for note in run.notes)
    return Findings(Violation.worst(run.violation for run in runs), tables, extras, notes)


@dataclass(frozen=True)
class _Stored:
    version: int
    party: str
    boundaries: list[str]
    times: list[int]  # the first and the last, and their number
    memory: Memory


class _Checkpoint:
    """A party's place in a horizon. The file holds one `Value` of the protocol, and never leaves the party."""

    def __init__(self, path: Path, party: Party) -> None:
        self._path, self._party = path, party
        times = party.survey().times.tolist()
        self._about: Any = (
            _CHECKPOINT_VERSION,
            party.site.party,
            list(party.site.names),
            [times[0], times[-1], len(times)],
        )
        if path.exists():
            try:
                stored = converter(_Stored, True)(wire.read(wire.parse(wire.Value, path.read_bytes())))
            except OSError as error:
                raise InputError(f"{path}: the checkpoint cannot be read ({error.strerror}).") from None
            except BadMessage:
                raise InputError(f"{path}: this is not the checkpoint of a party's agent.") from None
            if (stored.version, stored.party, stored.boundaries, stored.times) != self._about:
                raise InputError(f"{path}: this checkpoint is of another party, other boundaries or other times.")
            party.recall(stored.memory)
            _log.info("Going on from %s.", path)
        self.write()
        party.on_progress = self._write_or_warn

    def write(self) -> None:
        version, party, boundaries, times = self._about
        stored = _Stored(version, party, boundaries, times, self._party.memory)
        wire.write(value := wire.Value(), converter(_Stored, False)(stored))
        write_bytes(self._path, value.SerializeToString())

    def _write_or_warn(self) -> None:
        try:
            self.write()
        except InputError as error:
            warn(f"No checkpoint was saved. {error}")

    def remove(self) -> None:
        with suppress(OSError):
            self._path.unlink()
