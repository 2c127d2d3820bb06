"""Moves the integrals in an objective out of the constraints and into a sum over the mesh."""

from dataclasses import replace

import casadi as ca

from epicontrol.model.expression.evaluate import substitute, symbolic, symbols
from epicontrol.model.expression.tree import ZERO, Expr
from epicontrol.problems.description import Description


def split_running_cost(description: Description) -> tuple[Description, Expr]:
    """The description with less in its objective, and the rate whose integral makes up the difference.

    This applies to each state that feeds no rate and enters the objective linearly. The value is the same, but
    IPOPT's line search then sees the true cost of a step, not a state that has yet to catch up with it.
    """
    system, objective = description.system, description.objective
    feeding = {name for rate in system.rates.values() for name in rate.names}
    named = symbols(sorted(objective.names))[1]
    value, starts = symbolic([objective], named), {}
    running: Expr = ZERO
    for name in sorted(objective.names & set(system.states) - feeding):
        if (slope := ca.densify(ca.jacobian(value, named[name]))).is_constant():
            running, starts[name] = running + float(slope) * system.rates[name], system.initial[name]
    return replace(description, objective=substitute(objective, starts)), running
