import sys
import tomllib
from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq
from support import ROOT, ROUTES, TRANSCRIPTIONS, available, capped, scipy_sir, sir

import epicontrol as ec
from epicontrol.methods.direct import DEFAULT
from epicontrol.nlp.program import Block, Program, Scaling
from epicontrol.simulation.schemes import Lobatto
from epicontrol.solving import optimiser as optimise
from epicontrol.solving import optimum
from epicontrol.solving.method import Settings

SEIR_CAP = ec.Control.from_toml((ROOT / "solvers/seir-cap.toml").read_text())


@cache
def in_people_and_days():
    return ec.solve(SEIR_CAP).policy["u"].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("method", ROUTES)
def test_a_year_under_a_cap(method):
    plan = ec.solve(SEIR_CAP, available(method))
    assert (plan.status, plan.method, plan.backend, plan.solver) == ("optimal", *method.values())
    assert plan.objective == pytest.approx(80.408, abs=5e-4)
    assert plan.policy["u"].to_numpy() == pytest.approx(in_people_and_days(), abs=2e-3)


def test_the_reference_copy_of_that_case(shared):
    study = tomllib.loads((shared / "cases/seir-cap.toml").read_text())
    plan = ec.solve(ec.Control(ec.Model(**study["model"]), **study["control"]))
    assert plan.objective == pytest.approx(80.408, abs=5e-4)


def test_the_same_plan_in_fractions():
    model = SEIR_CAP.model.with_values(N=1, I0=1000 / 60e6)
    plan = ec.solve(SEIR_CAP.replace(model=model, subject_to=["I <= 0.005"]))
    assert plan.policy["u"].to_numpy() == pytest.approx(in_people_and_days(), abs=1e-5)


def test_the_same_plan_in_hours():
    model = SEIR_CAP.model.with_values(beta=0.5 / 24, sigma=0.2 / 24, gamma=0.2 / 24).replace(time_unit="hour")
    plan = ec.solve(SEIR_CAP.replace(model=model, horizon=365 * 24, step=24))
    assert plan.objective / 24 == pytest.approx(80.408, abs=5e-4)
    assert plan.policy["u"].to_numpy() == pytest.approx(in_people_and_days(), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["casadi", "pyomo"])
def test_cyipopt_is_really_what_solves(backend, monkeypatch):
    method = available({"backend": backend, "solver": "cyipopt"})
    monkeypatch.delattr("casadi.nlpsol")
    assert ec.solve(capped(), method).status == "optimal"


def test_without_cyipopt_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(ec.InputError, match=r"method.solver: .*conda install -c conda-forge cyipopt"):
        ec.solve(capped(), ec.Collocation(solver="cyipopt"))


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("colocation", "Did you mean 'collocation'"),
        ({"name": "shooting", "backend": "pyomo"}, "method.backend: 'pyomo' is not an option"),
        ({"degree": 9}, "method.degree"),
        ({"solver": "snopt"}, "method.solver"),
    ],
)
def test_bad_methods(method, message):
    with pytest.raises(ec.InputError, match=message):
        ec.solve(capped(), method)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "order", "longest"),
    [(ec.Collocation(degree=2), 3, 1 / 16), (ec.Collocation(), 5, 1 / 5), (ec.Shooting(), 4, 1 / 16)],
)
def test_the_order_of_convergence(method, order, longest):
    errors, fixed = [], sir(controls={"u": [0.1, 0.1]})
    for step in (longest, longest / 2):
        nlp = ec.to_casadi(capped(fixed, horizon=4, step=step, minimize="final(I)", subject_to=[]), method)
        nlp.opti.solver(
            "ipopt",
            {"print_time": False},
            {"print_level": 0, "sb": "yes", "tol": 1e-13, "bound_relax_factor": 0},
        )
        errors.append(abs(nlp.opti.solve().value(nlp.I[-1]) - scipy_sir([4], policy=[(0, 0.1)])[1, 0]))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.4)


