"""Living agents take another problem, and further jobs share their workers."""

import os
import sys
from dataclasses import dataclass, replace

import numpy as np
import pytest
from pyomo.core import ConcreteModel, Objective, Param, Var

from opfdist.errors import InputError
from opfdist.problem.separable import SeparableProblem, Subproblem
from opfdist.runtime import placement
from opfdist.runtime.launch import open_runtime
from opfdist.runtime.operations import Effect
from opfdist.runtime.placement import Placement

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")


@dataclass(frozen=True)
class Constant:
    """Its cost at zero is `value`. It cannot be renewed to a negative one."""

    name: str
    value: float
    size: int = 1

    def build(self, how="built"):
        if np.isnan(self.value):
            raise InputError("no number")
        model = ConcreteModel()
        model.x, model.constant = Var(initialize=0), Param(initialize=self.value, mutable=True)
        model.objective, model.how = Objective(expr=model.x**2 + model.constant), how
        return Subproblem(model, {0: model.x})

    @staticmethod
    def build_together(parts):
        return {number: part.build(f"one of {len(parts)}") for number, part in parts.items() if part.value < 0}

    def renew(self, old):
        if not self.value >= 0:
            return None
        old.model.constant, old.model.how = self.value, "renewed"
        return old


def problem(*parts):
    return SeparableProblem(parts, np.zeros(1), np.ones(1))


def cost(agent):
    return agent.local.functions.values(np.zeros(1))[0]


def add(subproblem, amount):
    subproblem.model.constant = subproblem.model.constant.value + amount


def process(_):
    return os.getpid()


@pytest.mark.parametrize("count", [1, 2])
def test_parts_are_matched_by_name(workers, count):
    with open_runtime(Placement(workers=count)) as build:
        same = Constant("same", 1)
        agents = build(problem(same, Constant("gone", 2), Constant("renewed", 3), Constant("rebuilt", 4)))
        agents.manage(lambda agent: setattr(agent, "mark", agent.part.name))
        before, plans = agents.manage(process), agents.manage(lambda agent: id(agent.local.plans))
        agents.restate(problem(Constant("rebuilt", -4), Constant("new", -5), Constant("renewed", 30), same))
        assert agents.manage(cost) == [-4, -5, 30, 1] and len(agents.outlines) == len(agents.scaling.around) == 4
        assert agents.manage(lambda agent: getattr(agent, "mark", None)) == ["rebuilt", None, "renewed", "same"]
        how = agents.manage(lambda agent: agent.subproblem.model.how)
        assert how == ["one of 2", "one of 2", "renewed", "built"]  # the new part went where one had left
        assert agents.manage(process) == [before[number] for number in (3, 1, 2, 0)]
        assert agents.manage(lambda agent: id(agent.local.plans))[::2] == [plans[3], plans[2]]

        sent = agents.traffic.other["setup"]
        agents.restate(agents.problem)
        unchanged = agents.traffic.other["setup"] - sent
        agents.restate(problem(*map(replace, agents.problem.parts)))
        assert agents.traffic.other["setup"] - sent == 2 * unchanged + 4 * 2


@pytest.mark.parametrize("count", [1, 2])
def test_restate_undoes_updates_and_mends_a_failed_restate(workers, count):
    with open_runtime(Placement(workers=count)) as build:
        agents = build(first := problem(Constant("a", 1), Constant("b", -2)))
        agents.update(add, [10, 20])
        agents.restate(first)
        assert agents.manage(cost) == [1, -2]
        with pytest.raises(InputError, match="b: no number"):
            agents.restate(problem(Constant("a", 7), Constant("b", np.nan)))
        agents.restate(first)
        assert agents.manage(cost) == [1, -2]


def test_a_rebuilt_worker_builds_only_the_newest_parts(workers):
    with open_runtime(Placement(workers=2)) as build:
        agents = build(problem(same := Constant("same", 1), Constant("b", 0)))
        for step in range(50):
            agents.restate(problem(Constant(f"new {step}", step), Constant("b", 2 * step), same))
            agents.update(add, [0, 0, 100])
            agents.begin(lambda local, _: [local.functions.values(np.zeros(1))[0]], [None] * 3)
            agents.ask(list.append, step)
        journals = [share.journal for share in agents._transport._remote._shares().values()]
        assert [len(list(journal)) for journal in journals] == [4, 4]
        for worker in workers():
            worker.kill()
        assert agents.ask(lambda side: side) == [[49, 49], [98, 49], [101, 49]]
        workers()[0].kill()
        agents.restate(problem(same, Constant("b", 5)))
        assert agents.manage(cost) == [1, 5]


def test_agents_move_to_workers_when_the_problem_has_grown(workers, monkeypatch):
    monkeypatch.setattr(placement, "usable_cores", lambda: 2)
    with open_runtime(Placement()) as build:
        agents = build(problem(first := Constant("first", 1, 4000)))
        assert not agents.remote and not workers()
        agents.restate(problem(first, *(Constant(f"outage {n}", n, 4000) for n in (2, 3, 4))))
        assert agents.remote and set(agents.manage(process)) == {worker.pid for worker in workers()}
        assert agents.manage(cost) == [1, 2, 3, 4] and len(workers()) == 2


@dataclass(frozen=True)
class Notebook:
    name: str
    size: int = 1

    def build(self):
        return [self.name]


@pytest.mark.parametrize("names", ["a", "ab"])
def test_side_jobs_share_the_workers_and_keep_their_state(workers, names):
    with open_runtime(Placement(workers=2)) as build:
        agents = build(problem(*(Constant(name, 1) for name in names)))
        jobs = agents.beside([Notebook("x"), Notebook("y")])
        pids = jobs.manage(process)
        assert set(pids) == {worker.pid for worker in workers()} and len(workers()) == 2
        jobs.manage(lambda agent, entry: agent.subproblem.append(entry), [1, 2])
        agents.restate(problem(Constant("a", 2), Constant("b", 3)))
        assert jobs.manage(lambda agent: agent.subproblem) == [["x", 1], ["y", 2]]
        assert set(agents.manage(process, effect=Effect.NONE)) == set(pids)
        workers()[0].kill()
        assert [state[0] for state in jobs.manage(lambda agent: agent.subproblem)] == ["x", "y"]
        jobs.close()
        assert agents.manage(cost) == [2, 3]
