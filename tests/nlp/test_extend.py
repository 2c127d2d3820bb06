import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from support import capped, flu_fit, replay, sir

import epicontrol as ec

PYOMO = ec.Collocation(backend="pyomo")


@pytest.mark.slow
def test_to_pyomo_is_a_discretised_and_initialised_dae_model():
    model = ec.to_pyomo(capped())
    assert isinstance(model, pyo.ConcreteModel) and isinstance(model.t, dae.ContinuousSet)
    assert model.t.get_discretization_info()["scheme"] == "LAGRANGE-RADAU"
    assert model.dI_dt.get_state_var() is model.I
    assert (model.S[0].value, model.N.value) == (761, 763)
    assert model.u[0] is model.u[model.t.at(2)] is not model.u[1]
    assert max(model.I[t].value for t in model.t) <= 100
    for row in model.component_data_objects(pyo.Constraint):
        assert pyo.value(row.body) == pytest.approx(pyo.value(row.upper), abs=0.05)
    pyo.TransformationFactory("core.scale_model").create_using(model)


def test_names_that_pyomo_reserves():
    model = ec.Model(
        compartments={"name": 1, "t": 0}, controls={"active": [0, 1]}, flows={"name -> t": "active * name"}
    )
    problem = ec.Control(model, horizon=1, maximize="final(t)")
    assert ec.to_pyomo(problem).name_[0].value == 1
    assert ec.solve(problem, PYOMO).objective == pytest.approx(1 - 1 / np.e)


@pytest.mark.slow
def test_to_casadi_solves_as_it_stands():
    nlp = ec.to_casadi(capped())
    found = nlp.opti.solve()
    assert found.value(nlp.I).max() == pytest.approx(100)
    assert np.diff(nlp.t) @ found.value(nlp["u"])[:-1] ** 2 == pytest.approx(ec.solve(capped()).objective, rel=1e-3)
    assert found.value(nlp.objective) == pytest.approx(np.diff(nlp.t) @ found.value(nlp.u)[:-1] ** 2)
    nlp = ec.to_casadi(flu_fit())
    assert nlp.opti.solve().value(nlp.beta) == pytest.approx(1.788, abs=1e-3)


def gradual_pyomo(model):
    model.gradual = pyo.Constraint(range(39), rule=lambda m, k: (-0.1, m.u[k + 1] - m.u[k], 0.1))


def gradual_casadi(model):
    model.subject_to(model.opti.bounded(-0.1, ca.diff(model.u[np.searchsorted(model.t, range(40))]), 0.1))


@pytest.mark.slow
def test_a_constraint_gives_one_plan_on_both_back_ends():
    plans = [ec.solve(capped(), PYOMO, extend=gradual_pyomo), ec.solve(capped(), extend=gradual_casadi)]
    for plan in plans:
        assert plan.status == "optimal"
        assert plan.policy["u"].diff().abs().max() == pytest.approx(0.1)
        assert replay(plan)[2].max() <= 100.1
    assert plans[0].objective == pytest.approx(plans[1].objective, rel=1e-6)


def beds_pyomo(model):
    model.beds = pyo.Var(bounds=(0, 1000))
    model.enough = pyo.Constraint(model.t, rule=lambda m, t: m.I[t] <= m.beds)
    model.objective.expr += model.beds / 50


def beds_casadi(model):
    beds = model.variable("beds", bounds=(0, 1000))
    model.subject_to(beds >= model.I)
    model.add_cost(beds / 50)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "extend"), [(PYOMO, beds_pyomo), (None, beds_casadi), ("shooting", beds_casadi)])
def test_a_variable_and_a_cost_do_what_the_grammar_does(method, extend):
    declared = ec.solve(capped(minimize="integral(u^2) + peak(I) / 50", subject_to=[]))
    plan = ec.solve(capped(subject_to=[]), method, extend=extend)
    assert plan.objective == pytest.approx(declared.objective, rel=2e-3)
    assert plan.added == {"beds": pytest.approx(declared.outcomes["peak"]["I"], rel=1e-2)}


@pytest.mark.slow
def test_fixing_a_value_and_extending_a_fit():
    assert ec.solve(capped(), PYOMO, extend=lambda m: m.u[20].fix(0.3)).policy["u"][20] == 0.3
    for method, extend in [
        (PYOMO, lambda m: m.add_component("known", pyo.Constraint(expr=m.beta == 3 * m.gamma))),
        (None, lambda m: m.subject_to(m.beta == 3 * m.gamma)),
    ]:
        assert ec.solve(flu_fit(), method, extend=extend).r0 == pytest.approx(3)