def test_lobatto_is_of_fourth_order_in_a_rate_that_reads_time():
    errors = []
    for count in (8, 16):
        x, h = 1.0, 1 / count
        for k in range(count):

            def defect(end, x=x, h=h, k=k):
                return Lobatto().equations(lambda y, at: -2 * h * (k + at) * h * y**2, x, [end])[1]

            x = brentq(defect, 0, 2, xtol=1e-15)
        errors.append(abs(x - 1 / 2))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.1)


@pytest.mark.slow
def test_a_coarse_solve_leaves_the_fine_one_few_steps(monkeypatch):
    solves, solve = [], optimise.Optimiser.solve

    def watched(optimiser, attempt, **keys):
        solution = solve(optimiser, attempt, **keys)
        solves.append((attempt.mesh.intervals, solution.iterations))
        return solution

    monkeypatch.setattr(optimise.Optimiser, "solve", watched)
    plan = ec.solve(SEIR_CAP)
    *coarse, (fine, steps) = solves
    assert (max(coarse)[0] < 60, fine, steps <= 12) == (True, 365, True)
    whole = optimum.solve(SEIR_CAP.describe(), Settings().context(ec.Collocation(degree=3)))
    assert whole.cost == pytest.approx(plan.objective, rel=1e-6)


def test_a_program_has_the_derivatives_of_its_own_functions():
    """Its block reads one unknown twice in the first place, and takes a logarithm in some places only."""
    x, data = ca.SX.sym("x", 2), ca.SX.sym("data")
    function = ca.Function("block", [x, data], [data * x[0] * x[1] ** 2, ca.sin(x[0] * x[1])])
    block = Block(function, np.array([[0, 2, 1], [0, 1, 2]]), np.array([[1.0, 2, 3]]))
    start, scaling = np.array([0.5, 1.5, 0.7]), Scaling(np.array([2.0, 3, 0.5]), np.array([0.0, 1, 0]))
    program = Program([block], scaling, start, np.array([0 * start + 0.1, 9 * start]), 1.7)
    z, at, multipliers = program.z, program.start, np.array([0.3, -2, 1.1])
    hessian = ca.triu(ca.hessian(0.6 * program.f + ca.dot(multipliers, program.g), z)[0])
    expected = ca.Function("all", [z], [ca.gradient(program.f, z), ca.jacobian(program.g, z), hessian])(at)
    found = program.grad_f(at, [])[1], program.jac_g(at, [])[1], program.hess_lag(at, [], 0.6, multipliers)
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.full() == pytest.approx(theirs.full())


@pytest.mark.slow
@pytest.mark.parametrize("method", TRANSCRIPTIONS)
def test_a_mesh_that_is_too_coarse_is_refined_until_the_check_passes(method, monkeypatch):
    first_mesh = optimise.first_mesh

    def coarse(description, *rest):
        mesh = first_mesh(description, *rest)
        return replace(mesh, nodes=description.breaks())

    expected = ec.solve(capped(step=2), method).objective
    monkeypatch.setattr(optimise, "first_mesh", coarse)
    monkeypatch.setattr("epicontrol.reductions.search.first_mesh", coarse)
    plan = ec.solve(capped(step=2), method)
    assert plan.objective == pytest.approx(expected, rel=1e-3)
    assert "refinement" in plan.checks[1].detail
    monkeypatch.setattr("epicontrol.solving.refine.subdivide", lambda nodes, pieces: nodes)
    assert ec.solve(capped(step=2), method).status == "failed"


@pytest.mark.slow
def test_a_very_large_problem_goes_to_shooting():
    def chosen(problem):
        return optimum.prepare(problem.describe(), Settings().context(DEFAULT)).optimiser.method.name

    bystanders = {f"B{number}": 1 for number in range(10)}
    crowded = sir(compartments=bystanders, flows={f"{name} ->": f"0.01 * {name}" for name in bystanders})
    assert (chosen(capped(crowded)), chosen(capped(crowded, step=0.005))) == ("collocation", "shooting")


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["ipopt", "cyipopt"])
def test_a_stray_options_file_is_not_read(solver, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_cpu_time 1e-9\noutput_file stray.txt\n")
    assert ec.solve(capped(), available({"name": "collocation", "solver": solver})).status == "optimal"
    assert ec.to_casadi(capped()).opti.solve().stats()["success"] and not (tmp_path / "stray.txt").exists()
