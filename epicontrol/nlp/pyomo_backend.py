"""Carries a pyomo.dae model to IPOPT with no executable: Pyomo writes it as `.nl`, and CasADi reads that."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.base import ExpressionBase
from pyomo.repn.plugins.nl_writer import NLWriter

from epicontrol.errors import InputError
from epicontrol.nlp.extension import INTEGER, added_variable, refuse_returned
from epicontrol.nlp.layout import Layout
from epicontrol.nlp.program import Block, Transcription
from epicontrol.nlp.pyomo_model import PyomoModel


def transcribe(layout: Layout, extend: Callable[[Any], object] | None, with_costs: bool) -> Transcription:
    built = PyomoModel(layout)
    if extend:
        cost = built.model.objective.expr
        _extend(built, extend)
        if not with_costs:
            next(built.model.component_data_objects(pyo.Objective, active=True)).expr = cost
    written, nl = _through_nl(built.model)
    numbers = {id(var): number for number, var in enumerate(built.unknowns)}
    slopes = {id(slope): equation for slope, equation in built.derivatives}
    added = [var for var in written.variables if id(var) not in numbers and id(var) not in slopes]
    numbers |= {id(var): layout.size + i for i, var in enumerate(added)}
    rows = {id(constraint): row for row, constraint in enumerate(written.constraints)}
    defined = {column: rows[id(slopes[id(v)])] for column, v in enumerate(written.variables) if id(v) in slopes}
    columns = {column: numbers[id(v)] for column, v in enumerate(written.variables) if column not in defined}
    kept = sorted(set(rows.values()) - set(defined.values()))
    constraints = [id(written.constraints[row]) for row in kept]
    owners = {id(equation): number for equation, number in built.equations}
    sizes = {id(limit): size for limit, size in built.limits}
    block = Block(
        _without_derivatives(nl, len(numbers), columns, defined, kept),
        np.arange(len(numbers))[:, None],
        np.empty((0, 1)),
        np.array(nl.g_lb)[kept],
        np.array(nl.g_ub)[kept],
        owners={row: owners[key] for row, key in enumerate(constraints) if key in owners},
        sizes=np.array([sizes.get(key, 0.0) for key in constraints]),
    )
    places = {key: row for row, key in enumerate(constraints)}
    variables = {var.name: added_variable(var.name, var.value, *var.bounds) for var in added}
    return Transcription([block], variables, [places[id(limit)] for limit, _ in built.limits])


def _through_nl(model: Any) -> tuple[Any, Any]:
    with TemporaryDirectory() as folder:
        with (path := Path(folder, "model.nl")).open("w", newline="") as file:
            plain = {"linear_presolve": False, "scale_model": False, "export_defined_variables": False}
            written = NLWriter().write(model, file, skip_trivial_constraints=False, **plain)
        nl = ca.NlpBuilder()
        try:
            nl.import_nl(str(path))
        except RuntimeError as error:
            raise InputError(
                f"The model holds something that cannot be passed to IPOPT ({str(error).splitlines()[-1]}). "
                "Use smooth expressions, without Expr_if, suffixes or external functions.",
                ("extend",),
            ) from None
    return written, nl


def _without_derivatives(nl: Any, size: int, columns: dict[int, int], defined: dict[int, int], kept: list[int]) -> Any:
    """The program with each derivative replaced by its discretisation, which halves the unknowns."""
    imported = ca.Function("nl", [ca.vertcat(*nl.x)], [nl.f, ca.vertcat(*nl.g)]).expand()
    unknowns, x = ca.SX.sym("unknowns", size), ca.SX.zeros(len(nl.x))
    x[list(columns)] = unknowns[list(columns.values())]
    derivatives, rows = list(defined), list(defined.values())
    # Each of those rows is linear, holds one derivative, and is zero when all is zero.
    coefficients = imported(np.isin(np.arange(len(nl.x)), derivatives))[1][rows]
    x[derivatives] = -imported(x)[1][rows] / coefficients
    cost, conditions = imported(x)
    return ca.Function("pyomo", [unknowns, ca.SX(0, 1)], [cost, conditions[kept]])


def _extend(built: PyomoModel, extend: Callable[[Any], object]) -> None:
    """Call the user's function, refuse what it may not do, and take over the bounds that it set."""
    model, layout = built.model, built.layout
    ours = [(row, row.expr) for row in model.component_data_objects(pyo.Constraint)]
    try:
        refuse_returned(extend(model), ExpressionBase)
    except KeyError as error:
        error.add_note("A variable has values only at the times in model.t. Every policy step begins at one.")
        raise
    except AttributeError as error:
        error.add_note("extend was given a Pyomo model. Add to it as in model.mine = pyo.Constraint(...).")
        raise
    active = {id(row) for row in model.component_data_objects(pyo.Constraint, active=True)}
    edited = [row.name for row, expr in ours if id(row) not in active or row.expr is not expr]
    edited += [slope.name for slope, _ in built.derivatives if slope.fixed or slope.has_lb() or slope.has_ub()]
    for number, var in enumerate(built.unknowns):
        lower, upper = (var.value, var.value) if var.fixed else var.bounds
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        if lower < layout.lower[number] or upper > layout.upper[number]:
            edited.append(var.name)
        layout.lower[number], layout.upper[number] = lower, upper
        var.unfix()
    if edited:
        raise InputError(
            f"{edited[0]} was changed, removed or loosened. The check follows the declared problem, so extend "
            "may only add to it. Change the Model or the limits instead.",
            ("extend",),
        )
    for var in model.component_data_objects(pyo.Var):
        if not var.is_continuous() and not var.fixed:
            raise InputError(INTEGER.format(name=var.name), ("extend",))
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1 or objectives[0].is_minimizing() == layout.description.maximize:
        raise InputError("Keep the one objective and its sense. Add to it: model.objective.expr += term.", ("extend",))
