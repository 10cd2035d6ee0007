"""The coordinator's side of a federation: it states each step's problem for those present, and keeps the books."""

import logging
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.engine.engine import Engine
from opfdist.engine.formulation import Answer, Diagnosis, Findings, Formulation
from opfdist.engine.request import Request
from opfdist.engine.solve import Outcome, solve_aside
from opfdist.errors import InputError
from opfdist.federation.parties.agreement import FederationAgreement
from opfdist.federation.parties.hub import RETURNS, Absent, Changed, Hub, Parties, Seat, Stream
from opfdist.federation.parties.messages import (
    BASE_MVA,
    QUANTITIES,
    Closing,
    LedgerEntry,
    Opening,
    PartySurvey,
    Shortfall,
)
from opfdist.methods.base import WarmStart
from opfdist.methods.monitor import Verdict
from opfdist.problem.local import Solution
from opfdist.problem.separable import SeparableProblem
from opfdist.problem.violation import Violation
from opfdist.region_agent import edits
from opfdist.runtime.agents import Agents
from opfdist.runtime.interrupts import interrupted
from opfdist.runtime.operations import Call, find
from opfdist.words import counted, listed

_log = logging.getLogger("opfdist.federation")
_OWN_POINT = Solution({}, {}, {})  # tells a party to go on from where it is
_HOLDS = 10  # further solves, each with more directions held
_BOTH_WAYS = "No optimum was found in which each DC line and each storage unit runs only one way at a time."
_STIFFEST = 1e4  # per unit: the admittance of a boundary at which a party has no branch


def _ask(agents: Agents, operation: str, messages: Sequence[tuple[Any, ...]] | None = None) -> list[Any]:
    return agents.deliver(Call(operation, dict(enumerate(messages or [()] * len(agents)))))


