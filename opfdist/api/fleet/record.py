"""Collects the steps of a fleet's closed loop into one Result."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.api.fleet.scenario import Scenario
from opfdist.report.result import Result
from opfdist.results.fleet import Moves, charging_at_once, fleet_table, homes_table, metrics_table, worst_violation
from opfdist.results.history import joined_history
from opfdist.words import counted


class Record:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._results: list[Result] = []
        self._applied: list[list[Any]] = []  # each step's first move
        self._first_plan: Moves | None = None

    def add(self, result: Result, plan: Moves | None) -> None:
        """Record a step's solve, and the first move of its plan if that was applied."""
        self._results.append(result)
        if plan is not None:
            self._first_plan = self._first_plan or plan
            self._applied.append([values[0].copy() for values in vars(plan).values()])

    def result(self, stop: tuple[str, str] | None) -> Result:
        """Return the whole loop's result. `stop` is the status and message of a loop that ended early."""
        scenario, first, last = self._scenario, self._results[0], self._results[-1]
        steps = self._steps_table()
        status, message = stop or self._verdict()
        result = replace(
            last,
            status=status,
            message=message,
            iterations=int(steps["iterations"].sum()),
            objective=float(steps["objective"].iloc[0]),
            consensus=float(steps["consensus"].max()),
            floats_sent=int(steps["floats_sent"].sum()),
            notes=(*scenario.notes, *last.notes),
            extras={
                "homes": len(scenario.homes),
                "steps": len(self._applied),
                "horizon": scenario.horizon,
                "step_hours": scenario.step_hours,
            },
            options=first.options,
            tables={"steps": steps, "history": joined_history(self._results)},
            state=first.state,
        )
        return self._with_moves(result) if self._applied else result

    def _with_moves(self, result: Result) -> Result:
        scenario, count, batteries = self._scenario, len(self._applied), self._scenario.batteries
        moves, times, net = Moves(*np.array(self._applied).swapaxes(0, 1)), scenario.times[:count], scenario.net[:count]
        reference = np.array([scenario.outlook(step)[1][0] for step in range(count)])
        fleet = fleet_table(times, net.sum(axis=1), reference, moves, batteries)
        assert self._first_plan is not None and result.state is not None
        plan = fleet_table(scenario.times[: scenario.horizon], *scenario.outlook(0), self._first_plan, batteries)
        metrics = metrics_table(fleet if count > 1 else plan)
        tables = {
            "homes": homes_table(times, scenario.homes, net, moves, batteries),
            "fleet": fleet,
            "metrics": metrics,
            "plan": plan.assign(price=result.state.prices),
        }
        figures = {side: dict(zip(metrics["metric"], metrics[side], strict=True)) for side in metrics.columns[1:]}
        note = [] if count > 1 else ["With one step, the peak and the variance are those of its plan."]
        simulated = worst_violation(batteries, batteries.initial_kwh, moves, scenario.step_hours)
        return replace(
            result,
            violation=max(simulated, *(step.violation for step in self._results[:count])),
            notes=(*result.notes, *note, *charging_at_once(batteries, moves, scenario.step_hours)),
            extras=result.extras | figures,
            tables=tables | result.tables,
        )

    def _verdict(self) -> tuple[str, str]:
        results = self._results
        if len(results) == 1:
            return results[0].status, results[0].message
        capped = [result for result in results if result.status != "optimal"]
        if not capped:
            most = counted(max(result.iterations for result in results), "round")
            return "optimal", f"All {len(results)} steps converged, each in at most {most}."
        cap = counted(capped[0].options["max_iter"], "round")
        return "iteration_limit", (
            f"{len(capped)} of {len(results)} steps stopped at the cap of {cap}. Each applied its best plan so far, "
            "which every battery can follow."
        )

    def _steps_table(self) -> pd.DataFrame:
        rows = []
        for time, result in zip(self._scenario.times, self._results, strict=False):
            history = result.history
            rows.append(
                {
                    "time": time,
                    "status": result.status,
                    "iterations": result.iterations,
                    "objective": result.objective if result.status == "optimal" else history["objective"].min(),
                    "consensus": result.consensus,
                    "seconds": history["seconds"].max(),
                    "floats_sent": result.floats_sent,
                }
            )
        return pd.DataFrame(rows).astype({"objective": float, "seconds": float})
