"""The Pyomo back end: builds the pyomo.dae model, lets `extend` add to it, and reads it into blocks."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr.base import ExpressionBase

from epicontrol.errors import InputError, at_key
from epicontrol.nlp.casadi_backend import INTEGER, added_variable, refuse_returned
from epicontrol.nlp.layout import Layout
from epicontrol.nlp.program import Block, Transcription
from epicontrol.nlp.pyomo_dae import PyomoModel
from epicontrol.nlp.pyomo_reader import Reader, unreadable


def transcribe(layout: Layout, extend: Callable[[Any], object] | None, with_costs: bool) -> Transcription:
    """Build the model, let `extend` add to it, and read it into blocks."""
    with PauseGC():  # Many small objects are made, and none is garbage.
        built = PyomoModel(layout)
        cost = built.model.objective.expr
        if extend:
            _extend(built, extend)
            cost = next(built.model.component_data_objects(pyo.Objective, active=True)).expr if with_costs else cost
        reader = Reader(built.unknowns, _eliminated(built))
        with at_key("extend"):
            blocks = [*_constraints(built, reader), *reader.costs(cost, -1 if layout.description.maximize else 1)]
    variables = {var.name: added_variable(var.name, var.value, *var.bounds) for var in reader.added}
    return Transcription(blocks, variables, [reader.places[id(limit)] for limit, _ in built.limits])


def _eliminated(built: PyomoModel) -> dict[int, Any]:
    """By each derivative's id, its discretisation; or where it has none, its rate. This halves the unknowns."""
    found = {id(derivative): equation.expr.args[1] for derivative, equation in built.derivatives}
    return found | {id(ode.expr.args[0]): ode.expr.args[1] for ode, _ in built.end_equations}


def _constraints(built: PyomoModel, reader: Reader) -> Iterator[Block]:
    """The equations of an interval have much in common, so they are read together."""
    settles = {id(equation): built.unknowns[number] for equation, number in built.equations}
    known = settles.keys() | {id(equation) for _, equation in built.derivatives}
    known |= {id(ode) for ode, _ in built.end_equations}
    dynamics = np.fromiter((equation for equation, _ in built.equations), object)
    intervals = dynamics.reshape(-1, built.layout.mesh.intervals, built.layout.mesh.stages).swapaxes(0, 1)
    others = [[row] for row in built.model.component_data_objects(pyo.Constraint, True) if id(row) not in known]
    sizes = {id(limit): size for limit, size in built.limits}
    return reader.constraints([own.ravel().tolist() for own in intervals] + others, sizes, settles)


def _extend(built: PyomoModel, extend: Callable[[Any], object]) -> None:
    """Call the user's function, refuse what it may not do, and take over the bounds that it set."""
    model, layout = built.model, built.layout
    built.start_derivatives()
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
    _constrain_derivatives(built)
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
    if (part := unreadable(model)) is not None:
        cure = "Add only variables, constraints and terms of the objective."
        raise InputError(f"IPOPT cannot take the {part.ctype.__name__} {part.name}. {cure}", ("extend",))
    for var in model.component_data_objects(pyo.Var):
        if not var.is_continuous() and not var.fixed:
            raise InputError(INTEGER.format(name=var.name), ("extend",))
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1 or objectives[0].is_minimizing() == layout.description.maximize:
        raise InputError("Keep the one objective and its sense. Add to it: model.objective.expr += term.", ("extend",))


def _constrain_derivatives(built: PyomoModel) -> None:
    """Restate a derivative's bounds or fixed value as a constraint, since the solver never sees that variable."""
    rows = pyo.ConstraintList()
    built.model.add_component(unique_component_name(built.model, "derivative_bounds"), rows)
    for derivative in built.derivative_vars:
        bounds = [(derivative.value, derivative.value)] if derivative.fixed else []
        derivative.unfix()
        for lower, upper in [*bounds, derivative.bounds]:
            if lower is not None or upper is not None:
                rows.add((lower, derivative, upper))