class StepProblem(Formulation):
    """The problem of some periods, among the parties that are present."""

    def __init__(self, books: "Books", surveys: Mapping[str, PartySurvey], start: int, count: int) -> None:
        agreement = books.agreement
        self.case, self.model, self.regions = agreement.path.stem, agreement.model, len(surveys)
        self._books, self._surveys, self._start, self._count = books, surveys, start, count
        self._live = [boundary for boundary in agreement.boundaries if set(boundary.between) <= surveys.keys()]
        self.counted_diagnosis: int | None = None

    def _at(self, boundary: str, party: str, figure: str) -> Any:
        return getattr(self._surveys[party], figure)[self._books.places[party][boundary]]

    @cached_property
    def problem(self) -> SeparableProblem:
        """A gap in angle or voltage weighs as much as the power that it drives through the two parties' branches."""
        quantities = QUANTITIES[self.model]
        rows = np.arange(self._count * len(self._live) * len(quantities)).reshape(self._count, -1, len(quantities))
        weights = np.ones(rows.shape)
        for number, boundary in enumerate(self._live):
            sides = [self._at(boundary.name, party, "admittances") or _STIFFEST for party in boundary.between]
            weights[:, number, ::2] = 1 / sum(1 / admittance for admittance in sides)
        turns, roots = self._angles()
        seats = [
            Seat(party, self._opening(party, turns, roots), rows[:, [party in b.between for b in self._live]].ravel())
            for party in self._surveys
        ]
        return SeparableProblem(seats, np.zeros(rows.size), weights.ravel())

    def _angles(self) -> tuple[dict[tuple[str, int], float], set[tuple[str, int]]]:
        """Return by how much each party's islands are turned at the start, and the islands that hold an angle."""
        crossings: dict[tuple[str, int], list[tuple[tuple[str, int], float]]] = {
            (party, island): [] for party, survey in self._surveys.items() for island in survey.islands.tolist()
        }
        for boundary in self._live:
            near, far = ((party, int(self._at(boundary.name, party, "islands"))) for party in boundary.between)
            gap = self._at(boundary.name, near[0], "angles") - self._at(boundary.name, far[0], "angles")
            crossings[near].append((far, gap))
            crossings[far].append((near, -gap))
        turns, roots = {}, set()
        for root in (island for island in crossings if island not in turns):
            roots.add(root)
            turns[root], reached = 0.0, [root]
            for island in reached:
                for other, gap in crossings[island]:
                    if other not in turns:
                        turns[other] = turns[island] + gap
                        reached.append(other)
        return turns, roots

    def _opening(self, party: str, turns: Mapping[tuple[str, int], float], roots: set[tuple[str, int]]) -> Opening:
        books, boundaries = self._books, self._books.agreement.boundaries_of(party)
        islands = [(party, island) for island in self._surveys[party].islands.tolist()]
        is_held = np.array([boundary.neighbour(party) not in self._surveys for boundary in boundaries])
        exports, capacities = np.zeros((len(boundaries), 2)), []
        for number, boundary in enumerate(boundaries):
            if is_held[number]:
                exports[number] = boundary.sign(party) * books.last_exchange(boundary, self._start)
                guess = math.hypot(*exports[number])
            else:
                guess = min(self._at(boundary.name, side, "capacities") for side in boundary.between)
            capacities.append(min(boundary.size_mva or guess, 1e3 * BASE_MVA))
        turned, holds = np.array([turns[island] for island in islands]), np.array([own in roots for own in islands])
        figures = is_held, exports[:, 0], exports[:, 1], turned, holds, np.array(capacities, float)
        return Opening(self._start, self._count, *figures, books.missed[party])

    def violation(self, agents: Agents) -> Violation:
        near = _ask(agents, "party.values")
        totals = agents.spread(agents.total(near))
        return Violation.worst(_ask(agents, "party.check", [(t - own,) for t, own in zip(totals, near, strict=True)]))

    def final_state(self, agents: Agents, prices: Array) -> WarmStart:
        return WarmStart([_OWN_POINT] * len(agents), prices)

    def answer(self, agents: Agents, prices: Array, state: WarmStart | None) -> Answer:
        return Answer(Findings(Violation(), {}))

    def diagnose(self, agents: Agents, deadline: float) -> Diagnosis | None:
        """As in `opf.diagnosis`, load goes unserved only if no plausible voltages can carry it."""
        answers: list[list[Shortfall]] = []

        def attempt(change: Any) -> bool:
            agents.update(change)
            if is_solved := solve_aside(agents, 1 / min(agents.manage(edits.least_slack_price)), deadline):
                answers.append(_ask(agents, "party.shortfall"))
            return is_solved

        if not attempt(edits.soften):
            return None
        is_served = any(own.leaves_load for own in answers[0]) and attempt(edits.hold_balances)
        chosen = int(is_served and not any(own.is_implausible for own in answers[1]))
        if not (
            involved := [party for party, own in zip(self._surveys, answers[chosen], strict=True) if own.is_involved]
        ):
            return None
        self.counted_diagnosis = chosen
        return Diagnosis(
            f"No dispatch was found that meets every limit. Limits of {listed(involved)} would have to give."
        )


