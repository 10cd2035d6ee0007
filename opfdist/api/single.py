"""The OPF of one period."""

from opfdist.api.diagnosis import capacity_shortage, diagnose_opf
from opfdist.api.layout import Layout
from opfdist.api.regions import choose_partition
from opfdist.api.starts.warm import opf_warm_start
from opfdist.arrays import Array
from opfdist.engine.formulation import Diagnosis, Findings, Formulation
from opfdist.grid.grid import Grid
from opfdist.grid.per_unit import to_network
from opfdist.methods.base import WarmStart, fetch_solutions
from opfdist.models.region import separable_opf
from opfdist.partition.cut import cut
from opfdist.report.result import Result
from opfdist.results.check import Violation, worst_violation
from opfdist.results.state import State, gather_state
from opfdist.results.tables import opf_tables
from opfdist.runtime.agents import Agents


class SinglePeriod(Formulation):
    def __init__(self, grid: Grid, layout: Layout, method: str) -> None:
        self.grid, self.layout = grid, layout
        self.case, self.model, self.notes = grid.name, layout.model, grid.notes
        self.network = to_network(grid)
        self.partition, solved_as = choose_partition(grid, self.network, layout, method)
        self.cut = cut(self.network, solved_as, self.model)
        self.regions = len(self.cut.regions)
        self.problem = separable_opf(self.network, self.cut, self.model, layout.customize)

    def state(self, agents: Agents) -> State:
        return gather_state(self.network, self.cut.regions, fetch_solutions(agents))

    def violation(self, agents: Agents) -> Violation:
        return worst_violation(self.network, self.state(agents), self.model)

    def findings(self, agents: Agents, prices: Array) -> Findings:
        state = self.state(agents)
        tables = opf_tables(self.grid, self.network, state, self.model, self.partition)
        return Findings(worst_violation(self.network, state, self.model), tables)

    def obstacle(self, deadline: float) -> Diagnosis | None:
        # A customised model may hold sources that the grid's tables do not show.
        return None if self.layout.customize else capacity_shortage(self.network, self.model)

    def diagnose(self, deadline: float) -> Diagnosis | None:
        return diagnose_opf(self.grid, self.network, self.layout, deadline)

    def warm_start(self, result: Result) -> WarmStart:
        return opf_warm_start(self.network, self.cut, self.model, result)
