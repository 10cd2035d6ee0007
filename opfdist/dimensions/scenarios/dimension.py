"""Scenarios as a dimension: minimise (1 − W)·the mean cost + W·CVaR, with each unit near one plan in all of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.cell import Cell, Link, LinkedVariable, Pool
from opfdist.engine.formulation import Findings
from opfdist.grid.network import Network
from opfdist.grid.periods.schedule import Schedule
from opfdist.models.components.plan import Recourse, Risk
from opfdist.models.components.profile import Profile
from opfdist.opf.case import Case, Dimension, Solved

# The least weight of the mean cost beside CVaR. With none, a scenario outside the worst 1 − α could do anything that
# keeps it outside, such as shed load. This share moves CVaR by about its square, and is not in the reported objective.
_LEAST_EMPHASIS = 1e-3


def cvar(costs: Array, probabilities: Array, level: float) -> float:
    """Return the mean cost of the worst 1 − level of the scenarios."""
    tails = np.maximum(costs[None] - costs[:, None], 0) @ probabilities
    return float((costs + tails / (1 - level)).min())


@dataclass(frozen=True)
class Scenarios(Dimension):
    """It comes before any periods, which take each scenario's own data."""

    network: Network
    probabilities: Mapping[str, float]
    schedules: Mapping[str, Schedule] | None  # of one period each; None where a Timeline has them
    plural = "scenarios"

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.probabilities)

    def expand(self, cell: Cell) -> list[Cell]:
        cells = []
        for name, probability in self.probabilities.items():
            key, group = (*cell.key, ("scenario", name)), (*cell.group, f"scenario {name}")
            scenario = replace(cell, key=key, group=group, probability=probability)
            if self.schedules is not None:
                schedule = self.schedules[name].within(self.network, cell.network)
                components = (*cell.components, Profile.of_period(schedule))
                scenario = replace(scenario, network=schedule.with_grid_limits(cell.network), components=components)
            cells.append(scenario)
        return cells

    def labels(self, cell: Cell) -> dict[str, Any]:
        return {"scenario": cell.index("scenario")}


@dataclass(frozen=True)
class Planned(Dimension):
    """It makes no further cells. It follows the periods, and joins the scenarios in each by the plan."""

    scenarios: Scenarios
    room: Array  # of each of the whole network's generators; inf leaves it free
    lower: Array  # the plan's limits, by period and generator
    upper: Array
    alpha: float | None = None  # the level of CVaR
    risk_weight: float = 0.0
    money: float = 1.0  # about a scenario's cost

    def expand(self, cell: Cell) -> list[Cell]:
        names, network = list(self.scenarios.probabilities), self.scenarios.network
        number, period = names.index(cell.index("scenario")), dict(cell.key).get("period", 0)
        at = network.find("gen", cell.network.gens.id)
        at = at[np.isfinite(self.room[at])]
        first = tuple((kind, names[0] if kind == "scenario" else index) for kind, index in cell.key)
        link = Link(
            f"plan_{period}", first, [LinkedVariable("plan", "gen", network.gens.id[at], "recourse", start="pg")]
        )
        limits = self.lower[period, at], self.upper[period, at]
        recourse = Recourse(network.gens.id[at], self.room[at], link.name if number else None, *limits)
        cell = replace(cell, components=(*cell.components, recourse), links=(*cell.links, *([link] if number else [])))
        return [self._with_risk(cell, number, period) if self.risk_weight else cell]

    def between(self, start: int, stop: int) -> Self:
        money = self.money * ((stop - start) / len(self.lower))
        return replace(self, lower=self.lower[start:stop], upper=self.upper[start:stop], money=money)

    def picked(self, periods: Array) -> Self:
        return replace(self, lower=self.lower[periods], upper=self.upper[periods])

    @property
    def _emphasis(self) -> float:
        return max(1 - self.risk_weight, _LEAST_EMPHASIS)

    def _with_risk(self, cell: Cell, number: int, period: int) -> Cell:
        """Each cell's cost goes into its scenario's pool. One cell of the whole problem holds the other side."""
        pools, components = [Pool(("cost", number), None, coefficient=cell.weight / self.money)], cell.components
        if (
            number == period == 0
            and self.scenarios.network.buses.id[0] in cell.network.buses.id[: cell.network.own_buses]
        ):
            probabilities = np.array(list(self.scenarios.probabilities.values()))
            whole = self.scenarios.network
            unit = whole.buses.size.max() / max(np.abs(whole.loads.power).sum(), whole.buses.size.max())
            components += (Risk(probabilities, self.alpha or 0.0, self.risk_weight, self.money, unit),)
            pools += [Pool(("cost", other), "covered", other, -1.0) for other in range(len(probabilities))]
        return replace(cell, components=components, pools=(*cell.pools, *pools), emphasis=self._emphasis)

    def labels(self, cell: Cell) -> dict[str, Any]:
        return {}

    def findings(self, case: Case, solved: Solved) -> Findings:
        names, base = list(self.scenarios.probabilities), case.network.base_mva
        probabilities, by_scenario = np.array(list(self.scenarios.probabilities.values())), (len(names), -1)
        costs = np.reshape(solved.objectives, by_scenario).sum(axis=1)
        hours = np.reshape([cell.weight for cell in solved.cells], by_scenario)
        drawn = {
            "load_mwh": [cell.actual.loads.power.real.sum() for cell in solved.cells],
            "shed_mwh": [np.sum(getattr(state, "p_shed", 0.0)) for state in solved.states],
        }
        columns = {name: (np.reshape(values, by_scenario) * hours).sum(axis=1) * base for name, values in drawn.items()}
        outcomes = pd.DataFrame({"scenario": names, "probability": probabilities, "cost": costs} | columns)
        extras = {"scenarios": len(names), "expected_cost": float(probabilities @ costs)}
        if self.alpha is not None:
            extras["cvar"] = cvar(costs, probabilities, self.alpha)
        if self.risk_weight:
            extras["risk_weight"] = self.risk_weight
        summaries = {"plan": self._plan(case, solved), "scenarios": outcomes}
        tie_break = (self._emphasis - (1 - self.risk_weight)) * extras["expected_cost"]
        return Findings(solved.violation, {}, extras, summaries=summaries, tie_break=tie_break)

    def _plan(self, case: Case, solved: Solved) -> pd.DataFrame:
        count, planned = len(solved.cells) // len(self.scenarios.probabilities), np.isfinite(self.room)
        gen = case.grid.gen.loc[case.network.gens.id[planned]]
        scale = case.network.base_mva * gen["sign"].to_numpy()
        columns = {
            "gen": np.tile(gen.index, count),
            "bus": np.tile(gen["bus"], count),
            "p_mw": np.ravel([state.plan[planned] * scale + 0.0 for state in solved.states[:count]]),
            "recourse_mw": np.tile(self.room[planned] * case.network.base_mva, count),
            "name": np.tile(gen["name"], count),
            "file_id": np.tile(gen["file_id"], count),
        }
        homes = [cell for cell in solved.cells[:count] for _ in range(len(gen))]
        return case.labelled(pd.DataFrame(columns), homes).drop(columns=["scenario", "outage"], errors="ignore")
