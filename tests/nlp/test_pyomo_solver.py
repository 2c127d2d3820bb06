import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, mpec

import epicontrol as ec

SENSES = pytest.mark.parametrize("sign", [1, -1], ids=["minimise", "maximise"])


def solve(model, **keys):
    return pyo.SolverFactory("epicontrol.ipopt").solve(model, **keys)


def with_duals(model):
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    model.ipopt_zL_out, model.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return model


def hs71(sign=1, product=25, squares=40, lower=1, upper=5):
    """Hock and Schittkowski's problem 71. With a `sign` of -1 its negative is maximised."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), bounds=(lower, upper), initialize=dict(enumerate([1, 5, 5, 1])))
    m.cost = pyo.Objective(expr=sign * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]), sense=sign)
    m.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= product)
    m.squares = pyo.Constraint(expr=sum(own**2 for own in x.values()) == squares)
    return with_duals(m)


def scale(m):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.set_value(m.x, 0.1, expand=False)
    m.scaling_factor.update([(m.x[0], 7), (m.cost, 30), (m.product, 0.02), (m.squares, 4)])


@SENSES
@pytest.mark.parametrize("scaled", [False, True])
def test_hock_schittkowski_71(sign, scaled):
    m = hs71(sign)
    if scaled:
        scale(m)
    pyo.assert_optimal_termination(solve(m))
    assert m.cost() == pytest.approx(sign * 17.0140173)
    assert [own.value for own in m.x.values()] == pytest.approx([1, 4.7429994, 3.8211503, 1.3794082])
    multipliers = [m.dual[m.product], m.dual[m.squares], m.ipopt_zL_out[m.x[0]], m.ipopt_zU_out[m.x[1]]]
    assert multipliers == pytest.approx(sign * np.array([0.55229366, -0.16146856, 1.08787121, 0]), abs=1e-6)


@SENSES
def test_multipliers_are_the_slopes_of_the_optimum(sign):
    def optimum(**keys):
        solve(m := hs71(sign, **keys), options={"tol": 1e-11})
        return m

    at = {"product": 25, "squares": 40, "lower": 1, "upper": 4.5}
    m = optimum(**at)
    found = [m.dual[m.product], m.dual[m.squares], sum(m.ipopt_zL_out.values()), sum(m.ipopt_zU_out.values())]
    for (key, value), multiplier in zip(at.items(), found, strict=True):
        above, below = (optimum(**at | {key: value + step}).cost() for step in (1e-4, -1e-4))
        assert abs(multiplier) > 0.01 and multiplier == pytest.approx((above - below) / 2e-4, rel=1e-4)


def test_many_rows_of_several_patterns_keep_their_own_duals():
    m = with_duals(pyo.ConcreteModel())
    m.x = pyo.Var(range(1, 13), initialize=1)
    m.rows = pyo.Constraint(range(1, 13), rule=lambda m, k: (k, m.x[k], 20) if k % 2 else -(m.x[k] ** 3) <= -(k**3))
    m.cost = pyo.Objective(expr=5 + sum(x**2 for x in m.x.values()))
    solve(m)
    assert [m.dual[row] for row in m.rows.values()] == pytest.approx([2 * k if k % 2 else -2 / 3 / k for k in m.x])


def test_a_users_own_dae_model():
    """The least of the integral of x² + u², with x' = u from 1, is tanh(1)."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.u, m.cost = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.dx, m.dcost = dae.DerivativeVar(m.x), dae.DerivativeVar(m.cost)
    m.moves = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.costs = pyo.Constraint(m.t, rule=lambda m, t: m.dcost[t] == m.x[t] ** 2 + m.u[t] ** 2)
    m.x[0].fix(1), m.cost[0].fix(0)
    m.objective = pyo.Objective(expr=m.cost[1])
    with pytest.raises(ec.InputError, match=r"DerivativeVar dx\. Discretise"):
        solve(m)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10, ncp=3)
    pyo.assert_optimal_termination(solve(m))
    assert m.objective() == pytest.approx(np.tanh(1))


def test_models_with_no_objective_no_constraint_or_only_a_block():
    m = pyo.ConcreteModel()
    m.x, m.unused = pyo.Var(initialize=1), pyo.Var(within=pyo.Binary)
    m.root, m.least = pyo.Block(), pyo.Block()
    m.root.row = pyo.Constraint(expr=m.x**2 == 2)
    m.least.cost = pyo.Objective(expr=(m.x - 3) ** 2)
    for block, x in [(m.root, 2**0.5), (m.least, 3), (m, 2**0.5)]:
        pyo.assert_optimal_termination(solve(block))
        assert m.x.value == pytest.approx(x) and m.unused.value is None


def test_results_are_loaded_only_when_asked():
    results = solve(m := hs71(), load_solutions=False)
    assert m.x[1].value == 5 and not m.dual and results.problem.number_of_variables == 4
    m.solutions.load_from(results)
    assert (m.x[1].value, m.dual[m.product]) == pytest.approx((4.7429994, 0.55229366))


