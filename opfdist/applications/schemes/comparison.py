"""The fair comparison of the schemes `alone`, `offers` and `joint`, as tables, figures and notes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.applications.alone import cell_solver
from opfdist.applications.schemes.judge import Point, after_outages, broken_limits, costs, fair_prices
from opfdist.applications.schemes.offers import by_offers
from opfdist.applications.uncoordinated import Dispatch, Goals, NoOperatingPoint, buying_at
from opfdist.arrays import Array
from opfdist.dimensions.options import Statement
from opfdist.engine.solve import Outcome
from opfdist.methods.settings import Settings
from opfdist.opf.findings import case_findings
from opfdist.opf.whole import WholeCase
from opfdist.report.result import Result
from opfdist.report.text import money

SCHEMES = ("alone", "offers", "joint")
_SET_POINTS = ("bus", "gen", "load", "branch", "interfaces", "controls")  # each becomes a table scheme_NAME
_CLOSE = 1e-5  # times the money that changes hands: a smaller difference between totals is the solvers' tolerance


@dataclass(frozen=True)
class _Judged:
    cost: float
    own_costs: pd.Series  # by operator
    broken: pd.DataFrame
    tables: Mapping[str, pd.DataFrame]


class SchemeComparison:
    """Runs the schemes on a study whose joint optimum is known, and adds them to its result."""

    def __init__(self, result: Result, joint: Outcome, new: Dispatch, statement: Statement, settings: Settings) -> None:
        """`new` is a dispatch that has no plans yet."""
        self._result, self._joint, self._new = result, joint, new
        self._statement, self._settings = statement, settings
        self._prices = fair_prices(new, result.limits)
        hierarchy = new.hierarchy
        self._networks = {name: hierarchy.subgrid(hierarchy.operator == name).network for name in hierarchy.levels}
        self._judged = {"joint": self._judge(Point.of(joint), result.tables)}
        self._notes: list[str] = []

    def add_alone(self, first: Dispatch, prices: Mapping[str, Array]) -> None:
        """`first` holds the operators' first plans, settled on the real grid."""
        self._add("alone", first, lambda: buying_at(first, prices))

    def add_offers(self, prices: Mapping[str, Array], advance: Callable[[], object]) -> None:
        def planned() -> Goals:
            goals = by_offers(self._new, prices, self._prices, advance)
            self._new.settle(self._prices)
            return goals

        self._add("offers", self._new, planned)

    def _add(self, scheme: str, dispatch: Dispatch, plan: Callable[[], Goals]) -> None:
        def breakers() -> set[str]:
            return set(broken_limits(Point.intact(dispatch), self._prices)["operator"])

        try:
            if cause := dispatch.mend(plan(), self._prices, breakers):
                self._notes.append(f"Under the scheme {scheme}, the mending ends early: {cause}.")
            point = Point.intact(dispatch)
            if self._statement.outages is not None:
                with cell_solver(self._settings, replace(self._statement, discrete=False)) as solver:
                    point = after_outages(dispatch, self._prices, solver)
        except NoOperatingPoint as failure:
            self._notes.append(f"The scheme {scheme} has no figures, because {failure}.")
            return
        problem = self._joint.formulation
        assert isinstance(problem, WholeCase)
        tables = case_findings(dispatch.intact, dispatch.states, problem.partition).tables
        self._judged[scheme] = self._judge(point, tables)

    def _judge(self, point: Point, tables: Mapping[str, pd.DataFrame]) -> _Judged:
        return _Judged(*costs(point, self._networks), broken_limits(point, self._prices), tables)

    def added_to(self, result: Result) -> Result:
        judged = {scheme: self._judged[scheme] for scheme in SCHEMES if scheme in self._judged}
        schemes, operators = _schemes_table(judged), self._operators_table(judged)
        tables = {"schemes": schemes, "scheme_operators": operators}
        tables["scheme_limits"] = _stacked({scheme: found.broken for scheme, found in judged.items()})
        for name in (name for name in _SET_POINTS if name in result.tables):
            tables[f"scheme_{name}"] = _stacked({scheme: found.tables[name] for scheme, found in judged.items()})
        totals = schemes.set_index("scheme")["total"]
        extras: dict[str, Any] = {
            f"saving_against_{name}": float(totals[name] - totals["joint"]) for name in SCHEMES[:2]
        }
        prices = self._prices_in_force()
        notes = [self._note_on_prices(prices), *result.notes, *self._notes]
        close = _CLOSE * operators[["cost", "payment"]].abs().sum(axis=1).groupby(operators["scheme"]).sum()["joint"]
        if better := [name for name in SCHEMES[:2] if totals[name] < totals["joint"] - close]:
            notes.append(
                f"The scheme {better[0]} has a lower total than the joint optimum, which is therefore only a local "
                "one. Try another method."
            )
        return replace(
            result, tables=result.tables | tables, extras=result.extras | extras | prices, notes=tuple(notes)
        )

    def _prices_in_force(self) -> dict[str, float]:
        given, chosen = self._statement, self._prices
        prices = {"overload_price": float(given.overload_cost or chosen.overload_cost)}
        return prices | ({"voltage_price": float(given.voltage_cost or chosen.voltage_cost)} if self._has_q else {})

    @property
    def _has_q(self) -> bool:
        return "q" in self._new.powers

    def _note_on_prices(self, prices: Mapping[str, float]) -> str:
        given = self._statement
        parts = [f"{money(prices['overload_price'])} for a MVA above a rating"]
        parts += [f"{money(prices['voltage_price'])} for 0.01 pu outside a voltage band"] if self._has_q else []
        if self._new.case.grid.agreements:
            parts.append(f"{money(self._prices.overload_cost)} for a MW or Mvar beyond an agreed limit")
        open_ = ["--overload-cost"] * (not given.overload_cost) + ["--voltage-cost"] * (
            self._has_q and not given.voltage_cost
        )
        chosen = f" Without {' and '.join(open_)}, the price was chosen so that breaking a limit does not pay." * bool(
            open_
        )
        return f"In the table schemes, an hour costs {', and '.join(parts)}.{chosen}"

    def _operators_table(self, judged: Mapping[str, _Judged]) -> pd.DataFrame:
        """All schemes settle their exchange at the joint optimum's prices, so that a gain is not a change of price."""
        at_optimum, hours, parts = self._result.interfaces, self._result.extras.get("step_hours", 1.0), {}
        for scheme, found in judged.items():
            rows, names = found.tables["interfaces"], found.own_costs.index
            paid = hours * sum(
                rows[power] * at_optimum[price] for power, price in (("p_mw", "lam_p"), ("q_mvar", "lam_q"))
            )
            by_side = [paid.groupby(rows[side]).sum().reindex(names, fill_value=0.0) for side in ("operator", "parent")]
            broken = found.broken.groupby("operator")["penalty"]
            table = pd.DataFrame({"cost": found.own_costs, "penalty": broken.sum(), "payment": by_side[0] - by_side[1]})
            table = table.reindex(names).fillna(0.0)
            parts[scheme] = table.assign(
                total=table.sum(axis=1), limits_broken=broken.size().reindex(names, fill_value=0)
            )
        alone = parts["alone"]["total"] if "alone" in parts else np.nan
        return _stacked(
            {
                name: rows.assign(gain=alone - rows["total"]).reset_index(names="operator")
                for name, rows in parts.items()
            }
        )


def _schemes_table(judged: Mapping[str, _Judged]) -> pd.DataFrame:
    """A scheme that has reached no operating point has an empty row."""
    rows = {
        scheme: {
            "cost": found.cost,
            "penalty": found.broken["penalty"].sum(),
            "total": found.cost + found.broken["penalty"].sum(),
            "limits_broken": len(found.broken),
            "curtailment_mwh": found.tables["settlement"]["curtailment_mwh"].sum(),
        }
        for scheme, found in judged.items()
    }
    table = pd.DataFrame.from_dict(rows, "index").reindex(SCHEMES).reset_index(names="scheme")
    return table if len(rows) == len(SCHEMES) else table.astype({"limits_broken": "Int64"})


def _stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    filled = {scheme: rows for scheme, rows in tables.items() if len(rows)} or {"joint": tables["joint"]}
    return pd.concat(filled, names=["scheme"]).reset_index(0).reset_index(drop=True)