class Books:
    """What has been agreed, period by period."""

    def __init__(self, agreement: FederationAgreement) -> None:
        self.agreement = agreement
        self.places = {
            party: {boundary.name: place for place, boundary in enumerate(agreement.boundaries_of(party))}
            for party in agreement.parties
        }
        self.entries: dict[int, dict[str, LedgerEntry]] = {}  # by period and party
        self.missed: dict[str, list[int]] = {party: [] for party in agreement.parties}

    def recall(self, surveys: Mapping[str, PartySurvey], before: int) -> None:
        """Take from the parties' ledgers what they agreed under an earlier coordinator."""
        for party, survey in surveys.items():
            for entry in (entry for entry in survey.ledger if entry.period < before):
                self.entries.setdefault(entry.period, {}).setdefault(party, entry)

    def _side(self, boundary: Any, period: int) -> tuple[LedgerEntry, int, int] | None:
        """Return an entry that tells of a boundary, with the boundary's place in it and its sign."""
        for party in boundary.between:
            if (entry := self.entries[period].get(party)) is not None:
                return entry, self.places[party][boundary.name], boundary.sign(party)
        return None

    def last_exchange(self, boundary: Any, before: int) -> Array:
        for period in sorted((period for period in self.entries if period < before), reverse=True):
            if side := self._side(boundary, period):
                entry, at, sign = side
                return sign * np.array([entry.export_mw[at], entry.export_mvar[at]])
        return np.clip([boundary.held_mw or 0.0, boundary.held_mvar or 0.0], *boundary.limits.T)

    def tables(self, times: pd.DatetimeIndex, hours: float) -> dict[str, pd.DataFrame]:
        rows, parties = (
            [],
            {party: {"party": party, "periods": 0, "cost": 0.0, "earnings": 0.0} for party in self.places},
        )
        for period in sorted(self.entries):
            for boundary in self.agreement.boundaries:
                if side := self._side(boundary, period):
                    entry, at, sign = side
                    own = boundary_figures(entry, at, hours)
                    flow = {"p_mw": sign * own.pop("export_mw"), "q_mvar": sign * own.pop("export_mvar")}
                    ends = {
                        "boundary": boundary.name,
                        "from_party": boundary.between[0],
                        "to_party": boundary.between[1],
                    }
                    payment = {"payment": sign * own.pop("earnings")}
                    rows.append(ends | flow | own | payment | ({"time": times[period]} if len(times) else {}))
            for party, entry in self.entries[period].items():
                earned = sum(boundary_figures(entry, at, hours)["earnings"] for at in self.places[party].values())
                for name, amount in (("periods", 1), ("cost", entry.cost), ("earnings", earned)):
                    parties[party][name] += amount  # type: ignore[operator]
        return {"boundaries": pd.DataFrame(rows), "parties": pd.DataFrame(parties.values())} if rows else {}


def boundary_figures(entry: LedgerEntry, at: int, hours: float) -> dict[str, Any]:
    """Return one boundary's figures, as its party sees them. A held exchange has no price, and is not settled."""
    p, q, is_held = float(entry.export_mw[at]), float(entry.export_mvar[at]), bool(entry.is_held[at])
    price_p, price_q = float(entry.price_p[at]), float(entry.price_q[at])
    return {
        "export_mw": p,
        "export_mvar": q,
        "vm_kv": float(entry.vm_kv[at]),
        "va_degree": float(entry.va_degree[at]),
        "price_p": math.nan if is_held else price_p,
        "price_q": math.nan if is_held else price_q,
        "is_held": is_held,
        "earnings": hours * (price_p * p + price_q * q),
    }