@pytest.mark.slow
def test_whatever_pyomo_can_write_smoothly_is_read():
    def extend(m):
        m.level, m.known = pyo.Param(initialize=2, mutable=True), pyo.Var(initialize=3)
        m.known.fix()
        m.part = pyo.Block()
        m.part.x = pyo.Var(range(6), initialize=0.5, bounds=(0, 50))
        x = m.part.x
        m.twice = pyo.Expression(expr=m.level * x[0])
        deep = x[4]
        for _ in range(1500):
            deep = 1 - (1 - deep)
        m.rows = pyo.ConstraintList()
        for row in (m.twice == m.known, pyo.log10(x[1]) == 1, pyo.atan(x[2]) == np.pi / 4, m.level ** x[3] == 8):
            m.rows.add(row)
        m.rows.add(deep == m.level / 8)
        m.rows.add(x[5] == abs(m.dS_dt[1]))
        m.ignored = pyo.Constraint(expr=x[0] == 7)
        m.ignored.deactivate()

    plan = ec.solve(capped(), PYOMO, extend=extend)
    day = plan.trajectory.set_index("time").loc[1]
    infections = plan.problem.model.parameters["beta"] * (1 - plan.policy["u"][0]) * day["S"] * day["I"] / 763
    assert [plan.added[f"part.x[{k}]"] for k in range(6)] == pytest.approx([1.5, 10, 1, 3, 0.25, infections], rel=1e-3)


def constrained(m, t, most):
    m.slowly = pyo.Constraint(expr=m.dI_dt[t] <= most)


@pytest.mark.slow
@pytest.mark.parametrize(
    "impose",
    [constrained, lambda m, t, most: m.dI_dt[t].setub(most), lambda m, t, most: m.dI_dt[t].fix(most)],
    ids=["constraint", "bound", "fixed"],
)
@pytest.mark.parametrize("euler", [{}, {"dynamics": {"euler": 1}}], ids=["radau", "euler"])
@pytest.mark.parametrize("day", [0, 2, 4])
def test_a_derivative_is_the_true_slope_at_every_time(impose, euler, day):
    problem = capped(sir(**euler), horizon=4, subject_to=[])
    plan = ec.solve(problem, PYOMO, extend=lambda m: impose(m, day, 1))
    S, I = plan.trajectory.set_index("time").loc[day, ["S", "I"]]
    step = min(day, 3) if euler else max(day - 1, 0)
    assert plan.added == {}
    assert 1.8 * (1 - plan.policy["u"][step]) * S * I / 763 - 0.45 * I == pytest.approx(1, rel=1e-3)


@pytest.mark.slow
def test_a_first_slope_that_no_policy_can_give_has_no_plan():
    assert not ec.solve(capped(horizon=4), PYOMO, extend=lambda m: m.dR_dt[0].setub(0.5)).ok


def test_the_exported_model_ties_the_first_slope():
    model = ec.to_pyomo(capped())
    assert model.dR_dt[0].value == pytest.approx(0.45 * 2) and pyo.value(model.R_ode[0].body) == pytest.approx(0)


@pytest.mark.slow
def test_an_extension_can_make_a_limit_infeasible():
    plan = ec.solve(capped(), extend=lambda m: m.subject_to(m.u <= 0.2))
    weak = ec.solve(capped(sir(controls={"u": [0, 0.2]})))
    assert plan.status == "infeasible"
    assert plan.nearest == pytest.approx(weak.nearest, abs=0.1)  # Each is good to 0.1% of the bound.


def integer_casadi(model):
    model.opti.set_domain(model.variable("closed", start=1), "integer")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "extend", "message"),
    [
        (
            PYOMO,
            lambda m: m.add_component("closed", pyo.Var(within=pyo.Binary)),
            "closed is an integer variable",
        ),
        (None, integer_casadi, "closed is an integer variable"),
        (PYOMO, lambda m: m.I_ode.deactivate(), r"I_ode\[.*was changed, removed or loosened"),
        (PYOMO, lambda m: m.del_component(m.S_ode), "was changed, removed or loosened"),
        (PYOMO, lambda m: m.I_ode[1].set_value(m.dI_dt[1] == 0), r"I_ode\[1.0\] was changed"),
        (PYOMO, lambda m: m.I[0].fix(1), r"I\[0.0\] was changed"),
        (PYOMO, lambda m: m.u[3].setub(1), "loosened"),
        (PYOMO, lambda m: m.add_component("other", pyo.Objective(expr=m.u[0])), "Keep the one objective"),
        (PYOMO, lambda m: (m.add_component("x", pyo.Var()), m.objective.set_value(m.x**2)), "x has no start"),
        (None, lambda m: m.variable("x"), "x has no start"),
        (PYOMO, lambda m: m.objective.set_value(pyo.Expr_if(m.u[0] >= 0.1, 1, 0)), "holds Expr_if"),
        (PYOMO, lambda m: m.add_component("one", pyo.SOSConstraint(var=m.u_steps, sos=1)), "SOSConstraint one"),
    ],
)
def test_what_extend_may_not_do(method, extend, message):
    with pytest.raises(ec.InputError, match=f"extend: .*{message}"):
        ec.solve(capped(), method, extend=extend)


@pytest.mark.parametrize(
    ("method", "extend", "message"),
    [
        (None, lambda m: setattr(m, "mine", pyo.Constraint()), 'backend="pyomo"'),
        (None, lambda m: m.u <= 0.5, "What extend returns is not used"),
        (PYOMO, lambda m: m.u[3] <= 0.5, "What extend returns is not used"),
    ],
)
def test_a_constraint_is_never_dropped_in_silence(method, extend, message):
    with pytest.raises(ec.InputError, match=message):
        ec.solve(capped(), method, extend=extend)
