"""A separate Pyomo model of the OPF over some periods, in MW and Mvar. Each test adds its resource from the definition.

It shares no equation with opfdist, and CasADi's own Ipopt interface solves it.
"""

import casadi
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import numeric_expr as nodes

import opfdist

TOLERANCES = {"central": 1e-5, "interior-point": 1e-5, "aladin": 1e-5, "admm": 1e-3}
LOADS = [0.9, 0.6, 0.7, 1.0]


def day(load=LOADS, step="h", **columns):
    return pd.DataFrame({"time": pd.date_range("2026-01-12", periods=len(load), freq=step), "load": load, **columns})


def solved(case, method="central", **options):
    layout = {"time_blocks": None} if method == "central" else {"regions": options.get("regions", 2)}
    result = opfdist.solve(case, method, workers=1, **options | layout)
    assert result.status == "optimal", result.message
    return result


def agreeing(expected, case, method, **options):
    result = solved(case, method, **options)
    assert result.objective == pytest.approx(expected, rel=TOLERANCES[method])
    return result


class Reference:
    """The grid has no taps. `drawn` takes further powers by period and bus, and `costs` further terms."""

    def __init__(self, grid, loads=(1.0,), hours=1.0, is_dc=False):
        self.grid, self.hours, self.is_dc, self.periods = grid, hours, is_dc, range(len(loads))
        self.model = model = pyo.ConcreteModel()
        model.rules, model.further = pyo.ConstraintList(), pyo.VarList()
        self.p, self.q, self.vm, self.va, self.drawn, self.rating, self.cost = ({} for _ in range(7))
        self.costs = []
        for t, factor in enumerate(loads):
            for g, gen in grid.gen.iterrows():
                self.p[t, g] = p = self.variable(gen.p_min_mw, gen.p_max_mw)
                self.q[t, g] = self.variable(*((0, 0) if is_dc else (gen.q_min_mvar, gen.q_max_mvar)))
                self.cost[t, g] = sum(c * p**k for k, c in enumerate(gen.cost_p.coefficients if gen.cost_p else ()))
            for b, bus in grid.bus.iterrows():
                self.vm[t, b] = self.variable(*((1, 1) if is_dc else (bus.vm_min_pu, bus.vm_max_pu)), start=1)
                self.va[t, b] = self.variable(*((0, 0) if bus.is_reference else (-3, 3)))
                load = grid.load[grid.load["bus"] == b]
                scale = np.where(load["is_demand"], factor, 1.0)
                self.drawn[t, b] = [float(load["p_mw"] @ scale), float(load["q_mvar"] @ scale)]
            self.rating |= {(t, k): rate for k, rate in grid.branch["rate_from_mva"].items()}

    def variable(self, lower=-np.inf, upper=np.inf, start=0.0):
        variable = self.model.further.add()
        variable.bounds = float(lower), float(upper)
        variable.set_value(float(np.clip(start, lower, upper)))
        return variable

    def require(self, *relations):
        for relation in relations:
            self.model.rules.add(relation)

    def _add_power_flow(self, t):
        grid, base = self.grid, self.grid.base_mva
        leaving = {b: list(self.drawn[t, b]) for b in grid.bus.index}
        for g, bus in grid.gen["bus"].items():
            leaving[bus] = [leaving[bus][0] - self.p[t, g], leaving[bus][1] - self.q[t, g]]
        for k, line in grid.branch.iterrows():
            y = base / complex(line.r_pu, line.x_pu)
            for near, far in ((line.from_bus, line.to_bus), (line.to_bus, line.from_bus)):
                angle, v, w = self.va[t, near] - self.va[t, far], self.vm[t, near], self.vm[t, far]
                along, across = v * v - v * w * pyo.cos(angle), v * w * pyo.sin(angle)
                p = base * angle / line.x_pu if self.is_dc else y.real * along - y.imag * across
                q = 0 if self.is_dc else -y.imag * along - y.real * across - base * line.b_from_pu * v * v
                leaving[near] = [leaving[near][0] + p, leaving[near][1] + q]
                if np.isfinite(rate := self.rating[t, k]):
                    self.require((p * p + q * q) / rate**2 <= 1)
        for p, q in leaving.values():
            self.require(p == 0, *(() if self.is_dc else (q == 0,)))

    def optimum(self):
        for t in self.periods:
            self._add_power_flow(t)
        variables, rules = list(self.model.further.values()), list(self.model.rules.values())
        x = casadi.SX.sym("x", len(variables))
        symbols = {id(variable): x[k] for k, variable in enumerate(variables)}
        objective = self.hours * sum(self.cost.values()) + sum(self.costs)
        rows = casadi.vertcat(*(_symbolic(rule.body, symbols) for rule in rules))
        options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-9}}
        solver = casadi.nlpsol("reference", "ipopt", {"x": x, "f": _symbolic(objective, symbols), "g": rows}, options)
        (lbx, ubx), (lbg, ubg) = _bounds(variables), _bounds(rules)
        found = solver(x0=[variable.value for variable in variables], lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        return float(found["f"]) if solver.stats()["success"] else np.inf


def _bounds(components):
    bounds = np.array([(component.lb, component.ub) for component in components], float)
    return np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T


def _symbolic(node, symbols):
    if id(node) in symbols or not hasattr(node, "args"):
        return symbols.get(id(node), node)
    arguments = [_symbolic(argument, symbols) for argument in node.args]
    if isinstance(node, nodes.UnaryFunctionExpression):
        return getattr(casadi, node.getname())(*arguments)
    return node._apply_operation(arguments)