def test_options_and_the_log(capfd):
    solver = pyo.SolverFactory("epicontrol.ipopt", options={"max_iter": "2"})
    assert solver.available() and solver.solve(hs71()).solver.termination_condition == "maxIterations"
    assert "Number of Iterations" not in capfd.readouterr().out
    assert pyo.check_optimal_termination(solver.solve(hs71(), options={"max_iter": 50}, tee=True))
    assert "Number of Iterations" in capfd.readouterr().out
    assert solver.solve(hs71()).solver.iterations == 2


@SENSES
def test_a_warm_start_from_the_suffixes(sign):
    solve(m := hs71(sign))
    m.ipopt_zL_in, m.ipopt_zU_in = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(2))
    m.ipopt_zL_in.update(m.ipopt_zL_out), m.ipopt_zU_in.update(m.ipopt_zU_out)
    warm = {"warm_start_init_point": "yes", "warm_start_bound_push": 1e-9, "warm_start_mult_bound_push": 1e-9}
    assert solve(m, options=warm | {"mu_init": 1e-9}).solver.iterations <= 1


def test_scaling_factors_find_what_is_too_small_to_see_without():
    def found(**options):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(initialize=0)
        m.cost = pyo.Objective(expr=1e-12 * (m.x - 3) ** 2)
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor[m.cost] = 1e12
        solve(m, options=options)
        return m.x.value

    assert [found(), found(nlp_scaling_method="user-scaling"), found(nlp_scaling_method="none")] == pytest.approx(
        [3, 3, 0]
    )


def test_an_infeasible_model_says_so():
    assert solve(hs71(squares=200)).solver.termination_condition == "infeasible"
    m = hs71()
    m.known = pyo.Var(initialize=1)
    m.known.fix()
    m.small = pyo.Constraint(expr=m.known <= 2)
    assert pyo.check_optimal_termination(solve(m)) and m.dual[m.small] == 0
    m.known.fix(3)
    assert solve(m).solver.termination_condition == "infeasible"


def test_a_failure_gives_its_cause():
    m = hs71()
    m.undefined = pyo.Constraint(expr=pyo.log(m.x[0] - 3) <= 3)
    with pytest.raises(ec.SolveError, match="undefined value"):
        solve(m)
    assert solve(m, load_solutions=False).solver.status == "error"


def called(m):
    m.f = pyo.ExternalFunction(lambda x: x)
    return pyo.Constraint(expr=m.f(m.x[0]) <= 3)


def whole(m):
    m.n = pyo.Var(within=pyo.Integers)
    return pyo.Constraint(expr=m.n <= m.x[0])


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (whole, "n is an integer variable"),
        (called, "external function f"),
        (lambda m: pyo.Constraint(expr=pyo.Expr_if(m.x[0] >= 2, 1, 0) <= 1), "Expr_if"),
        (lambda m: pyo.Objective(expr=m.x[0]), "several objectives, such as cost and mine"),
        (lambda m: pyo.SOSConstraint(var=m.x, sos=1), "SOSConstraint mine"),
        (lambda m: gdp.Disjunction(expr=[[m.x[0] <= 2], [m.x[0] >= 3]]), "Disjunction mine"),
        (lambda m: mpec.Complementarity(expr=mpec.complements(m.x[0] >= 1, m.x[1] >= 1)), "Complementarity mine"),
        (lambda m: pyo.LogicalConstraint(expr=pyo.lor(m.x[0] >= 2, m.x[1] >= 2)), "LogicalConstraint mine"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(part, message):
    m = hs71()
    m.mine = part(m)
    with pytest.raises(ec.InputError, match=message):
        solve(m)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"options": {"max_itre": 3}}, "options: .*max_itre"),
        ({"options": {"mu_strategy": "best"}}, "options: .*mu_strategy"),
        ({"options": {"tol": "small"}}, "options: .*tol"),
        ({"load_solution": False}, "load_solutions"),
    ],
)
def test_a_wrong_setting_is_refused(keys, message):
    with pytest.raises(ec.InputError, match=message):
        solve(hs71(), **keys)


def test_a_wrong_model_is_refused():
    with pytest.raises(ec.InputError, match="create_instance"):
        solve(pyo.AbstractModel())
    with pytest.raises(ec.InputError, match="nothing to solve"):
        solve(pyo.ConcreteModel())
    scale(m := hs71())
    m.scaling_factor[m.product] = 0
    with pytest.raises(ec.InputError, match="scaling_factor: That of product is 0"):
        solve(m)


@pytest.mark.slow
@pytest.mark.parametrize(
    "imports",
    [
        "import epicontrol; assert not {'pyomo', 'casadi', 'numpy'} & {*sys.modules}; import pyomo.environ as pyo",
        "import pyomo.environ as pyo; import epicontrol",
    ],
)
def test_it_is_registered_whichever_is_imported_first(imports):
    checks = "assert 'casadi' not in sys.modules and 'epicontrol' not in repr(sys.meta_path)"
    code = f"import sys; {imports}; {checks}; assert pyo.SolverFactory('epicontrol.ipopt').available()"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_linear_solver_that_is_not_there_is_named():
    with pytest.raises(ec.InputError, match="linear_solver = 'ma27'"):
        solve(hs71(), options={"linear_solver": "ma27"})
