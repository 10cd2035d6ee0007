"""Outages as a dimension. Each adds a cell with its own voltages and flows, which pays only for soft limits."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from opfdist.cells.cell import Cell, Key
from opfdist.dimensions.outages.assessment import Assessment, assess
from opfdist.dimensions.outages.rules import Rules
from opfdist.dimensions.outages.table import headline, outage_findings
from opfdist.engine.formulation import Findings
from opfdist.grid.network import Network
from opfdist.models.components.outage import Contingency
from opfdist.models.forms.base import Form
from opfdist.opf.case import Case, Change, Dimension, Solved

_AGENT_BUSES = 300  # over all its outages; in a smaller agent, calls cost more than arithmetic


@dataclass(frozen=True)
class Outages(Dimension):
    listed: Mapping[str, Contingency]  # those that are to be checked
    skipped: Mapping[str, str]  # the others, with the reason
    file_ids: Mapping[str, str]  # the elements of each outage, as the case's file identifies them
    rules: Rules
    chosen: Mapping[Key, Collection[str]] | None = None  # those in the problem, by intact cell; None means all
    per_agent: int = 1
    tested: Sequence[Assessment] | None = None  # those outside the problem, once a point has been found to be secure
    plural, adds_rows = "states of the grid", False

    @property
    def count(self) -> int:  # type: ignore[override]
        return 1 + (len(self.listed) if self.chosen is None else max(map(len, self.chosen.values()), default=0))

    @property
    def advice(self) -> str:
        remedy = "Leave out --no-screening" if self.chosen is None else "List fewer outages"
        return f"{remedy}, take the DC model, or use --cluster."

    def expand(self, cell: Cell) -> list[Cell]:
        names = list(self.listed if self.chosen is None else self.chosen.get(cell.key, ()))
        groups = [names[first : first + self.per_agent] for first in range(0, len(names), self.per_agent)]
        return [
            cell,
            *(
                replace(
                    self.after(cell, name),
                    group=(
                        *cell.group,
                        f"outage {outage_names[0]}" + (f" to {outage_names[-1]}" if len(outage_names) > 1 else ""),
                    ),
                )
                for outage_names in groups
                for name in outage_names
            ),
        ]

    def after(self, intact: Cell, name: str) -> Cell:
        """Return the cell after one outage."""
        return self.rules.after(intact, name, self.listed[name])

    def labels(self, cell: Cell) -> dict[str, Any]:
        return {"outage": dict(cell.key).get("outage", "")}

    def place(self, cell: Cell) -> str:
        return "" if cell.is_shown else f"outage {cell.index('outage')}"

    def findings(self, case: Case, solved: Solved) -> Findings:
        if self.tested is None:
            return Findings(solved.violation, {})
        inside = [assess(cell, solved.every_state, is_acted_on=True) for cell in case.cells() if not cell.is_shown]
        found = outage_findings(case, self, [*inside, *self.tested], solved.binding)
        return Findings(
            found.violation,
            {},
            found.extras | {"outages_in_problem": len(inside)},
            summaries=found.tables,
            headline=headline(self, found.tables["outages"]),
        )

    def grouped(self, regions: Sequence[Network], form: Form) -> Self:
        """Each outage brings the rows of its own ties, so an agent of a region takes only one."""
        return replace(self, per_agent=max(_AGENT_BUSES // len(regions[0].buses), 1) if len(regions) == 1 else 1)


@dataclass(frozen=True)
class Chosen(Change):
    """Puts these outages into the problem, by the key of their intact cell."""

    names: dict[Key, list[str]]

    def applied(self, case: Case, regions: Mapping[int | str, Network]) -> Case:
        outages = case.dimension(Outages)
        chosen = {key: [name for name in names if name in outages.listed] for key, names in self.names.items()}
        return case.with_dimensions(replace(outages, chosen=chosen))

    def moved(self, new_key: Callable[[Key], Key | None]) -> Self:
        return replace(self, names={new: names for key, names in self.names.items() if (new := new_key(key))})

    @classmethod
    def joined(cls, changes: Sequence[Self]) -> Self:
        return cls({key: names for change in changes for key, names in change.names.items()})


@dataclass(frozen=True)
class Secured(Change):
    """Lets the tables say what each outage comes to, given the tests of those that are not in the problem."""

    tested: list[Assessment]

    def applied(self, case: Case, regions: Mapping[int | str, Network]) -> Case:
        return case.with_dimensions(replace(case.dimension(Outages), tested=self.tested))

    def moved(self, new_key: Callable[[Key], Key | None]) -> Self:
        return replace(self, tested=[replace(test, key=new) for test in self.tested if (new := new_key(test.key))])

    @classmethod
    def joined(cls, changes: Sequence[Self]) -> Self:
        return cls([test for change in changes for test in change.tested])