class FederationEngine(Engine):
    """An engine whose agents are the parties'."""

    def __init__(self, request: Request, hub: Hub, wait: float, pace: float) -> None:
        super().__init__(request)
        self._hub, self._agreement, self._wait, self._pace = hub, hub.agreement, wait, pace
        self._parties, self.books = Parties(hub, wait), Books(hub.agreement)
        self._build = lambda problem: Agents(problem, self._parties)
        self._away: set[str] = set()  # nobody waits for these, unless the others need them to stay joined
        self._step_rows: list[dict[str, Any]] = []
        self._last: Outcome | None = None
        self._one_way_cost: float | None = None
        self._violations: list[Violation] = []
        self._times, self._hours = pd.DatetimeIndex([]), 1.0

    @property
    def notes(self) -> list[str]:
        return self._parties.incidents

    def coordinate(self) -> tuple[Verdict, Outcome | None]:
        """Run all steps. Return the verdict, and the outcome of them all, unless no solve came to an end."""
        try:
            with np.errstate(all="ignore"):  # a party may send any numbers
                verdict = self._run_steps()
        except Absent as absent:
            verdict = Verdict("failed", str(absent))
        except (
            ArithmeticError,
            LookupError,
            MemoryError,
            TypeError,
            ValueError,
            AssertionError,
            RuntimeError,
        ) as error:
            if isinstance(error, InputError):
                raise
            _log.debug("The method stopped.", exc_info=True)
            verdict = Verdict("failed", f"The parties' replies do not fit together ({type(error).__name__}).")
        if verdict.status != "interrupted":
            self._close(verdict)
        return verdict, self._last and self._summary(self._last, verdict)

    def _run_steps(self) -> Verdict:
        horizon, lines = self._agreement.horizon, self._muster()
        calendar = self._hub.calendar = lines[self._agreement.first].survey
        self._times = pd.DatetimeIndex(pd.to_datetime(calendar.times, unit="s", utc=calendar.is_utc))
        self._hours, periods = calendar.hours, max(len(calendar.times), 1)
        length = min(horizon or periods, periods)
        resumed = min(calendar.step, periods - length)
        if resumed:
            self._parties.incidents.append(f"The run went on from period {resumed}, with the parties' own ledgers.")
        for start in range(resumed, periods - length + 1):
            began, applied = time.monotonic(), length if start + length == periods else 1
            self._last = outcome = self._step(start, length, applied, resumed)
            if horizon is None:
                return Verdict(outcome.status, outcome.message)
            stop = self.stop(outcome) if outcome.is_optimal and applied < length else None
            if stop or not outcome.is_optimal:
                stop = stop or Verdict(outcome.status, outcome.message)
                return Verdict(stop.status, f"Stopped at step {start + 1}. {stop.message}")
            while (
                start + length < periods and (left := began + self._pace - time.monotonic()) > 0 and not interrupted()
            ):
                time.sleep(min(left, 0.1))
        rounds = counted(self.totals.iterations, "round")
        return Verdict("optimal", f"Solved every step of the horizon of {length}, in {rounds} in all.")

    def _muster(self) -> dict[str, Stream]:
        """Return who takes part in the next problem. Under a horizon, it goes ahead without those who stay away."""
        agreement = self._agreement

        def needed(present: Mapping[str, Stream]) -> list[str]:
            can_go_on = agreement.horizon is not None and len(agreement.joined(present)) == len(present) > 0
            return [] if can_go_on else [party for party in agreement.parties if party not in present]

        def missing(present: Mapping[str, Stream]) -> list[str]:
            return needed(present) or [name for name in agreement.parties if name not in {*present, *self._away}]

        present = self._hub.wait_for(missing, self._wait)
        if names := needed(present):
            raise Absent(listed(names), f"did not join within {self._wait:g} s")
        self._away = agreement.parties.keys() - present.keys()
        return present

    def _step(self, start: int, length: int, applied: int, resumed: int) -> Outcome:
        """Solve one window and settle its first periods. It is begun again if a party leaves or changes."""
        books, setbacks, faulty = self.books, 0, set[str]()
        while True:
            lines = self._muster()
            if faulty and len(self._agreement.joined(others := lines.keys() - faulty)) == len(others) > 0:
                lines = {party: line for party, line in lines.items() if party in others}
            self._parties.lines, surveys = lines, {party: line.survey for party, line in lines.items()}
            books.recall(surveys, resumed)
            try:
                with self.step(is_shown=self._agreement.horizon is not None):
                    outcome = self._one_way(self.solve(StepProblem(books, surveys, start, length)))
                if outcome.is_optimal:
                    self._settle(outcome, list(lines), range(start, start + applied))
                break
            except (Absent, Changed) as setback:
                setbacks += 1
                if setbacks > RETURNS + len(self._agreement.parties):
                    raise Absent("The parties", f"kept leaving or changing. {str(setback).rstrip('.')}") from None
                if isinstance(setback, Absent):
                    if self._agreement.horizon is None:
                        raise
                    self._away.add(setback.party)
                    faulty.add(setback.party)
                self._parties.incidents.append(f"{setback} The solve began again.")
                _log.warning("%s", self._parties.incidents[-1])
        if self._agreement.horizon is not None:
            absent = ", ".join(party for party in self._agreement.parties if party not in lines)
            figures = {"status": outcome.status, "iterations": len(outcome.history), "objective": outcome.objective}
            when = {"time": self._times[start]} if len(self._times) else {}
            self._step_rows.append({"step": start + 1} | when | figures | {"absent": absent})
            _log.info("Step %d: %s%s.", start + 1, outcome.status, absent and f", without {absent}")
        return outcome

    def _one_way(self, first: Outcome) -> Outcome:
        """Solve again while a DC line or a storage unit runs both ways at once. Its owner chooses its direction."""
        outcome, holds = first, 0
        while outcome.is_optimal and any(_ask(self.agents, "party.wastes")):
            if (holds := holds + 1) > _HOLDS:
                return replace(outcome, status="failed", message=_BOTH_WAYS)
            _ask(self.agents, "party.hold_directions")
            outcome = self.solve(first.formulation, outcome.state, wants_diagnosis=False)
        if outcome is first or outcome.is_stopped:
            return outcome
        if not outcome.is_optimal:
            return replace(outcome, status="failed", message=_BOTH_WAYS)
        self._one_way_cost = (self._one_way_cost or 0.0) + max(outcome.objective - first.objective, 0.0)
        return outcome

    def _settle(self, outcome: Outcome, parties: list[str], periods: range) -> None:
        assert outcome.state is not None
        with self.agents.traffic.counting("results"):
            messages = [(prices, len(periods)) for prices in self.agents.spread(outcome.state.prices)]
            ledgers = dict(zip(parties, _ask(self.agents, "party.settle", messages), strict=True))
        for party, ledger in ledgers.items():
            if [entry.period for entry in ledger] != list(periods):
                raise Absent(party, "settled other periods than it was asked to")
        for number, period in enumerate(periods):
            self.books.entries[period] = {party: ledger[number] for party, ledger in ledgers.items()}
        for party in self._agreement.parties.keys() - ledgers.keys():
            self.books.missed[party] += periods
        self._violations.append(outcome.violation)

    def _close(self, verdict: Verdict) -> None:
        """A party hears the verdict, but no figure of the others."""
        step = self._last and self._last.formulation
        diagnosis = step.counted_diagnosis if isinstance(step, StepProblem) else None
        status: Any = verdict.status
        closing = Closing(status, verdict.message, self.request.method.name, self.totals.iterations, [], diagnosis)
        self._parties.tell(find("party.close"), lambda party: (replace(closing, missed=self.books.missed[party]),))
        self._parties.close()

    def _summary(self, last: Outcome, verdict: Verdict) -> Outcome:
        tables, extras, notes = self.books.tables(self._times, self._hours), dict[str, Any](), []
        violation = Violation.worst(self._violations) if self._violations else last.violation
        objective = float(tables["parties"]["cost"].sum()) if tables else last.objective
        if self._agreement.horizon is not None:
            tables["steps"] = pd.DataFrame(self._step_rows)
            extras |= {"horizon": self._agreement.horizon, "steps": len(self._step_rows)}
            for party in self._agreement.parties:
                if count := sum(party not in entries for entries in self.books.entries.values()):
                    notes.append(f"{party} was absent for {counted(count, 'period')}, whose cost lacks its share.")
        if len(self._times):
            extras |= {"periods": len(self._times), "step_hours": self._hours}
        if self._one_way_cost is not None:
            extras["one_way_cost"] = self._one_way_cost
            notes.append(
                "Some DC lines or storage units were held to one direction at a time. That costs "
                f"{self._one_way_cost:.4g} more than running both ways. Other directions were not tried."
            )
        answer = Answer(Findings(violation, tables, extras, tuple(notes)))
        return replace(
            last, status=verdict.status, message=verdict.message, answer=answer, objective=objective, state=None
        )
