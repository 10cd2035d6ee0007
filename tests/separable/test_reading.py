"""What a user's Pyomo model may hold, in solve_separable and in customize."""

import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, mpec, network
from pyomo.core.expr.numeric_expr import MaxExpression

import opfdist


def base():
    """Alone, its optimum has x = 2 and w = 7."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.alias = pyo.Reference(m.x)
    m.w = pyo.Var()
    m.zero, m.one = pyo.Param(mutable=True, initialize=0), pyo.Param(mutable=True, initialize=1)
    m.held, m.off = pyo.Var(), pyo.Var(within=pyo.Binary)
    m.held.fix(-3)
    m.off.fix(0)
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2 + (m.w - 7) ** 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def solve(m, method="central", coupling=()):
    m.y, other = pyo.Var(), pyo.ConcreteModel()
    other.y = pyo.Var()
    other.cost = pyo.Objective(expr=other.y**2)
    result = opfdist.solve_separable([m, other], [m.y == other.y, *coupling], method)
    assert result.status == "optimal"
    return result


def near(*numbers):
    return pytest.approx(numbers, abs=1e-3)


@pytest.mark.parametrize("method", ["central", "aladin", "admm"])
def test_references_count_once(method):
    m = base()
    m.early = pyo.Block()
    m.part = pyo.Block([1, 2])
    for k, block in m.part.items():
        block.z = pyo.Var()
        block.floor = pyo.Constraint(expr=block.z >= k)
        m.cost.expr += block.z**2
    m.early.z, m.early.floors = pyo.Reference(m.part[:].z), pyo.Reference(m.part[:].floor)
    m.early.parts, m.costs, m.mixed = pyo.Reference(m.part), pyo.Reference(m.cost), pyo.Reference([m.x, m.cost])
    result = solve(m, method, [m.alias[None] + m.w <= 7])
    assert (m.x.value, m.w.value, m.part[1].z.value, m.part[2].z.value) == near(1, 6, 1, 2)
    assert (m.dual[m.part[1].floor], m.dual[m.part[2].floor]) == near(2, 4)
    assert not result.variables.duplicated(["model", "variable"]).any()


@pytest.mark.parametrize("kind", [pyo.Block, gdp.Disjunct])
def test_a_deactivated_block_lends_its_variables_and_what_is_referenced(kind):
    m = base()
    m.old = kind()
    m.old.z = pyo.Var()
    m.old.dropped, m.old.kept = pyo.Constraint(expr=m.x >= 9), pyo.Constraint(expr=m.w <= 5)
    m.old.sos = pyo.SOSConstraint(var=m.alias, sos=1)
    m.old.deactivate()
    m.old.kept.activate()
    m.kept = pyo.Reference(m.old.kept)
    m.tie = pyo.Constraint(expr=m.old.z == m.x + 1)
    solve(m)
    assert (m.x.value, m.old.z.value, m.w.value, m.dual[m.old.kept]) == near(2, 3, 5, -4)


def test_a_reference_does_not_make_a_variable_ones_own():
    m, outside = base(), base()
    m.borrowed = pyo.Reference(outside.w)
    solve(m.clone())
    m.peek = pyo.Constraint(expr=m.x >= m.borrowed[None])
    with pytest.raises(opfdist.InputError, match="peek uses w, which is not a variable of this model"):
        solve(m)


class Novel(pyo.Block):
    """A component type of some other library."""


def scaffold(m):
    m.u = pyo.Var([1, 2], bounds=(0, 2))
    m.flag = pyo.BooleanVar()
    m.inlet, m.outlet = (network.Port(initialize={"flow": m.u[k]}) for k in (1, 2))


def in_time(m):
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.t)
    return m.level


def piecewise(x, y, kind):
    return pyo.Piecewise(y, x, pw_pts=[0, 1, 2], f_rule=[0, 1, 4], pw_constr_type=kind)


UNKNOWN = {
    "Disjunct": lambda m: gdp.Disjunct([1, 2]),
    "Disjunction": lambda m: gdp.Disjunction(expr=[[m.u[1] >= 1], [m.u[2] >= 1]]),
    "SOSConstraint": lambda m: piecewise(m.u[1], m.u[2], "EQ"),
    "LogicalConstraint": lambda m: pyo.LogicalConstraint(expr=~m.flag),
    "Complementarity": lambda m: mpec.Complementarity(expr=mpec.complements(m.u[1] >= 0, m.u[2] >= 0)),
    "ContinuousSet": lambda m: dae.ContinuousSet(bounds=(0, 1)),
    "DerivativeVar": lambda m: dae.DerivativeVar(in_time(m)),
    "Integral": lambda m: dae.Integral(in_time(m).index_set(), wrt=m.t, rule=lambda m, t: m.level[t]),
    "Arc": lambda m: network.Arc(source=m.outlet, destination=m.inlet),
    "Novel": lambda m: pyo.Block(ctype=Novel),
}


@pytest.mark.parametrize("kind", UNKNOWN)
def test_unknown_components_are_refused_by_name(kind):
    def add(m):
        scaffold(m)
        m.odd = UNKNOWN[kind](m)

    m = base()
    add(m)
    with pytest.raises(opfdist.InputError, match=rf"model 0: .*odd\S* \({kind}\)"):
        solve(m)
    with pytest.raises(opfdist.InputError, match=rf"odd\S* \({kind}\)"):
        opfdist.solve("case9", "central", model="dc", customize=add)


def test_an_sos_stated_by_suffix_is_refused():
    m = base()
    m.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    with pytest.raises(opfdist.InputError, match="sosno"):
        solve(m)


def test_what_pyomo_has_made_plain_is_solved():
    m = base()
    scaffold(m)
    m.pipe = network.Arc(source=m.outlet, destination=m.inlet)
    m.height = pyo.Var()
    m.curve = piecewise(m.u[1], m.height, "LB")
    m.rate = dae.DerivativeVar(in_time(m))
    m.rise = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == 1.5)
    m.level[0].fix(0)
    m.feed = pyo.Constraint(expr=m.u[2] == m.level[1])
    m.cost.expr += m.height
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    solve(m)
    assert (m.u[1].value, m.height.value) == near(1.5, 2.5)


THREES = {
    "abs": lambda m: abs(m.held),
    "nested": lambda m: pyo.floor(abs(m.held * m.one - 0.5)),
    "max": lambda m: MaxExpression((-m.held, m.one)),
    "external": lambda m: m.outer(m.held),
    "if": lambda m: pyo.Expr_if(m.one >= 1, 3 + m.w - m.w, pyo.log(-m.w)),
    "else": lambda m: pyo.Expr_if(m.held >= 0, abs(m.spare), 3),
    "zero times": lambda m: 3 + m.zero * pyo.log(-m.w),
    "times fixed zero": lambda m: 3 + abs(m.w) * m.off,
    "deep zero": lambda m: 3 * pyo.exp((m.one - 1) * pyo.sqrt(-m.w)),
    "zero chain": lambda m: 3 + m.zero * m.w * pyo.log(-m.w),
    "zero inside": lambda m: 3 + pyo.sqrt(m.zero * m.w) + (m.off * m.w) ** 0.5,
    "zero over": lambda m: 3 + m.zero / m.idle,
    "entropy": lambda m: 3 + m.zero * pyo.log(m.zero) + m.off * pyo.log(m.off),
}


@pytest.mark.parametrize("place", ["objective", "constraint", "coupling"])
@pytest.mark.parametrize("three", THREES)
def test_what_has_no_free_variable_is_a_constant(three, place):
    m = base()
    m.spare, m.idle, m.blank = pyo.Var(within=pyo.Binary), pyo.Var(), pyo.Var()
    m.blank.fix()
    m.outer = pyo.ExternalFunction(lambda number: -number)
    m.three = pyo.Expression(expr=THREES[three](m))
    if place == "objective":
        m.cost.expr = (m.x - m.three) ** 2 + (m.w - 7) ** 2
    if place == "constraint":
        m.floor = pyo.Constraint(expr=m.x >= m.three)
    solve(m, coupling=[m.x >= m.three] if place == "coupling" else [])
    assert (m.x.value, m.w.value) == near(3, 7)
    assert m.spare.value is None


@pytest.mark.parametrize(
    ("relation", "cause"),
    [
        (lambda m: abs(m.x) <= 1, "abs"),
        (lambda m: m.outer(m.x) <= 1, "outer"),
        (lambda m: pyo.Expr_if(m.x >= 0, m.x, 0) <= 1, "Expr_if"),
        (lambda m: m.x + pyo.log(m.held) <= 1, "undefined"),
        (lambda m: pyo.Expr_if(pyo.log(m.held) >= 0, m.x, m.w) <= 1, "undefined"),
        (lambda m: m.x / m.zero <= 1, "undefined"),
        (lambda m: m.x + abs(m.blank) <= 1, "no value"),
        (lambda m: m.x + m.blank <= 1, "blank is fixed but has no value"),
        (lambda m: pyo.inequality(m.w, m.x, 1), "variable lower bound"),
    ],
)
def test_what_cannot_be_read_names_its_constraint(relation, cause):
    m = base()
    m.blank, m.outer = pyo.Var(), pyo.ExternalFunction(lambda number: -number)
    m.blank.fix()
    m.limit = pyo.Constraint(expr=relation(m))
    with pytest.raises(opfdist.InputError, match=f"limit: .*{cause}"):
        solve(m)


def test_customize_may_use_references_and_constants():
    def cap(m):
        m.outputs, m.balances = pyo.Reference(m.pg), pyo.Reference(m.p_balance)
        m.spare, m.top = pyo.Var(within=pyo.Binary), pyo.Var()
        m.top.fix(-0.5)
        m.cap = pyo.Constraint(m.gens, rule=lambda m, gen: m.outputs[gen] <= abs(m.top) + 2 * (gen != 2))

    plain = opfdist.solve("case9", "central", customize=lambda m: m.pg[2].setub(0.5))
    assert opfdist.solve("case9", regions=2, customize=cap).objective == pytest.approx(plain.objective, rel=1e-5)


def test_customize_may_not_use_a_variable_from_outside():
    outside = base()
    with pytest.raises(opfdist.InputError, match="cap: w is used, but is not a variable of this model"):
        opfdist.solve(
            "case9", "central", customize=lambda m: m.add_component("cap", pyo.Constraint(expr=m.pg[1] <= outside.w))
        )


@pytest.mark.parametrize("periods", [False, True])
def test_what_customize_returns(periods, tmp_path):
    (tmp_path / "day.csv").write_text("time,load\n2025-01-01 00:00,1\n2025-01-01 01:00,0.9\n")
    options = {"profile": tmp_path / "day.csv"} if periods else {}

    def run(customize):
        return opfdist.solve("case9", "central", model="dc", customize=customize, **options)

    for harmless in (lambda m: m, lambda m: m.objective, lambda m: list(m.block_data_objects())[-1], lambda m: [1]):
        assert run(harmless).status == "optimal"
    with pytest.raises(opfdist.InputError, match="customize returned another model"):
        run(lambda m: m.clone())
    with pytest.raises(opfdist.InputError, match="customize returned a generator"):
        run(lambda m: (block.deactivate() for block in m.block_data_objects()))
